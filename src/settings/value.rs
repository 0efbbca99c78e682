//! Values as people write them.

use std::path::PathBuf;
use std::time::Duration;

use crate::format::membership::{MAX_ADDRESSES, MAX_NAME_CHARS, is_valid_name};
use crate::policy::Probability;
use crate::policy::keepalive::Schedule;
use crate::policy::limit::{Hours, Limit};

/// Below this, transfers would be taken for dead.
const LOWEST_LIMIT: u64 = 16_000;
const MAX_RULES: usize = 24;
const LONGEST_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// The error says what the value should have looked like, and completes "it must be …".
pub type Parsed<T> = Result<T, String>;

pub fn size(text: &str) -> Parsed<u64> {
    match text.trim().parse::<bytesize::ByteSize>() {
        Ok(size) if size.0 < 1 << 62 => Ok(size.0),
        _ => Err("a size, such as 50GB or 1.5 GiB".into()),
    }
}

pub fn rate(text: &str) -> Parsed<u64> {
    let text = text.to_lowercase().replace(' ', "");
    size(text.strip_suffix("/s").unwrap_or(&text)).map_err(|_| "a rate, such as 2MiB/s".into())
}

/// Reads rules separated by commas, each a rate or `none`, perhaps with its hours.
pub fn limit(text: &str) -> Parsed<Limit> {
    match text.split(',').map(limit_rule).collect::<Option<Vec<_>>>() {
        Some(rules) if rules.len() <= MAX_RULES => Ok(Limit(rules)),
        _ => Err("none, a rate of 16kB/s or more, or rules such as \"500KiB/s 08:00-23:00, 5MiB/s\"".into()),
    }
}

fn limit_rule(text: &str) -> Option<(Option<u64>, Option<Hours>)> {
    let mut cap_text = text;
    let mut hours = None;
    if let Some(colon) = text.find(':') {
        // The hours begin with the digits before the first colon.
        cap_text = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
        let (from, to) = text[cap_text.len()..].split_once(['-', '–'])?;
        hours = Some((minute_of_day(from)?, minute_of_day(to)?));
    }
    let cap = unless("none", cap_text.trim(), rate).ok()?;
    if cap.is_some_and(|rate| rate < LOWEST_LIMIT) {
        return None;
    }
    Some((cap, hours))
}

fn minute_of_day(text: &str) -> Option<u16> {
    let (hour, minute) = text.trim().split_once(':')?;
    let hour: u8 = hour.parse().ok()?;
    let minute: u8 = minute.parse().ok()?;
    let total = u16::from(hour) * 60 + u16::from(minute);
    (minute < 60 && total <= 24 * 60).then_some(total)
}

pub fn schedule(text: &str) -> Parsed<Schedule> {
    match Schedule::NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        Some(&(_, schedule)) => Ok(schedule),
        None => Err(format!("one of {}", Schedule::NAMED.map(|(name, _)| name).join(", "))),
    }
}

pub fn duration(text: &str) -> Parsed<Duration> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    match duration_with_units(&text) {
        Some(duration) if duration <= LONGEST_DURATION => Ok(duration),
        _ => Err("a duration, such as 10m or 2 days".into()),
    }
}

fn duration_with_units(text: &str) -> Option<Duration> {
    let span: jiff::Span = text.parse().ok()?;
    let signed = span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?;
    Duration::try_from(signed).ok()
}

pub fn positive_duration(text: &str) -> Parsed<Duration> {
    let duration = duration(text)?;
    if duration.is_zero() { Err("longer than 0".into()) } else { Ok(duration) }
}

pub fn switch(text: &str) -> Parsed<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err("true or false".into()),
    }
}

pub fn number(text: &str, least: u32, most: u32) -> Parsed<u32> {
    let number = text.parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("a whole number from {least} to {most}"))
}

pub fn probability(text: &str) -> Parsed<Probability> {
    let chance = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse::<f64>().map(|percent| percent / 100.0),
        None => text.parse(),
    };
    match chance {
        Ok(chance) if chance > 0.0 && chance < 1.0 => Ok(Probability(chance)),
        _ => Err("a chance between 0 and 1, such as 0.99".into()),
    }
}

pub fn label(text: &str) -> Parsed<String> {
    if !is_valid_name(text) {
        return Err(format!("1 to {MAX_NAME_CHARS} characters on one line"));
    }
    Ok(text.to_owned())
}

pub fn command(text: &str) -> Parsed<String> {
    if text.is_empty() || text.contains('\0') {
        return Err("a shell command".into());
    }
    Ok(text.to_owned())
}

pub fn path(text: &str) -> Parsed<PathBuf> {
    let path = match text.strip_prefix("~/") {
        Some(rest) => std::env::home_dir().unwrap_or_default().join(rest),
        None => text.into(),
    };
    if !path.is_absolute() || text.contains('\0') {
        return Err("a path that begins with / or ~/".into());
    }
    Ok(path.components().collect())
}

/// Reads multiaddresses, separated by commas or spaces.
pub fn addresses(text: &str) -> Parsed<Vec<String>> {
    let words = text.split([',', ' ']).filter(|word| !word.is_empty());
    match words.map(address).collect::<Option<Vec<_>>>() {
        Some(all) if all.len() <= MAX_ADDRESSES => Ok(all),
        _ => Err(format!(
            "up to {MAX_ADDRESSES} multiaddresses, such as /ip4/0.0.0.0/tcp/7465 or /ip4/0.0.0.0/udp/7465/quic-v1"
        )),
    }
}

/// Returns the usual spelling of a TCP or QUIC multiaddress.
fn address(text: &str) -> Option<String> {
    let text = text.to_lowercase();
    let is_supported = match text.split('/').collect::<Vec<_>>()[..] {
        ["", "ip4" | "ip6" | "dns" | "dns4" | "dns6", host, "tcp", _]
        | ["", "ip4" | "ip6" | "dns" | "dns4" | "dns6", host, "udp", _, "quic-v1"] => host.len() < 254,
        _ => false,
    };
    let address: libp2p::Multiaddr = text.parse().ok()?;
    is_supported.then(|| address.to_string())
}

/// Lets one word stand for "not set".
pub fn unless<T>(word: &str, text: &str, parse: impl FnOnce(&str) -> Parsed<T>) -> Parsed<Option<T>> {
    if text.eq_ignore_ascii_case(word) {
        return Ok(None);
    }
    parse(text).map(Some).map_err(|expected| format!("{expected}, or {word}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_follows_the_time_of_day() {
        let rules = limit("100 kB/s 8:00-17:30,NONE 23:00 - 06:00, 2MB/s").unwrap();
        let at = [479, 480, 1049, 1050, 1380, 0, 359, 360].map(|minute| rules.at(minute).map(|rate| rate / 1000));
        assert_eq!(at, [Some(2000), Some(100), Some(100), Some(2000), None, None, None, Some(2000)]);
        assert_eq!(limit("none").unwrap().at(0), None);
        assert_eq!(limit("1MB/s 0:00-1:00").unwrap().at(60), None);
        for text in ["", "0", "1MB/s 8:00", "1MB/s 8:00-25:00", "1MB/s 8:61-9:00", "8:00-9:00", "1MB/s,"] {
            assert!(limit(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_and_durations_read_as_people_write_them() {
        for (text, bytes) in [("50GB", 50_000_000_000), ("1.5 GiB", 1_610_612_736), ("2 mb", 2_000_000), ("0", 0)] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for (text, bytes) in [("32KiB/s", 32768), ("20 B / S", 20), ("0", 0)] {
            assert_eq!(rate(text), Ok(bytes), "{text}");
        }
        for (text, seconds) in [("10m", 600), ("2 days", 172_800), ("1H  30M", 5400), ("1.5h", 5400), ("2w", 1_209_600)]
        {
            assert_eq!(duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "-5GB", "lots", "1e99GB", "99999999 PB", "NaN", "5 GB 5"] {
            assert!(size(text).is_err(), "{text}");
        }
        for text in ["", "10", "-1s", "2 days ago", "soon", "9999999 days"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
