//! The settings: their keys, defaults and meanings. `docs/settings.md` lists them for people.

pub mod file;
pub mod value;

use std::path::PathBuf;
use std::time::Duration;

use value::{Parsed, addresses, duration, label, number, path, positive_duration, rate, size, switch, unless};

use crate::format::erasure::MAX_NEEDED;
use crate::policy::Probability;
use crate::policy::keepalive::Schedule;
use crate::policy::limit::Limit;
use crate::policy::redundancy::Wish;
use crate::policy::retention::Retention;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub site: Option<String>,
    pub mount_path: Option<PathBuf>,
    pub allow_other: bool,
    pub cache_limit: Option<u64>,
    pub quiet: Duration,
    pub max_delay: Duration,
    pub import_interval: Duration,
    pub retention: Retention,
    pub needed: Option<u8>,
    pub total: Option<u8>,
    pub availability: Probability,
    pub store_path: Option<PathBuf>,
    pub offer_bytes: u64,
    pub per_owner_bytes: Option<u64>,
    pub grace: Duration,
    pub typical_downtime: Duration,
    pub heartbeat: Duration,
    pub max_cluster_size: u32,
    pub repair_interval: Duration,
    pub repair_budget: u64,
    pub audit_interval: Duration,
    pub listen: Vec<String>,
    pub announce: Vec<String>,
    pub uses_mdns: bool,
    pub uses_upnp: bool,
    pub uses_metered: bool,
    pub upload_limit: Limit,
    pub download_limit: Limit,
    pub schedule: Schedule,
    pub keepalive_min: Duration,
    pub keepalive_max: Duration,
    pub keepalive_budget: u64,
    pub notify_after: Duration,
    pub notify_at_risk_after: Duration,
    pub notifies_desktop: bool,
    pub notify_command: Option<String>,
}

impl Settings {
    pub fn defaults() -> Self {
        let mut settings = Self::default();
        // Only `~/Kith` can fail, for a user without a home directory, who then has no mount.
        KEYS.iter().for_each(|key| _ = (key.apply)(&mut settings, key.default));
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
    apply: fn(&mut Settings, &str) -> Parsed<()>,
}

macro_rules! key {
    ($name:literal = $default:literal, $effect:ident, $($field:ident).+: $parse:expr) => {
        Key {
            name: $name,
            default: $default,
            effect: Effect::$effect,
            apply: |settings, text| $parse(text).map(|value| settings.$($field).+ = value),
        }
    };
}

fn fragments(text: &str, most: u8) -> Parsed<Option<u8>> {
    unless("auto", text, |text| number(text, 1, most.into()).map(|count| count as u8))
}

fn snapshots(text: &str) -> Parsed<u32> {
    number(text, 0, 100_000)
}

pub const KEYS: &[Key] = &[
    key!("node.site" = "none", AtOnce, site: |text| unless("none", text, label)),
    key!("mount.path" = "~/Kith", AtRestart, mount_path: |text| unless("none", text, path)),
    key!("mount.allow_other" = "false", AtRestart, allow_other: switch),
    key!("cache.limit" = "none", AtOnce, cache_limit: |text| unless("none", text, size)),
    key!("snapshot.quiet" = "10s", AtOnce, quiet: duration),
    key!("snapshot.max_delay" = "5m", AtOnce, max_delay: positive_duration),
    key!("import.interval" = "5m", AtOnce, import_interval: positive_duration),
    key!("redundancy.needed" = "auto", AtOnce, needed: |text| fragments(text, MAX_NEEDED)),
    key!("redundancy.total" = "auto", AtOnce, total: |text| fragments(text, u8::MAX)),
    key!("redundancy.availability" = "0.99", AtOnce, availability: value::probability),
    key!("store.path" = "default", AtRestart, store_path: |text| unless("default", text, path)),
    key!("store.offer" = "0", AtOnce, offer_bytes: size),
    key!("store.per_owner" = "none", AtOnce, per_owner_bytes: |text| unless("none", text, size)),
    key!("repair.typical_downtime" = "12h", AtOnce, typical_downtime: positive_duration),
    key!(
        "network.listen" = "/ip4/0.0.0.0/tcp/7465, /ip4/0.0.0.0/udp/7465/quic-v1, /ip6/::/tcp/7465, /ip6/::/udp/7465/quic-v1",
        AtRestart,
        listen: addresses
    ),
    key!("network.mdns" = "true", AtRestart, uses_mdns: switch),
    key!("network.upnp" = "true", AtRestart, uses_upnp: switch),
    key!("network.use_metered" = "false", AtOnce, uses_metered: switch),
    key!("network.announce" = "", AtOnce, announce: addresses),
    key!("retention.all" = "1d", AtOnce, retention.all: duration),
    key!("retention.hourly" = "48", AtOnce, retention.hourly: snapshots),
    key!("retention.daily" = "30", AtOnce, retention.daily: snapshots),
    key!("retention.weekly" = "26", AtOnce, retention.weekly: snapshots),
    key!("retention.monthly" = "24", AtOnce, retention.monthly: snapshots),
    key!("store.grace" = "14d", AtOnce, grace: duration),
    key!("cluster.heartbeat" = "5m", AtOnce, heartbeat: positive_duration),
    key!("cluster.max_size" = "256", AtOnce, max_cluster_size: |text| number(text, 2, 1024)),
    key!("repair.interval" = "1h", AtOnce, repair_interval: positive_duration),
    key!("repair.budget" = "32KiB/s", AtOnce, repair_budget: rate),
    key!("audit.interval" = "1h", AtOnce, audit_interval: positive_duration),
    key!("keepalive.schedule" = "balanced", AtOnce, schedule: value::schedule),
    key!("keepalive.min" = "15s", AtOnce, keepalive_min: positive_duration),
    key!("keepalive.max" = "30m", AtOnce, keepalive_max: positive_duration),
    key!("keepalive.budget" = "20B/s", AtOnce, keepalive_budget: rate),
    key!("network.upload_limit" = "none", AtOnce, upload_limit: value::limit),
    key!("network.download_limit" = "none", AtOnce, download_limit: value::limit),
    key!("notify.after" = "24h", AtOnce, notify_after: positive_duration),
    key!("notify.at_risk_after" = "1h", AtOnce, notify_at_risk_after: positive_duration),
    key!("notify.desktop" = "true", AtOnce, notifies_desktop: switch),
    key!("notify.command" = "none", AtOnce, notify_command: |text| unless("none", text, value::command)),
];

impl Key {
    /// The error names the nearest known key.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let name = name.trim().to_lowercase();
        KEYS.iter().find(|key| key.name == name).ok_or_else(|| {
            let name: String = name.chars().take(80).collect();
            let distance = |key: &&Self| {
                let last_word = key.name.rsplit('.').next().unwrap_or_default();
                strsim::damerau_levenshtein(key.name, &name).min(strsim::damerau_levenshtein(last_word, &name))
            };
            let nearest = KEYS.iter().min_by_key(distance).map_or("", |key| key.name);
            format!("{name:?} is not a setting; the nearest is \"{nearest}\"")
        })
    }

    fn apply(&self, settings: &mut Settings, text: &str) -> Result<(), String> {
        (self.apply)(settings, text.trim()).map_err(|expected| {
            format!("{} cannot be {:?}: it must be {expected}", self.name, text.chars().take(80).collect::<String>())
        })
    }
}
