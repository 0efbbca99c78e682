//! Who looks after the cluster. Every device works it out alone; those that see the same members agree.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::probability::Probability;

/// The master and its two successors.
pub const STEWARDS: usize = 3;
const AVAILABILITY_STEPS: f64 = 20.0;

/// What a device says about its own fitness to be master. It changes seldom, and in steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fitness {
    /// Nobody would repair the loss of the master's own store.
    pub has_store: bool,
    /// Another member has connected to it.
    pub is_reachable: bool,
    /// Its availability, in twentieths.
    availability: u8,
    /// The number of bits in its age in days.
    seniority: u8,
    /// It is higher for one that found fewer members when it came, so that an equal newcomer displaces nobody.
    precedence: u16,
}

impl Fitness {
    pub fn next(self, is_reachable: bool, availability: Probability, age: Duration, other_members: usize) -> Self {
        let exact = availability.0 * AVAILABILITY_STEPS;
        // It moves only well past the middle between two steps, so that it cannot waver there.
        let availability =
            if (exact - f64::from(self.availability)).abs() > 0.75 { exact.round() as u8 } else { self.availability };
        let seniority = (u64::BITS - (age.as_secs() / 86_400).leading_zeros()) as u8;
        let is_arriving = self.precedence == 0 && other_members > 0;
        let precedence = if is_arriving { u16::MAX - other_members.min(60_000) as u16 } else { self.precedence };
        Self { is_reachable, availability, seniority: seniority.max(self.seniority), precedence, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contact {
    OnlineFor(Duration),
    AwayFor(Duration),
}

#[derive(Clone, Copy, Debug)]
pub struct Candidate<Id> {
    pub id: Id,
    /// A lender leads only a cluster that has nobody else.
    pub is_resident: bool,
    pub fitness: Fitness,
    pub contact: Contact,
}

/// The master, then its successors. A master keeps its place through an absence shorter than `settle`, and a fitter
/// device takes it only after being online for that long.
pub fn stewards<Id: Ord + Copy>(candidates: &[Candidate<Id>], incumbent: Option<Id>, settle: Duration) -> Vec<Id> {
    let standing = |candidate: &Candidate<Id>| match candidate.contact {
        Contact::OnlineFor(time) => Some(time >= settle || Some(candidate.id) == incumbent),
        Contact::AwayFor(time) => (time < settle && Some(candidate.id) == incumbent).then_some(true),
    };
    let mut ranked: Vec<_> =
        candidates.iter().filter_map(|it| Some((standing(it)?, it.is_resident, it.fitness, it.id))).collect();
    ranked.sort_unstable();
    ranked.iter().rev().take(STEWARDS).map(|(.., id)| *id).collect()
}

/// The time until the stewards can next change with nobody coming or going, given how long each presence and absence
/// has lasted. None if all have settled.
pub fn next_change(lasted: impl IntoIterator<Item = Duration>, settle: Duration) -> Option<Duration> {
    lasted.into_iter().filter(|&time| time < settle).map(|time| settle - time).min()
}

#[cfg(test)]
mod tests {
    use super::Contact::{AwayFor, OnlineFor};
    use super::*;

    const SETTLE: Duration = Duration::from_secs(60);

    #[test]
    fn the_fittest_leads_a_successor_takes_over_and_hands_back_and_a_flickering_device_does_neither() {
        let candidate = |id, availability, contact| Candidate {
            id,
            is_resident: id != 'l',
            fitness: Fitness::default().next(id != 'x', Probability(availability), SETTLE, 1),
            contact,
        };
        let with = |contact, incumbent| {
            let others = [('b', 0.9), ('c', 0.8), ('d', 0.7), ('x', 1.0), ('l', 1.0)]
                .map(|(id, up)| candidate(id, up, OnlineFor(SETTLE)));
            String::from_iter(stewards(
                &[&others[..], &[candidate('a', 0.99, contact)]].concat(),
                Some(incumbent),
                SETTLE,
            ))
        };
        assert_eq!(
            [with(AwayFor(SETTLE / 2), 'a'), with(OnlineFor(SETTLE / 2), 'a'), with(AwayFor(SETTLE), 'a')],
            ["abc", "abc", "bcd"]
        );
        assert_eq!(
            [with(OnlineFor(SETTLE / 2), 'b'), with(AwayFor(SETTLE / 2), 'b'), with(OnlineFor(SETTLE), 'b')],
            ["bcd", "bcd", "abc"]
        );
    }

    #[test]
    fn time_alone_changes_the_stewards_only_when_a_contact_settles() {
        assert_eq!(next_change([SETTLE / 4, SETTLE / 2, 2 * SETTLE], SETTLE), Some(SETTLE / 2));
        assert_eq!(next_change([SETTLE, Duration::MAX], SETTLE), None);
    }

    #[test]
    fn fitness_does_not_waver_between_two_steps() {
        let first = Fitness::default().next(true, Probability(0.92), SETTLE, 3);
        assert!([0.93, 0.92, 0.935, 0.87].iter().all(|&up| first.next(true, Probability(up), SETTLE, 9) == first));
        assert!(first.next(true, Probability(0.95), SETTLE, 3) > first);
        assert!(Fitness::default().next(true, Probability(0.92), SETTLE, 4) < first);
    }
}
