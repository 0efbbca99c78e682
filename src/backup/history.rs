//! Naming snapshots, and choosing one by id or by time.

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ZonedDateTime, civil};

use crate::format::ids::SnapshotId;
use crate::format::index::Snapshot;
use crate::format::tree::Time;

pub type Listed = (SnapshotId, Snapshot);

/// In the local time zone. A clock beyond the calendar's range shows as its end.
pub fn local(time: Time) -> ZonedDateTime {
    let limit = if time.seconds < 0 { Timestamp::MIN } else { Timestamp::MAX };
    Timestamp::from_second(time.seconds).unwrap_or(limit).to_zoned_datetime(TimeZone::system())
}

/// Its name in `.snapshots`.
pub fn directory_name(id: SnapshotId, snapshot: &Snapshot) -> String {
    format!("{}_{id}", local(snapshot.time).strftime("%Y-%m-%d_%H.%M.%S"))
}

/// Takes `latest`, the start of an id, or a name from `.snapshots`.
pub fn by_id<'a>(snapshots: &'a [Listed], text: &str) -> Result<&'a Listed, String> {
    let wanted = text.trim().trim_end_matches('/').rsplit(['_', '/']).next().unwrap_or_default().to_lowercase();
    let fits = |at: usize, id: SnapshotId| match wanted.as_str() {
        "latest" => at + 1 == snapshots.len(),
        start => !start.is_empty() && format!("{id:#}").starts_with(start),
    };
    match snapshots.iter().enumerate().filter(|(at, (id, _))| fits(*at, *id)).collect::<Vec<_>>()[..] {
        [(_, only)] => Ok(only),
        [] => Err(format!("no snapshot has the id {text:?}; `kithfs snapshots` lists them")),
        ref several => Err(format!("{} snapshots begin with {text:?}; give more of the id", several.len())),
    }
}

/// The last made of those whose clock showed `moment` or earlier.
pub fn by_time(snapshots: &[Listed], moment: Timestamp) -> Result<&Listed, String> {
    let found = snapshots.iter().rev().find(|(_, snapshot)| snapshot.time.seconds <= moment.as_second());
    found.ok_or_else(|| {
        let moment = moment.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S");
        format!("no snapshot is from {moment} or earlier; `kithfs snapshots` lists them")
    })
}

/// A day alone means its end.
pub fn parse_time(text: &str, now: &ZonedDateTime) -> Result<Timestamp, String> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    let end_of = |date: civil::Date| date.at(23, 59, 59, 0);
    let here =
        |moment: civil::DateTime| moment.to_zoned_datetime(now.time_zone().clone()).map(|zoned| zoned.timestamp());
    let parsed = match text.as_str() {
        "now" | "today" => Ok(now.timestamp()),
        "yesterday" => now.date().yesterday().map(end_of).and_then(here),
        ago if ago.ends_with("ago") => {
            ago.parse::<Span>().and_then(|span| now.checked_add(span)).map(|it| it.timestamp())
        }
        day if !day.contains(':') => day.parse().map(end_of).and_then(here),
        exact => exact.to_uppercase().parse().or_else(|_| exact.to_uppercase().parse().and_then(here)),
    };
    parsed.map_err(|_| "a time, such as \"2 days ago\", yesterday, 2026-03-01 or \"2026-03-01 14:30\"".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_say_them() {
        let now = "2026-03-10T12:00:00Z"
            .parse::<Timestamp>()
            .unwrap()
            .to_zoned_datetime(TimeZone::fixed(jiff::tz::offset(2)));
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
        assert!(
            ["", "soon", "2 days", "2026-13-01", "99999 years ago"].iter().all(|text| parse_time(text, &now).is_err())
        );
    }
}
