//! A cap on traffic that may depend on the time of day.

/// Hours run from one minute of the day to another, perhaps across midnight.
pub type Hours = (u16, u16);

/// The first rule that applies gives the rate, in bytes a second. Without one there is no cap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Limit(pub Vec<(Option<u64>, Option<Hours>)>);

impl Limit {
    pub fn at(&self, minute: u16) -> Option<u64> {
        let (rate, _) = self.0.iter().find(|(_, hours)| hours.is_none_or(|hours| covers(hours, minute)))?;
        *rate
    }
}

fn covers((from, to): Hours, minute: u16) -> bool {
    if from < to { (from..to).contains(&minute) } else { minute >= from || minute < to }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_cross_midnight_and_equal_ends_mean_all_day() {
        let night = Limit(vec![(Some(5), Some((1380, 360)))]);
        assert_eq!([1379, 1380, 0, 359, 360].map(|minute| night.at(minute)), [None, Some(5), Some(5), Some(5), None]);
        let always = Limit(vec![(Some(5), Some((600, 600)))]);
        assert_eq!([0, 599, 600].map(|minute| always.at(minute)), [Some(5); 3]);
    }
}
