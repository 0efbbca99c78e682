//! Tips, gaps and common ancestors.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use proptest::prelude::*;

use super::history::{DESK, History, Line, config, head, shape};
use crate::format::head::{Head, MAX_PARENTS, Pruning};
use crate::format::keys::Keys;

proptest! {
    #![proptest_config(config(24))]

    #[test]
    fn tips_do_not_depend_on_the_order_of_arrival_or_on_other_owners(order in Just(vec![0, 1, 2, 3, 4]).prop_shuffle()) {
        let first = head(1, &[], Pruning::default());
        let left = head(2, &[&first], Pruning::default());
        let right = head(3, &[&first], Pruning::default());
        let newest = head(4, &[&left], Pruning::default());
        let stranger = Keys::sample(2, "two");
        let hostile = stranger.sign(&Head::sample(&stranger, 9, &[&newest]));
        let all = [&first, &left, &right, &newest, &hostile];
        let history = History::new();
        for index in order {
            prop_assert!(history.receive(all[index]));
        }
        let tips: Vec<_> = history.tips(DESK.owner).unwrap().iter().map(|(signed, _)| signed.id()).collect();
        prop_assert_eq!(tips, [right.id(), newest.id()]);
        prop_assert_eq!(history.missing(&[DESK.owner].into()).unwrap(), []);
        prop_assert_eq!(history.ancestry(&[newest.id()], &[first.id()]).unwrap(), [newest, left]);
    }

    #[test]
    fn bases_are_the_latest_common_ancestors_in_any_history(shape in shape(24)) {
        let line = Line::new(&shape, |_| Pruning::default());
        let history = line.received();
        let ids: Vec<_> = line.heads.iter().map(|signed| signed.id()).collect();
        for left in 0..ids.len() {
            for right in 0..ids.len() {
                let common = &line.ancestors[left] & &line.ancestors[right];
                let expected: BTreeSet<_> = line.latest(&common).into_iter().map(|base| ids[base]).collect();
                prop_assert_eq!(history.fork(&[ids[left]].into(), &[ids[right]].into()).unwrap().bases, expected);
                prop_assert_eq!(history.all_descend(&[ids[left]].into(), ids[right]).unwrap(), line.descends(left, right));
            }
        }
    }
}

#[test]
fn two_heads_cannot_be_related_while_one_between_them_is_missing() {
    let history = History::new();
    let first = history.publish(1, &[], Pruning::default());
    let between = head(2, &[&first], Pruning::default());
    let last = history.publish(3, &[&between], Pruning::default());
    let both = BTreeSet::from([first.id(), last.id()]);
    assert_eq!(history.missing(&[DESK.owner].into()).unwrap(), [between.id()]);
    assert!(!history.can_relate(&both).unwrap());
    assert!(history.can_relate(&[last.id()].into()).unwrap());
    assert!(history.receive(&between));
    assert!(!history.receive(&between));
    assert!(history.is_complete(DESK.owner).unwrap() && history.can_relate(&both).unwrap());
}

#[test]
fn an_owner_cannot_have_more_tips_than_one_head_can_merge() {
    let history = History::new();
    let tips: Vec<_> =
        (0..MAX_PARENTS as u64).map(|counter| history.publish(counter, &[], Pruning::default())).collect();
    let another = Head::sample(&DESK, 1000, &[]);
    assert_eq!(history.add(&DESK.sign(&another), &another).unwrap_err().kind(), ErrorKind::QuotaExceeded);
    let merged = history.publish(1001, &tips.iter().collect::<Vec<_>>(), Pruning::default());
    assert_eq!(history.tip_ids(DESK.owner).unwrap(), [merged.id()].into());
}

#[test]
fn heads_wait_for_the_archive_oldest_first() {
    let history = History::new();
    let first = head(1, &[], Pruning::default());
    let second = history.publish(2, &[&first], Pruning::default());
    history.receive(&first);
    let unarchived = || history.unarchived(DESK.owner, 10).unwrap();
    assert_eq!(unarchived(), [(1, first.id()), (2, second.id())]);
    history.each_head(DESK.owner, |id, head| history.set_archived(DESK.owner, (head.counter, id), true)).unwrap();
    assert_eq!(unarchived(), []);
    history.set_archived(DESK.owner, (2, second.id()), false).unwrap();
    assert_eq!(unarchived(), [(2, second.id())]);
}
