//! The table of settings, from which both the `Settings` struct and the list of keys are made.

use std::path::PathBuf;
use std::time::Duration;

use super::value::{
    Parsed, addresses, command, duration, label, limit, number, path, positive_duration, probability, rate, schedule,
    size, switch, unless,
};
use crate::format::erasure::MAX_NEEDED;
use crate::policy::Probability;
use crate::policy::keepalive::Schedule;
use crate::policy::limit::Limit;
use crate::policy::redundancy::Wish;
use crate::policy::retention::Retention;

/// An error repeats at most this much of what the user wrote.
const MAX_QUOTED_CHARS: usize = 80;

/// Each row is `field: Type { "section.key" = "default", Effect, parser; }`. A field that is a struct has one key for
/// each of its parts, written `"section.key" in part`.
macro_rules! settings {
    ($($field:ident: $type:ty {
        $($name:literal $(in $part:ident)? = $default:literal, $effect:ident, $parse:expr;)+
    })*) => {
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct Settings {
            $(pub $field: $type,)*
        }

        pub const KEYS: &[Key] = &[$($(
            Key {
                name: $name,
                default: $default,
                effect: Effect::$effect,
                assign: |settings, text| {
                    settings.$field $(.$part)? = $parse(text)?;
                    Ok(())
                },
            },
        )+)*];
    };
}

settings! {
    site: Option<String> { "node.site" = "none", AtOnce, |text| unless("none", text, label); }
    mount_path: Option<PathBuf> { "mount.path" = "~/Kith", AtRestart, |text| unless("none", text, path); }
    allow_other: bool { "mount.allow_other" = "false", AtRestart, switch; }
    cache_limit: Option<u64> { "cache.limit" = "none", AtOnce, |text| unless("none", text, size); }
    quiet: Duration { "snapshot.quiet" = "10s", AtOnce, duration; }
    max_delay: Duration { "snapshot.max_delay" = "5m", AtOnce, positive_duration; }
    import_interval: Duration { "import.interval" = "5m", AtOnce, positive_duration; }
    needed: Option<u8> { "redundancy.needed" = "auto", AtOnce, |text| fragments(text, MAX_NEEDED); }
    total: Option<u8> { "redundancy.total" = "auto", AtOnce, |text| fragments(text, u8::MAX); }
    availability: Probability { "redundancy.availability" = "0.99", AtOnce, probability; }
    store_path: Option<PathBuf> { "store.path" = "default", AtRestart, |text| unless("default", text, path); }
    offer_bytes: u64 { "store.offer" = "0", AtOnce, size; }
    per_owner_bytes: Option<u64> { "store.per_owner" = "none", AtOnce, |text| unless("none", text, size); }
    typical_downtime: Duration { "repair.typical_downtime" = "12h", AtOnce, positive_duration; }
    listen: Vec<String> {
        "network.listen" =
            "/ip4/0.0.0.0/tcp/7465, /ip4/0.0.0.0/udp/7465/quic-v1, /ip6/::/tcp/7465, /ip6/::/udp/7465/quic-v1",
            AtRestart, addresses;
    }
    uses_mdns: bool { "network.mdns" = "true", AtRestart, switch; }
    uses_upnp: bool { "network.upnp" = "true", AtRestart, switch; }
    uses_metered: bool { "network.use_metered" = "false", AtOnce, switch; }
    announce: Vec<String> { "network.announce" = "", AtOnce, addresses; }
    retention: Retention {
        "retention.all" in all = "1d", AtOnce, duration;
        "retention.hourly" in hourly = "48", AtOnce, snapshots;
        "retention.daily" in daily = "30", AtOnce, snapshots;
        "retention.weekly" in weekly = "26", AtOnce, snapshots;
        "retention.monthly" in monthly = "24", AtOnce, snapshots;
    }
    grace: Duration { "store.grace" = "14d", AtOnce, duration; }
    heartbeat: Duration { "cluster.heartbeat" = "5m", AtOnce, positive_duration; }
    max_cluster_size: u32 { "cluster.max_size" = "256", AtOnce, |text| number(text, 2, 1024); }
    repair_interval: Duration { "repair.interval" = "1h", AtOnce, positive_duration; }
    repair_budget: u64 { "repair.budget" = "32KiB/s", AtOnce, rate; }
    audit_interval: Duration { "audit.interval" = "1h", AtOnce, positive_duration; }
    schedule: Schedule { "keepalive.schedule" = "balanced", AtOnce, schedule; }
    keepalive_min: Duration { "keepalive.min" = "15s", AtOnce, positive_duration; }
    keepalive_max: Duration { "keepalive.max" = "30m", AtOnce, positive_duration; }
    keepalive_budget: u64 { "keepalive.budget" = "20B/s", AtOnce, rate; }
    upload_limit: Limit { "network.upload_limit" = "none", AtOnce, limit; }
    download_limit: Limit { "network.download_limit" = "none", AtOnce, limit; }
    notify_after: Duration { "notify.after" = "24h", AtOnce, positive_duration; }
    notify_at_risk_after: Duration { "notify.at_risk_after" = "1h", AtOnce, positive_duration; }
    notifies_desktop: bool { "notify.desktop" = "true", AtOnce, switch; }
    notify_command: Option<String> { "notify.command" = "none", AtOnce, |text| unless("none", text, command); }
}

fn fragments(text: &str, most: u8) -> Parsed<Option<u8>> {
    unless("auto", text, |text| number(text, 1, most.into()).map(|count| count as u8))
}

fn snapshots(text: &str) -> Parsed<u32> {
    number(text, 0, 100_000)
}

impl Settings {
    pub fn defaults() -> Self {
        let mut settings = Self::default();
        for key in KEYS {
            // Only `~/Kith` can fail, for a user without a home directory, who then has no mount.
            _ = (key.assign)(&mut settings, key.default);
        }
        settings
    }

    pub fn wish(&self) -> Wish {
        Wish { needed: self.needed, total: self.total, availability: self.availability }
    }
}

/// When a change to a setting is felt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    AtOnce,
    AtRestart,
}

pub struct Key {
    pub name: &'static str,
    pub default: &'static str,
    pub effect: Effect,
    assign: fn(&mut Settings, &str) -> Parsed<()>,
}

impl Key {
    /// The error names the nearest known key.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let name = name.trim().to_lowercase();
        if let Some(key) = KEYS.iter().find(|key| key.name == name) {
            return Ok(key);
        }
        let name: String = name.chars().take(MAX_QUOTED_CHARS).collect();
        let nearest = KEYS.iter().min_by_key(|key| key.distance_to(&name)).map_or("", |key| key.name);
        Err(format!("{name:?} is not a setting; the nearest is \"{nearest}\""))
    }

    /// Someone who left out the section is as near as if they had written it.
    fn distance_to(&self, name: &str) -> usize {
        let last_word = self.name.rsplit('.').next().unwrap_or_default();
        strsim::damerau_levenshtein(self.name, name).min(strsim::damerau_levenshtein(last_word, name))
    }

    pub(super) fn apply(&self, settings: &mut Settings, text: &str) -> Result<(), String> {
        (self.assign)(settings, text.trim()).map_err(|expected| {
            let quoted: String = text.chars().take(MAX_QUOTED_CHARS).collect();
            format!("{} cannot be {quoted:?}: it must be {expected}", self.name)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_default_is_a_valid_value() {
        for key in KEYS {
            assert_eq!(key.apply(&mut Settings::default(), key.default), Ok(()));
        }
    }

    #[test]
    fn every_key_is_in_the_manual() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/settings.md")).unwrap();
        for key in KEYS {
            assert!(manual.contains(&format!("`{}`", key.name)), "docs/settings.md lacks {}", key.name);
        }
    }
}
