//! The verdict and the rule for dropping a copy, against a model of who really has what.
//!
//! The model shares no logic with the policy. It tries every set of machines that could be lost, and counts what is
//! left.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::copies::{Fragment, Holder, Holders, Pack};
use super::health::Health;
use super::local_copy::{Reason, is_worth_asking, may_drop};
use super::redundancy::Code;
use super::verdict::{Facts, SourceTrouble, State, Verdict, judge};

const THIS_DEVICE: usize = 6;
const DAY: Duration = Duration::from_secs(86_400);
const REASONS: [Reason; 3] = [Reason::Asked, Reason::Unasked, Reason::TightDisk];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Machine {
    On,
    /// It has been off for so many days. After two weeks, it may as well be dead.
    Off(u32),
    /// The owner has given up on it.
    Gone,
}

/// A fragment that the owner believes in.
#[derive(Clone, Copy, Debug)]
struct Belief {
    machine: usize,
    index: u8,
    is_core: bool,
    /// It has rotted since its holder last listed it, which only a proof can show.
    is_rotten: bool,
}

#[derive(Clone, Debug)]
struct Stored {
    code: Code,
    fragments: Vec<Belief>,
}

#[derive(Clone, Debug)]
struct World {
    /// These are all the machines but this device.
    machines: Vec<Machine>,
    has_head: Vec<bool>,
    packs: Vec<Stored>,
}

type Machines = BTreeSet<usize>;

fn machine() -> impl Strategy<Value = Machine> {
    prop_oneof![
        12 => Just(Machine::On),
        3 => (0..=14_u32).prop_map(Machine::Off),
        2 => (15..400_u32).prop_map(Machine::Off),
        1 => Just(Machine::Gone),
    ]
}

/// A pack as it is written, with each fragment on a machine of its own.
fn written() -> impl Strategy<Value = Stored> {
    let order = Just((0..THIS_DEVICE).collect::<Vec<_>>()).prop_shuffle();
    (1..=3_u8, 0..=3_u8, order).prop_map(|(needed, extra, order)| {
        let code = Code { needed, total: needed + extra };
        let belief = |(machine, index)| Belief { machine, index, is_core: true, is_rotten: false };
        Stored { code, fragments: order.into_iter().zip(0..code.total).map(belief).collect() }
    })
}

/// A pack after losses and repairs, which may leave two fragments on one machine, or one fragment on two.
fn aged() -> impl Strategy<Value = Stored> {
    let belief = (0..=THIS_DEVICE, 0..7_u8, any::<bool>(), prop::bool::weighted(0.2))
        .prop_map(|(machine, index, is_core, is_rotten)| Belief { machine, index, is_core, is_rotten });
    (written(), vec(0..20_u8, 6), vec(belief, 0..3)).prop_map(|(mut pack, fates, added)| {
        // Of twenty fragments, three rot and one is lost.
        for belief in &mut pack.fragments {
            belief.is_rotten = fates[belief.machine] < 3;
        }
        pack.fragments.retain(|belief| fates[belief.machine] != 19);
        for new in added {
            if pack.fragments.iter().all(|old| (old.machine, old.index) != (new.machine, new.index)) {
                pack.fragments.push(new);
            }
        }
        pack
    })
}

fn world(pack: impl Strategy<Value = Stored>) -> impl Strategy<Value = World> {
    let parts = (vec(machine(), THIS_DEVICE), vec(prop::bool::weighted(0.85), THIS_DEVICE), vec(pack, 1..4));
    parts.prop_map(|(machines, has_head, packs)| World { machines, has_head, packs })
}

impl Stored {
    fn is_rebuilt_from(&self, is_there: impl Fn(&Belief) -> bool) -> bool {
        let indexes: BTreeSet<_> =
            self.fragments.iter().filter(|belief| is_there(belief)).map(|belief| belief.index).collect();
        indexes.len() >= self.code.needed.into()
    }

    fn as_known(&self) -> Pack<usize> {
        let fragment =
            |belief: &Belief| Fragment { holder: belief.machine, index: belief.index, is_core: belief.is_core };
        let fragments = self.fragments.iter().map(fragment).collect();
        Pack { code: self.code, target: self.code.total.into(), is_own: true, unasked: 0, fragments }
    }
}

impl World {
    fn machines(&self, is_wanted: impl Fn(Machine) -> bool) -> Machines {
        (0..THIS_DEVICE).filter(|&at| is_wanted(self.machines[at])).collect()
    }

    fn heard_within(&self, limit: Duration) -> Machines {
        self.machines(|machine| machine == Machine::On || matches!(machine, Machine::Off(days) if days * DAY <= limit))
    }

    /// Assumes the worst case, in which all who have been silent for more than two weeks are dead.
    fn alive(&self) -> Machines {
        self.heard_within(14 * DAY)
    }

    fn has_every_pack(&self, machines: &Machines) -> bool {
        self.packs.iter().all(|pack| pack.is_rebuilt_from(|belief| machines.contains(&belief.machine)))
    }

    /// Whether all comes back after this device and any `losses` others have died, and spare fragments are evicted.
    fn survives(&self, losses: usize) -> bool {
        let mut lost_sets = (0_u32..1 << THIS_DEVICE).filter(|set| set.count_ones() as usize == losses);
        lost_sets.all(|lost| {
            let mut left = self.alive();
            left.retain(|machine| lost & (1 << machine) == 0);
            let is_there = |belief: &Belief| left.contains(&belief.machine) && (belief.is_core || losses == 0);
            let has_head = left.iter().any(|&machine| self.has_head[machine]);
            has_head && self.packs.iter().all(|pack| pack.is_rebuilt_from(is_there))
        })
    }

    fn holders(&self) -> Holders<usize> {
        let known = |(at, machine): (usize, &Machine)| match *machine {
            Machine::On => Some((at, Holder { is_online: true, confirmed_age: Some(Duration::ZERO) })),
            Machine::Off(days) => Some((at, Holder { is_online: false, confirmed_age: Some(days * DAY) })),
            Machine::Gone => None,
        };
        let counted = self.machines.iter().enumerate().filter_map(known).collect();
        Holders { counted, this_device: THIS_DEVICE, unsurveyed: 0, awaits_history: false }
    }

    fn facts(&self) -> Facts<usize> {
        let holders = self.holders();
        let mut health = Health::default();
        for pack in &self.packs {
            health.add(&holders, &pack.as_known());
        }
        let keepers = (0..THIS_DEVICE).filter(|&at| self.has_head[at] && holders.is_recent(at));
        health.head_copies = Some((keepers.count(), 1));
        Facts { health, has_holders: true, ..Facts::default() }
    }

    fn verdict(&self) -> Verdict {
        judge(&self.facts())
    }

    /// What comes of challenging every holder of a pack.
    fn proofs(&self, pack: &Stored) -> Vec<(usize, u8)> {
        let answers = |machine| self.machines.get(machine).is_none_or(|&state| state == Machine::On);
        pack.fragments
            .iter()
            .filter(|belief| answers(belief.machine) && !belief.is_rotten)
            .map(|belief| (belief.machine, belief.index))
            .collect()
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
    })]

    #[test]
    fn a_backup_that_is_called_safe_or_degraded_survives_as_many_losses_as_is_said(world in world(aged())) {
        let verdict = world.verdict();
        if verdict.state == State::Safe || verdict.survives > 0 {
            prop_assert!(world.survives(verdict.survives), "{verdict:?}");
        }
        // What another device of the owner has put in this one's store counts only while this device lives.
        let mut with_this_device = world.alive();
        with_this_device.insert(THIS_DEVICE);
        prop_assert_eq!(verdict.state == State::AtRisk, !world.has_every_pack(&with_this_device));
    }

    #[test]
    fn the_losses_that_it_survives_are_not_understated(world in world(written())) {
        let verdict = world.verdict();
        prop_assert!(!world.survives(verdict.survives + 1), "{verdict:?}");
        let alive = world.alive();
        let is_in_place = |pack: &Stored| pack.fragments.iter().all(|belief| alive.contains(&belief.machine));
        prop_assert_eq!(verdict.state == State::Safe, world.packs.iter().all(is_in_place) && world.survives(0));
    }

    #[test]
    fn it_is_readable_now_just_when_the_machines_that_are_on_have_every_pack(world in world(aged())) {
        let mut on = world.machines(|machine| machine == Machine::On);
        on.insert(THIS_DEVICE);
        let facts = world.facts();
        prop_assert_eq!(judge(&facts).is_readable_now, world.has_every_pack(&on));
        // Those whom the user is told to ask are enough, if anybody is.
        let everybody = (0..=THIS_DEVICE).collect();
        prop_assert_eq!(world.has_every_pack(&(&on | &facts.health.helpers)), world.has_every_pack(&everybody));
        prop_assert!(facts.health.helpers.is_disjoint(&on));
    }

    #[test]
    fn the_age_of_the_evidence_is_the_least_that_covers_every_pack(world in world(aged())) {
        // The answer can change only at an age that some machine has.
        let mut ages = BTreeSet::from([Duration::ZERO]);
        for machine in &world.machines {
            if let Machine::Off(days) = *machine {
                ages.insert(days * DAY);
            }
        }
        let least = ages.into_iter().find(|&age| world.has_every_pack(&world.heard_within(age)));
        prop_assert_eq!(world.verdict().confirmed_age, least);
    }

    #[test]
    fn nothing_that_is_unsaved_or_unknown_is_ever_called_safe(world in world(written()), trouble in 0..9) {
        let mut facts = world.facts();
        match trouble {
            0 => facts.has_changes = true,
            1 => facts.unsaved_paths = 1,
            2 => facts.is_excluded = true,
            3 => facts.health.missing_files = 1,
            4 => facts.health.is_relearning = true,
            5 => facts.health.has_unread_index = true,
            6 => facts.sources = vec![None, Some(SourceTrouble::Problem)],
            7 => facts.sources = vec![Some(SourceTrouble::Unfinished)],
            _ => facts.sources = vec![Some(SourceTrouble::Overdue), None],
        }
        let verdict = judge(&facts);
        prop_assert_ne!(verdict.state, State::Safe);
        // A milder trouble never hides that the backup is at risk.
        prop_assert!(verdict.state == State::AtRisk || world.verdict().state != State::AtRisk);
    }

    #[test]
    fn content_whose_local_copy_is_dropped_is_really_on_other_machines(world in world(aged())) {
        let holders = world.holders();
        let on = world.machines(|machine| machine == Machine::On);
        for (pack, reason) in world.packs.iter().flat_map(|pack| REASONS.map(|reason| (pack, reason))) {
            if !may_drop(reason, &holders, &pack.as_known(), &world.proofs(pack)) {
                continue;
            }
            prop_assert!(is_worth_asking(reason, &holders, &pack.as_known()));
            let is_there = |belief: &Belief| on.contains(&belief.machine) && belief.is_core && !belief.is_rotten;
            prop_assert!(pack.is_rebuilt_from(is_there), "{reason:?}");
            // With room on the disk, it is also there after one more loss, unless the user asked and no circle can do
            // that.
            if reason == Reason::Unasked || (reason == Reason::Asked && pack.code.total > pack.code.needed) {
                for lost in 0..THIS_DEVICE {
                    prop_assert!(pack.is_rebuilt_from(|belief| is_there(belief) && belief.machine != lost), "{reason:?}");
                }
            }
        }
    }

    #[test]
    fn in_a_healthy_circle_only_an_unasked_drop_without_redundancy_is_refused(pack in written()) {
        let world = World { machines: vec![Machine::On; THIS_DEVICE], has_head: Vec::new(), packs: Vec::new() };
        let answers = REASONS.map(|reason| may_drop(reason, &world.holders(), &pack.as_known(), &world.proofs(&pack)));
        prop_assert_eq!(answers, [true, pack.code.total > pack.code.needed, true]);
    }
}
