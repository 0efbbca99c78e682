//! A cap on traffic that may depend on the time of day.

/// From one minute of the day to another, perhaps across midnight.
pub type Hours = (u16, u16);

/// The first rule that applies gives the rate, in bytes a second. Without one there is no cap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Limit(pub Vec<(Option<u64>, Option<Hours>)>);

impl Limit {
    pub fn at(&self, minute: u16) -> Option<u64> {
        let covers =
            |(from, to): Hours| if from < to { (from..to).contains(&minute) } else { !(to..from).contains(&minute) };
        self.0.iter().find(|(_, hours)| hours.is_none_or(covers)).and_then(|(rate, _)| *rate)
    }
}
