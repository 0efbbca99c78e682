//! Claims, fates and grace: when a pack may go.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::history::{DESK, History, LAPTOP, Line, config, head, shape};
use crate::format::head::Pruning;
use crate::format::ids::{HeadId, PackId};

const PACK: PackId = PackId([1; 32]);
const DAY: Duration = Duration::from_secs(86_400);
const GRACE: Duration = Duration::from_secs(14 * 86_400);

/// A prune that has seen the laptop's first claim.
fn releasing() -> Pruning {
    Pruning { released: vec![PACK], honoured: Some(vec![(LAPTOP.device, 1)]), ..Pruning::default() }
}

fn reviving() -> Pruning {
    Pruning { revived: vec![PACK], ..Pruning::default() }
}

impl History {
    fn may_end(&self, release: HeadId) -> bool {
        self.is_unopposed(DESK.owner, release, &[LAPTOP.device]).unwrap()
    }

    fn has_lost_pack(&self) -> bool {
        self.has_ended(DESK.owner, PACK, false)
    }

    /// Does what a holder does after running for a while.
    fn run_for(&self, passed: Duration) {
        for (owner, release) in self.watch_releases(&self.releases().unwrap(), passed, GRACE) {
            if self.may_end(release) {
                self.end_release(owner, release).unwrap();
            }
        }
    }
}

#[test]
fn a_release_ends_only_when_every_head_and_claim_has_been_seen_or_follows_it() {
    let history = History::new();
    let first = history.publish(1, &[], Pruning::default());
    history.laptop_claims(1, &[first.id()]);
    let release = history.publish(2, &[&first], releasing());
    let is_unopposed = || history.may_end(release.id());
    assert!(is_unopposed());
    assert!(history.laptop_claims(2, &[first.id()]) && !is_unopposed());
    assert!(!history.laptop_claims(1, &[first.id()]) && !is_unopposed(), "a replayed claim changes nothing");
    assert!(history.laptop_claims(3, &[release.id()]) && is_unopposed());
    let aside = history.publish(3, &[&first], Pruning::default());
    assert!(!is_unopposed());
    let merged = history.publish(4, &[&release, &aside], Pruning::default());
    assert!(is_unopposed());

    history.end_release(DESK.owner, release.id()).unwrap();
    assert!(history.has_lost_pack());
    history.publish(5, &[&merged], reviving());
    assert!(!history.has_lost_pack());
}

#[test]
fn a_release_gets_its_whole_grace_from_when_it_arrives() {
    let history = History::new();
    let known_before = history.releases().unwrap();
    let release = history.publish(1, &[], releasing());
    assert_eq!(history.watch_releases(&known_before, GRACE, GRACE), []);
    history.run_for(GRACE - DAY);
    history.receive(&release);
    assert!(history.is_dropped(DESK.owner, PACK.0).unwrap() && !history.has_lost_pack());
    history.run_for(DAY);
    assert!(history.has_lost_pack());
    assert_eq!(history.releases().unwrap(), []);
}

#[test]
fn a_pack_that_is_released_again_waits_for_the_grace_of_the_later_release() {
    let history = History::new();
    let first = history.publish(1, &[], releasing());
    history.run_for(GRACE - DAY);
    let revived = history.publish(2, &[&first], reviving());
    history.publish(3, &[&revived], releasing());
    history.run_for(DAY);
    assert!(!history.has_lost_pack());
    history.run_for(GRACE);
    assert!(history.has_lost_pack());
}

#[test]
fn a_release_waits_for_the_end_of_its_prune_and_for_a_missing_head_after_it() {
    let history = History::new();
    let release = history.publish(1, &[], Pruning { honoured: None, ..releasing() });
    assert!(!history.may_end(release.id()));
    let prune = history.publish(2, &[&release], Pruning { released: Vec::new(), ..releasing() });
    assert!(history.may_end(release.id()));
    let late = head(3, &[&prune], reviving());
    history.publish(4, &[&prune, &late], Pruning::default());
    history.run_for(GRACE);
    assert!(!history.has_lost_pack());
    history.receive(&late);
    history.run_for(DAY);
    assert!(!history.has_lost_pack());
    assert_eq!(history.releases().unwrap(), []);
}

#[test]
fn a_void_release_ends_nothing() {
    let history = History::new();
    let release = history.publish(1, &[], releasing());
    history.void_release(DESK.owner, release.id());
    history.run_for(GRACE);
    assert!(!history.has_lost_pack());
}

#[test]
fn an_expulsion_ends_after_its_grace_which_begins_again_if_it_is_undone() {
    let history = History::new();
    let watch = |counter, passed| history.watch_expelled(&[(DESK.owner, counter)], passed, GRACE).unwrap();
    let has_ended = || history.has_ended(DESK.owner, PACK, true);
    assert!(!watch(1, GRACE), "the time before it was known does not count");
    assert!(!watch(1, GRACE - DAY));
    assert!(!watch(3, DAY));
    assert!(!watch(3, GRACE - DAY) && !has_ended());
    assert!(watch(3, DAY) && has_ended());
    assert!(!watch(3, DAY) && has_ended());
    assert!(!history.has_lost_pack(), "an owner that is let in again is served at once");
}

#[test]
fn devices_settle_on_one_claim_and_pass_on_only_later_ones() {
    let devices = [DESK.device, LAPTOP.device];
    let one = History::new();
    let other = History::new();
    for (history, ids) in [(&one, [1, 2]), (&other, [2, 1])] {
        for id in ids {
            history.laptop_claims(1, &[HeadId([id; 32])]);
        }
    }
    assert_eq!(one.claim(LAPTOP.device).unwrap(), other.claim(LAPTOP.device).unwrap());
    let later_than_other = || one.later_claims(&devices, other.editions(&devices).unwrap()).unwrap();
    assert_eq!(later_than_other(), []);
    one.laptop_claims(2, &[]);
    assert_eq!(later_than_other(), [one.signed_claim(LAPTOP.device).unwrap().unwrap()]);
}

proptest! {
    #![proptest_config(config(128))]

    #[test]
    fn a_release_ends_only_after_its_grace_and_only_unopposed(
        shape in shape(7),
        release: Index,
        claim_counter in 1..=2u64,
        claimed in vec(any::<Index>(), 0..=2),
        days in vec(0..12u32, 1..6),
    ) {
        let release = release.index(shape.len());
        let line = Line::new(&shape, |counter| if counter == release { releasing() } else { Pruning::default() });
        let history = line.received();
        let claimed: Vec<_> = claimed.iter().map(|index| index.index(shape.len())).collect();
        let claimed_ids: Vec<_> = claimed.iter().map(|&counter| line.heads[counter].id()).collect();
        history.laptop_claims(claim_counter, &claimed_ids);

        let all_follow = |heads: &[usize]| heads.iter().all(|&head| line.descends(head, release));
        let tips = line.latest(&(0..shape.len()).collect::<BTreeSet<_>>());
        let is_claim_harmless = claim_counter == 1 || (!claimed.is_empty() && all_follow(&claimed));
        let is_unopposed = all_follow(&tips) && is_claim_harmless;
        let mut watched = Duration::ZERO;
        for passed in days.into_iter().map(|days| DAY * days) {
            history.run_for(passed);
            watched += passed;
            prop_assert_eq!(history.has_lost_pack(), watched >= GRACE && is_unopposed);
        }
    }

    #[test]
    fn the_highest_counter_decides_a_fate_and_taking_back_wins_a_tie(heads in vec((0..4u64, any::<bool>()), 1..6)) {
        let history = History::new();
        for &(counter, revives) in &heads {
            history.publish(counter, &[], if revives { reviving() } else { releasing() });
        }
        let (_, is_revived) = heads.iter().max().unwrap();
        prop_assert_eq!(history.is_dropped(DESK.owner, PACK.0).unwrap(), !is_revived);
    }
}
