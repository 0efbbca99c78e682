//! The names that second versions of a file get.

use jiff::Timestamp;

use crate::format::tree::{MAX_NAME, Time};

const MARK: &str = " (conflict ";
/// The time in such a name, with a zero for every digit.
const TIME_PATTERN: &[u8] = b" 0000-00-00 00.00.00";
const MAX_DEVICE_BYTES: usize = 64;
const MAX_EXTENSION_BYTES: usize = 16;

/// `report.txt` becomes `report (conflict laptop 2026-03-01 14.30.05).txt`, then `… 14.30.05 2).txt`, and so on.
/// The time is in UTC, so that every device chooses the same name.
pub fn conflict_names<'a>(name: &'a [u8], device: &'a str, time: Time) -> impl Iterator<Item = Vec<u8>> + 'a {
    let (stem, extension) = split_extension(name);
    let device = device[..device.floor_char_boundary(MAX_DEVICE_BYTES)].replace(['/', '\0'], "-");
    let time = Timestamp::from_second(time.seconds).unwrap_or_default().strftime("%Y-%m-%d %H.%M.%S").to_string();
    (1u64..).map(move |number| {
        let number = if number == 1 { String::new() } else { format!(" {number}") };
        let tail = [format!("{MARK}{device} {time}{number})").as_bytes(), extension].concat();
        [shortened(stem, MAX_NAME - tail.len()), &tail].concat()
    })
}

fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    match name.iter().rposition(|&byte| byte == b'.') {
        Some(dot) if dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES => name.split_at(dot),
        _ => (name, &[]),
    }
}

/// A stem that is text is cut between characters.
fn shortened(stem: &[u8], most_bytes: usize) -> &[u8] {
    let length = match std::str::from_utf8(stem) {
        Ok(text) => text.floor_char_boundary(most_bytes),
        Err(_) => stem.len().min(most_bytes),
    };
    &stem[..length]
}

pub fn is_conflict_name(name: &[u8]) -> bool {
    let Some(mark) = name.windows(MARK.len()).position(|part| part == MARK.as_bytes()) else { return false };
    let zeroed: Vec<u8> = name[mark..].iter().map(|&byte| if byte.is_ascii_digit() { b'0' } else { byte }).collect();
    zeroed.windows(TIME_PATTERN.len()).any(|part| part == TIME_PATTERN)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::tree::is_valid_name;

    #[test]
    fn a_conflict_keeps_its_extension_and_is_always_a_valid_name() {
        let time = Time { seconds: 1_772_375_405, nanos: 0 };
        let names: Vec<_> = conflict_names(b"report.txt", "laptop", time).take(2).collect();
        assert_eq!(names[0], b"report (conflict laptop 2026-03-01 14.30.05).txt");
        assert_eq!(names[1], b"report (conflict laptop 2026-03-01 14.30.05 2).txt");
        let long = "é".repeat(127);
        let wide = "𝄞/".repeat(32);
        for (name, device) in [(long.as_bytes(), &wide[..]), (&[0xe9; 255], "../a"), (b".profile", "b")] {
            let made = conflict_names(name, device, Time { seconds: i64::MAX, nanos: 0 }).next().unwrap();
            assert!(is_valid_name(&made) && is_conflict_name(&made) && made[0] == name[0]);
            assert_eq!(std::str::from_utf8(&made).is_ok(), std::str::from_utf8(name).is_ok());
        }
        assert!(!is_conflict_name(b"essay (conflict of interest).txt"));
    }
}
