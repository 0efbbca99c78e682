//! Naming snapshots, and choosing one by id or by time.

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ZonedDateTime, civil};

use crate::format::ids::SnapshotId;
use crate::format::index::Snapshot;
use crate::format::tree::Time;
use crate::repository::index::Listed;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChoiceError {
    #[error("no snapshot has the id {0:?}; `kithfs snapshots` lists them")]
    NoSuchId(String),
    #[error("{count} snapshots begin with {text:?}; give more of the id")]
    Ambiguous { text: String, count: usize },
    #[error("no snapshot is from {} or earlier; `kithfs snapshots` lists them", .0.strftime("%Y-%m-%d %H:%M:%S"))]
    TooEarly(civil::DateTime),
}

#[derive(Debug, thiserror::Error)]
#[error("a time, such as \"2 days ago\", yesterday, 2026-03-01 or \"2026-03-01 14:30\"")]
pub struct NotATime;

/// A time in the local time zone. One beyond the calendar's range shows as its end.
pub fn local(time: Time) -> ZonedDateTime {
    let limit = if time.seconds < 0 { Timestamp::MIN } else { Timestamp::MAX };
    Timestamp::from_second(time.seconds).unwrap_or(limit).to_zoned_datetime(TimeZone::system())
}

/// A snapshot's name in `.snapshots`.
pub fn directory_name(id: SnapshotId, snapshot: &Snapshot) -> String {
    format!("{}_{id}", local(snapshot.time).strftime("%Y-%m-%d_%H.%M.%S"))
}

/// Takes `latest`, the start of an id, or a name from `.snapshots`.
pub fn by_id<'a>(snapshots: &'a [Listed], text: &str) -> Result<&'a Listed, ChoiceError> {
    let name = text.trim().trim_end_matches('/');
    let wanted = name.rsplit(['_', '/']).next().unwrap_or_default().to_lowercase();
    let fitting: Vec<_> = match wanted.as_str() {
        "" => Vec::new(),
        "latest" => snapshots.last().into_iter().collect(),
        start => snapshots.iter().filter(|(id, _)| format!("{id:#}").starts_with(start)).collect(),
    };
    match fitting[..] {
        [only] => Ok(only),
        [] => Err(ChoiceError::NoSuchId(text.into())),
        _ => Err(ChoiceError::Ambiguous { text: text.into(), count: fitting.len() }),
    }
}

/// The last made of the snapshots whose clock showed `moment` or earlier.
pub fn by_time(snapshots: &[Listed], moment: Timestamp) -> Result<&Listed, ChoiceError> {
    let found = snapshots.iter().rev().find(|(_, snapshot)| snapshot.time.seconds <= moment.as_second());
    found.ok_or_else(|| ChoiceError::TooEarly(moment.to_zoned_datetime(TimeZone::system()).datetime()))
}

/// A day alone means its end.
pub fn parse_time(text: &str, now: &ZonedDateTime) -> Result<Timestamp, NotATime> {
    let words: Vec<_> = text.split_whitespace().collect();
    let text = words.join(" ").to_lowercase();
    let end_of = |date: civil::Date| date.at(23, 59, 59, 0);
    let here =
        |moment: civil::DateTime| moment.to_zoned_datetime(now.time_zone().clone()).map(|zoned| zoned.timestamp());
    let parsed = match text.as_str() {
        "now" | "today" => Ok(now.timestamp()),
        "yesterday" => now.date().yesterday().map(end_of).and_then(here),
        ago if ago.ends_with("ago") => {
            ago.parse::<Span>().and_then(|span| now.checked_add(span)).map(|then| then.timestamp())
        }
        day if !day.contains(':') => day.parse().map(end_of).and_then(here),
        exact => exact.to_uppercase().parse().or_else(|_| exact.to_uppercase().parse().and_then(here)),
    };
    parsed.map_err(|_| NotATime)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::repository::tree::testing::empty_snapshot;

    #[test]
    fn times_are_read_as_people_say_them() {
        let noon: Timestamp = "2026-03-10T12:00:00Z".parse().unwrap();
        let now = noon.to_zoned_datetime(TimeZone::fixed(jiff::tz::offset(2)));
        for (text, expected) in [
            ("2 Days  ago", "2026-03-08T12:00:00Z"),
            ("1 month ago", "2026-02-10T12:00:00Z"),
            ("90m ago", "2026-03-10T10:30:00Z"),
            ("yesterday", "2026-03-09T21:59:59Z"),
            ("2026-03-01", "2026-03-01T21:59:59Z"),
            ("2026-03-01 14:30", "2026-03-01T12:30:00Z"),
            ("2026-03-01T14:30:05-01:00", "2026-03-01T15:30:05Z"),
        ] {
            assert_eq!(parse_time(text, &now).unwrap().to_string(), expected, "{text}");
        }
        for text in ["", "soon", "2 days", "2026-13-01", "99999 years ago"] {
            assert!(parse_time(text, &now).is_err(), "{text}");
        }
    }

    #[test]
    fn a_snapshot_is_chosen_by_its_id_its_directory_or_its_time() {
        let listed =
            |byte, seconds| (SnapshotId([byte; 32]), Snapshot { time: Time { seconds, nanos: 0 }, ..empty_snapshot() });
        // The clock was set back before the last was made.
        let all = [listed(0xa1, 1000), listed(0xa2, 3000), listed(0xb3, 2000)];
        assert_eq!(by_id(&all, " Latest/"), Ok(&all[2]));
        assert_eq!(by_id(&all, "A2"), Ok(&all[1]));
        assert_eq!(by_id(&all, &directory_name(all[0].0, &all[0].1)), Ok(&all[0]));
        assert_eq!(by_id(&all, "a"), Err(ChoiceError::Ambiguous { text: "a".into(), count: 2 }));
        assert_eq!(by_id(&all, ""), Err(ChoiceError::NoSuchId(String::new())));
        assert_eq!(by_time(&all, Timestamp::from_second(3000).unwrap()), Ok(&all[2]));
        assert!(by_time(&all, Timestamp::from_second(999).unwrap()).is_err());
    }
}
