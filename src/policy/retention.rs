//! Which snapshots to keep. Their order is that in which they were made; their clocks only thin them out.

use std::collections::HashSet;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::Offset;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// A longer step between two snapshots is taken for a wrong clock, and ages nothing.
const LONGEST_GAP: u64 = 366 * DAY as u64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub all: Duration,
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
}

/// The hour, day, week and month that a moment is in, in UTC. Weeks begin on Monday.
fn periods(seconds: i64) -> [i64; 4] {
    let date = Offset::UTC.to_datetime(Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX));
    let day = seconds.div_euclid(DAY);
    // The first day of 1970 was a Thursday.
    let week = (day + 3).div_euclid(7);
    let month = i64::from(date.year()) * 12 + i64::from(date.month());
    [seconds.div_euclid(HOUR), day, week, month]
}

impl Retention {
    /// Takes each snapshot's time in seconds, the last made last, and says for each whether it stays.
    ///
    /// Only periods that have a snapshot count, so a machine that was off for a year loses nothing by it.
    pub fn keeps(&self, times: &[i64], now: i64) -> Vec<bool> {
        let counts = [self.hourly, self.daily, self.weekly, self.monthly];
        let mut kept_periods = <[HashSet<i64>; 4]>::default();
        let mut earliest = now;
        let mut age_s = 0u64;
        let mut keeps = vec![false; times.len()];
        for (at, &time) in times.iter().enumerate().rev() {
            let gap = earliest.abs_diff(time);
            if gap > LONGEST_GAP {
                earliest = time;
            } else if time < earliest {
                earliest = time;
                age_s += gap;
            }
            if age_s < self.all.as_secs() {
                keeps[at] = true;
                continue;
            }
            // The last snapshot of a period stands for it, and may stand for an hour, a day, a week and a month at
            // once.
            for (kind, period) in periods(time).into_iter().enumerate() {
                let kept = &mut kept_periods[kind];
                if kept.len() < counts[kind] as usize && kept.insert(period) {
                    keeps[at] = true;
                }
            }
        }
        if let Some(last_made) = keeps.last_mut() {
            *last_made = true;
        }
        keeps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEFAULT: Retention =
        Retention { all: Duration::from_secs(DAY as u64), hourly: 48, daily: 30, weekly: 26, monthly: 24 };
    const START: i64 = 1_767_225_600;

    fn pruned(times: &[i64], now: i64) -> Vec<i64> {
        times.iter().zip(DEFAULT.keeps(times, now)).filter(|(_, keeps)| *keeps).map(|(time, _)| *time).collect()
    }

    #[test]
    fn three_years_of_daily_pruning_keep_a_bounded_spread() {
        let mut kept = Vec::new();
        for day in 0..3 * 365 {
            kept.extend((0..288).map(|step| START + day * DAY + step * 300));
            kept = pruned(&kept, START + (day + 1) * DAY);
            assert!(kept.len() <= 288 + 48 + 30 + 26 + 24, "{} on day {day}", kept.len());
        }
        let now = START + 3 * 365 * DAY;
        for (back, widest) in
            [(DAY, 300), (2 * DAY, HOUR), (29 * DAY, DAY), (170 * DAY, 7 * DAY), (690 * DAY, 31 * DAY)]
        {
            let recent: Vec<_> = kept.iter().filter(|&&time| time > now - back).collect();
            assert!(*recent[0] - (now - back) <= widest);
            assert!(recent.windows(2).all(|pair| pair[1] - pair[0] <= widest));
        }
    }

    #[test]
    fn a_wrong_clock_costs_none_of_the_real_history() {
        let real: Vec<_> = (0..40).map(|step| START + step * 600).collect();
        for wrong in [START + 20 * 365 * DAY, 0, i64::MAX, i64::MIN] {
            let times = [&real[..20], &[wrong], &real[20..]].concat();
            assert_eq!(pruned(&times, START + 40 * 600), times);
            assert_eq!(pruned(&times[..21], wrong), times[..21]);
            assert_eq!(pruned(&real, wrong), real);
        }
    }

    #[test]
    fn the_last_made_stays_under_any_settings() {
        assert_eq!(Retention::default().keeps(&[START + 9, START + 5, START], START + DAY), [false, false, true]);
    }
}
