//! The tests of `assessment`. They stand apart because the samples are made of assessments.

use std::time::Duration;

use super::assessment::{Attendance, Hearing, Unreported};
use super::samples::{NOW, assessment, pack, rng};
use super::view::PackView;
use crate::policy::probability::Probability;

#[test]
fn twins_count_once_and_are_gone_only_together() {
    let assessment = assessment(|_, member| member.fate.gone = Probability(0.5));
    let mut view = pack(1, &[1, 2, 3]);
    view.fragments[2].index = 1;
    let gone: Vec<_> = assessment.fates(&view, |_| true).iter().map(|fate| fate.gone.0).collect();
    assert_eq!(gone, [0.5, 0.25]);
}

#[test]
fn a_holder_may_have_taken_fragments_from_its_last_report_until_after_it_fell_silent() {
    let second = Duration::from_secs(1);
    let of = |hearing, attendance| Unreported::of(hearing, attendance, 10 * second);
    let away = Attendance::Away(Some(100 * second));
    assert_eq!(of(Hearing::Never, Attendance::Online(None)), Some(Unreported::Always));
    assert_eq!(of(Hearing::At(second), Attendance::Online(Some(second))), None);
    assert_eq!(of(Hearing::At(second), away), Some(Unreported::During(second..110 * second)));
    assert_eq!(of(Hearing::SecondHand, away), Some(Unreported::During(90 * second..110 * second)));
    assert_eq!(of(Hearing::SecondHand, Attendance::Away(None)), None);
}

#[test]
fn a_fragment_that_nobody_reports_is_credited_to_a_holder_that_fell_silent_as_it_was_written() {
    let assessment = assessment(|device, member| {
        if device == 7 {
            member.unreported = Some(Unreported::During(NOW / 4..NOW / 2));
        }
    });
    let count = |first_seen| assessment.core_fates(&PackView { first_seen, ..pack(1, &[1, 2]) }).len();
    assert_eq!([count(Some(NOW / 3)), count(Some(NOW)), count(None)], [3, 2, 2]);
}

#[test]
fn a_taker_is_online_has_room_holds_in_the_cluster_and_is_not_the_owner() {
    let assessment = assessment(|device, member| match device {
        3 => member.is_online = false,
        4 => member.core_bytes = 1 << 20,
        5 => member.posts = vec![5],
        6 => member.offers_space = false,
        _ => {}
    });
    assert_eq!(assessment.takers(&pack(1, &[1, 2]), |_| true, |member| member.core_bytes, &mut rng()), [7]);
}
