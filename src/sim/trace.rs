//! Reads an availability trace: on each line an id, a count, and that many pairs of start and end in seconds.

use super::churn::{Host, Population, Session};
use super::units::{DAY, WEEK};
use crate::format::text::{decode, printable};

pub const MAX_BYTES: u64 = 256 << 20;
const SHORTEST_S: f64 = 2.0 * WEEK + DAY;
const LONGEST_S: f64 = 3650.0 * DAY;

fn parse_number(word: &str) -> Result<f64, String> {
    match word.parse::<f64>() {
        Ok(number) if number.is_finite() && number >= 0.0 => Ok(number),
        _ => {
            let start: String = word.chars().take(40).collect();
            Err(format!("\"{}\" is not a number from 0 up", printable(start.as_bytes())))
        }
    }
}

fn parse_host(line: &str) -> Result<Host, String> {
    let numbers = line.split_whitespace().skip(1).map(parse_number).collect::<Result<Vec<_>, _>>()?;
    let (count, times) = numbers.split_first().ok_or("an id must be followed by a count")?;
    if times.len() as f64 != 2.0 * count || count.fract() != 0.0 {
        return Err(format!("it announces {count} sessions, and has {} times", times.len()));
    }
    if let Some(pair) = times.windows(2).find(|pair| pair[0] > pair[1]) {
        return Err(format!("the time {} comes after {}", pair[1], pair[0]));
    }
    let (pairs, _) = times.as_chunks();
    Ok(pairs.iter().map(|&[start, end]| Session { start, end }).collect())
}

pub fn read(bytes: &[u8]) -> Result<Population, String> {
    let text = decode(bytes).map_err(|error| error.to_string())?;
    let mut hosts = Vec::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let host = parse_host(line).map_err(|cause| format!("line {number}: {cause}"))?;
        if !host.is_empty() {
            hosts.push(host);
        }
    }
    let first = hosts.iter().map(|host| host[0].start).min_by(f64::total_cmp).ok_or("it has no host")?;
    for session in hosts.iter_mut().flatten() {
        session.start -= first;
        session.end -= first;
    }
    let last = hosts.iter().flatten().map(|session| session.end).fold(0.0, f64::max);
    if !(SHORTEST_S..=LONGEST_S).contains(&last) {
        return Err(format!("it covers {:.1} days, and must cover 15 to 3,650; are its times in seconds?", last / DAY));
    }
    // Detectors learn for the first week, and a host that left in the last week may only be away.
    Ok(Population { hosts, start: WEEK, end: last - WEEK, truth: None })
}
