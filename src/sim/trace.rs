//! Reads an availability trace: on each line an id, a count, and that many pairs of start and end in seconds.

use super::DAY;
use super::churn::{Host, Population};
use crate::format::text::{decode, printable};

pub const MAX_BYTES: u64 = 256 << 20;
const LONGEST_S: f64 = 3650.0 * DAY;
/// Detectors learn for the first, and a host that left in the last may only be away.
const WEEK: f64 = 7.0 * DAY;

fn host(line: &str) -> Result<Host, String> {
    let number = |word: &str| {
        let shown = || printable(word.chars().take(40).collect::<String>().as_bytes());
        word.parse::<f64>()
            .ok()
            .filter(|it| it.is_finite() && *it >= 0.0)
            .ok_or_else(|| format!("\"{}\" is not a number from 0 up", shown()))
    };
    let numbers = line.split_whitespace().skip(1).map(number).collect::<Result<Vec<_>, _>>()?;
    let (count, times) = numbers.split_first().ok_or("an id must be followed by a count")?;
    if times.len() as f64 != 2.0 * count || count.fract() != 0.0 {
        return Err(format!("it announces {count} sessions, and has {} times", times.len()));
    } else if let Some(pair) = times.windows(2).find(|pair| pair[0] > pair[1]) {
        return Err(format!("the time {} comes after {}", pair[1], pair[0]));
    }
    Ok(times.as_chunks().0.iter().map(|&[start, end]| (start, end)).collect())
}

pub fn read(bytes: &[u8]) -> Result<Population, String> {
    let (text, mut hosts) = (decode(bytes).map_err(|error| error.to_string())?, Vec::new());
    for (line, number) in
        text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
    {
        hosts.extend(
            Some(host(line).map_err(|cause| format!("line {number}: {cause}"))?).filter(|host| !host.is_empty()),
        );
    }
    let first = hosts.iter().map(|host| host[0].0).min_by(f64::total_cmp).ok_or("it has no host")?;
    hosts.iter_mut().flatten().for_each(|session| *session = (session.0 - first, session.1 - first));
    let last = hosts.iter().flatten().map(|session| session.1).fold(0.0, f64::max);
    if !(2.0 * WEEK + DAY..=LONGEST_S).contains(&last) {
        return Err(format!("it covers {:.1} days, and must cover 15 to 3,650; are its times in seconds?", last / DAY));
    }
    Ok(Population { hosts, start: WEEK, end: last - WEEK, truth: None })
}
