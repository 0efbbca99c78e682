//! Values as people write them.

use std::path::PathBuf;
use std::time::Duration;

use crate::format::membership::{MAX_ADDRESSES, MAX_NAME_CHARS, is_valid_name};
use crate::policy::Probability;
use crate::policy::keepalive::Schedule;
use crate::policy::limit::Limit;

/// Below this, transfers would be taken for dead.
const LOWEST_LIMIT: u64 = 16_000;
const MAX_RULES: usize = 24;
const LONGEST_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// What a value should have looked like.
pub type Parsed<T> = Result<T, String>;

pub fn size(text: &str) -> Parsed<u64> {
    let parsed = text.trim().parse::<bytesize::ByteSize>().ok().filter(|size| size.0 < 1 << 62);
    parsed.map(|size| size.0).ok_or_else(|| "a size, such as 50GB or 1.5 GiB".into())
}

pub fn rate(text: &str) -> Parsed<u64> {
    let text = text.to_lowercase().replace(' ', "");
    size(text.strip_suffix("/s").unwrap_or(&text)).map_err(|_| "a rate, such as 2MiB/s".into())
}

/// Rules separated by commas, each a rate or `none`, perhaps with its hours.
pub fn limit(text: &str) -> Parsed<Limit> {
    let minute = |text: &str| {
        let (hour, minute) = text.trim().split_once(':')?;
        let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok().filter(|&it| it < 60)?);
        Some(u16::from(hour) * 60 + u16::from(minute)).filter(|&it| it <= 24 * 60)
    };
    let rule = |text: &str| {
        let start = text.find(':').map(|colon| text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
        let (cap, hours) = text.split_at(start.unwrap_or(text.len()));
        let hours = match hours.split_once(['-', '–']) {
            None if hours.is_empty() => None,
            parts => Some((minute(parts?.0)?, minute(parts?.1)?)),
        };
        let cap = unless("none", cap.trim(), rate).ok().filter(|cap| cap.is_none_or(|rate| rate >= LOWEST_LIMIT))?;
        Some((cap, hours))
    };
    let rules = text.split(',').map(rule).collect::<Option<Vec<_>>>().filter(|rules| rules.len() <= MAX_RULES);
    rules
        .map(Limit)
        .ok_or_else(|| "none, a rate of 16kB/s or more, or rules such as \"500KiB/s 08:00-23:00, 5MiB/s\"".into())
}

pub fn schedule(text: &str) -> Parsed<Schedule> {
    let found = Schedule::NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    found
        .map(|(_, schedule)| *schedule)
        .ok_or_else(|| format!("one of {}", Schedule::NAMED.map(|(name, _)| name).join(", ")))
}

pub fn duration(text: &str) -> Parsed<Duration> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    let exact = |span: jiff::Span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok();
    let parsed = if text == "0" { Some(jiff::SignedDuration::ZERO) } else { text.parse().ok().and_then(exact) };
    let parsed = parsed.and_then(|duration| Duration::try_from(duration).ok());
    parsed.filter(|duration| *duration <= LONGEST_DURATION).ok_or_else(|| "a duration, such as 10m or 2 days".into())
}

pub fn positive_duration(text: &str) -> Parsed<Duration> {
    duration(text).and_then(|duration| if duration.is_zero() { Err("longer than 0".into()) } else { Ok(duration) })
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
    let chance = chance.ok().filter(|&chance| chance > 0.0 && chance < 1.0);
    chance.map(Probability).ok_or_else(|| "a chance between 0 and 1, such as 0.99".into())
}

pub fn label(text: &str) -> Parsed<String> {
    let expected = || format!("1 to {MAX_NAME_CHARS} characters on one line");
    is_valid_name(text).then(|| text.to_owned()).ok_or_else(expected)
}

pub fn command(text: &str) -> Parsed<String> {
    (!text.is_empty() && !text.contains('\0')).then(|| text.to_owned()).ok_or_else(|| "a shell command".into())
}

pub fn path(text: &str) -> Parsed<PathBuf> {
    let path = match text.strip_prefix("~/") {
        Some(rest) => std::env::home_dir().unwrap_or_default().join(rest),
        None => text.into(),
    };
    let expected = || "a path that begins with / or ~/".into();
    (path.is_absolute() && !text.contains('\0')).then(|| path.components().collect()).ok_or_else(expected)
}

/// Multiaddresses, separated by commas or spaces.
pub fn addresses(text: &str) -> Parsed<Vec<String>> {
    let one = |address: &str| {
        let address = address.to_lowercase();
        let is_sound = match address.split('/').collect::<Vec<_>>()[..] {
            ["", "ip4" | "ip6" | "dns" | "dns4" | "dns6", host, "tcp", _]
            | ["", "ip4" | "ip6" | "dns" | "dns4" | "dns6", host, "udp", _, "quic-v1"] => host.len() < 254,
            _ => false,
        };
        address.parse::<libp2p::Multiaddr>().ok().filter(|_| is_sound).map(|address| address.to_string())
    };
    let all: Option<Vec<_>> = text.split([',', ' ']).filter(|address| !address.is_empty()).map(one).collect();
    all.filter(|all| all.len() <= MAX_ADDRESSES).ok_or_else(|| {
        format!("up to {MAX_ADDRESSES} multiaddresses, such as /ip4/0.0.0.0/tcp/7465 or /ip4/0.0.0.0/udp/7465/quic-v1")
    })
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
        assert_eq!((limit("none").unwrap().at(0), limit("1MB/s 0:00-1:00").unwrap().at(60)), (None, None));
        for text in ["", "0", "1MB/s 8:00", "1MB/s 8:00-25:00", "1MB/s 8:61-9:00", "8:00-9:00", "1MB/s,"] {
            assert!(limit(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_and_durations_read_as_people_write_them() {
        assert_eq!(
            [size("50GB"), size("1.5 GiB"), size("2 mb"), size("0")],
            [50e9, 1610612736.0, 2e6, 0.0].map(|n| Ok(n as u64))
        );
        assert_eq!([rate("32KiB/s"), rate("20 B / S"), rate("0")], [32768, 20, 0].map(Ok));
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
