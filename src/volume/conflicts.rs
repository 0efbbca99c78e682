//! The names of second versions, and where such files are.

use std::collections::HashMap;

use jiff::Timestamp;

use super::inode::Ino;
use super::names::Name;
use super::{Result, Volume};
use crate::disk::rows::{Rows, Table, number_in};
use crate::format::tree::{MAX_NAME, Time};

const MARK: &str = " (conflict ";
const MAX_DEVICE_BYTES: usize = 64;
const MAX_EXTENSION_BYTES: usize = 16;

/// `report.txt` becomes `report (conflict laptop 2026-03-01 14.30.05).txt`, then `… 14.30.05 2).txt`, and so on.
/// The time is in UTC, so that every device chooses the same name.
pub fn conflict_names<'a>(name: &'a [u8], device: &'a str, time: Time) -> impl Iterator<Item = Vec<u8>> + 'a {
    let dot =
        name.iter().rposition(|&byte| byte == b'.').filter(|&at| at > 0 && name.len() - at <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let device = device[..device.floor_char_boundary(MAX_DEVICE_BYTES)].replace(['/', '\0'], "-");
    let time = Timestamp::from_second(time.seconds).unwrap_or_default().strftime("%Y-%m-%d %H.%M.%S").to_string();
    (1u64..).map(move |number| {
        let number = if number == 1 { String::new() } else { format!(" {number}") };
        let tail = [format!("{MARK}{device} {time}{number})").as_bytes(), extension].concat();
        let room = MAX_NAME - tail.len();
        let length = std::str::from_utf8(stem).map_or(stem.len().min(room), |stem| stem.floor_char_boundary(room));
        [&stem[..length], &tail].concat()
    })
}

pub fn is_conflict_name(name: &[u8]) -> bool {
    let digits =
        |part: &[u8]| part.iter().map(|&byte| if byte.is_ascii_digit() { b'0' } else { byte }).collect::<Vec<_>>();
    let after = name.windows(MARK.len()).position(|part| part == MARK.as_bytes()).map(|at| digits(&name[at..]));
    after.is_some_and(|after| after.windows(20).any(|part| part == b" 0000-00-00 00.00.00"))
}

impl Volume {
    /// The paths of up to `limit` conflicts, in the directories that are loaded.
    pub fn conflicts(&self, limit: usize) -> Result<Vec<Vec<u8>>> {
        let found = self.state().rows.scan::<()>(&Table::Conflict.key(&[]), &[], limit)?;
        if found.is_empty() {
            return Ok(Vec::new());
        }
        let (rows, mut prefixes) = (self.state().rows.clone(), HashMap::from([(Ino::ROOT, Vec::new())]));
        let path =
            |(key, ()): &(Vec<u8>, ())| Ok([&prefix(&rows, Ino(number_in(key)), &mut prefixes)?, &key[8..]].concat());
        let mut paths: Vec<_> = found.iter().map(path).collect::<Result<_>>()?;
        paths.sort();
        Ok(paths)
    }
}

/// A directory's path, with a slash at its end.
fn prefix(rows: &Rows, directory: Ino, known: &mut HashMap<Ino, Vec<u8>>) -> Result<Vec<u8>> {
    if let Some(prefix) = known.get(&directory) {
        return Ok(prefix.clone());
    }
    let parent = super::inode::Inode::read(rows, directory)?.parent;
    let names = rows.scan::<Name>(&parent.key(Table::Name, &[]), &[], usize::MAX)?;
    let Some((name, _)) = names.into_iter().find(|(_, entry)| entry.ino == directory) else { return Ok(Vec::new()) };
    let path = [prefix(rows, parent, known)?, name, b"/".into()].concat();
    known.insert(directory, path.clone());
    Ok(path)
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
        let (long, wide) = ("é".repeat(127), "𝄞/".repeat(32));
        for (name, device) in [(long.as_bytes(), &wide[..]), (&[0xe9; 255], "../a"), (b".profile", "b")] {
            let made = conflict_names(name, device, Time { seconds: i64::MAX, nanos: 0 }).next().unwrap();
            assert!(is_valid_name(&made) && is_conflict_name(&made) && made[0] == name[0]);
            assert_eq!(std::str::from_utf8(&made).is_ok(), std::str::from_utf8(name).is_ok());
        }
        assert!(!is_conflict_name(b"essay (conflict of interest).txt"));
    }
}
