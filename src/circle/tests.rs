use std::time::Duration;

use futures::FutureExt;
use tokio::time::sleep;

use super::membership::Circle;
use super::peer::{Exclusion, Problem};
use super::sample::Member;
use crate::format::membership::{Expulsion, RosterRecord};
use crate::format::wire::Refusal;
use crate::policy::election::Fitness;
use crate::runtime::Event;

const MINUTE: Duration = Duration::from_secs(60);
const TYPICAL_DOWNTIME: Duration = Duration::from_secs(3600);

fn look(member: &Member) {
    member.peers.observe(MINUTE, TYPICAL_DOWNTIME, |_| false);
}

/// Has a member see another one come, and go again.
fn pass_by(observer: &Member, other: &Member) {
    observer.peers.set_status(other.keys.device, true, None);
    observer.peers.note_return(other.keys.device);
    observer.peers.set_status(other.keys.device, false, None);
}

#[tokio::test(start_paused = true)]
async fn an_invitation_admits_one_device_until_it_expires() {
    let [host, guest, late] = [1, 2, 3].map(Member::alone);
    let admit = |secret, member: &Member| {
        host.circle.admit(secret, member.keys.consent(host.keys.device), member.keys.device, 8)
    };
    let used = host.circle.invite(MINUTE);
    let unused = host.circle.invite(MINUTE);
    let foreign = guest.circle.invite(MINUTE);
    assert_eq!(admit(&foreign, &guest), Err(Refusal::UnknownInvitation));
    assert_eq!(admit(&used, &guest), Ok(()));
    assert_eq!(admit(&used, &late), Err(Refusal::UsedInvitation));
    sleep(2 * MINUTE).await;
    assert_eq!(admit(&unused, &late), Err(Refusal::ExpiredInvitation));
    assert_eq!(admit(&used, &guest), Ok(()), "the first answer may have been lost");
    assert_eq!(host.circle.member_count(), 2);
}

#[test]
fn only_news_is_an_event_and_the_roster_is_kept() {
    let [founder, member] = Member::circle_of();
    let mut listener = member.runtime.events.listen_for(&[Event::Roster]);
    let announce = || member.circle.announce(Vec::new(), Fitness::default(), &member.settings.borrow());
    assert!(announce());
    assert!(listener.next().now_or_never().is_some());
    assert!(!announce());
    assert!(listener.next().now_or_never().is_none());

    let reopened =
        Circle::open(member.keys.clone(), member.db.clone(), member.runtime.clock, member.runtime.events.clone())
            .unwrap();
    assert_eq!(reopened.roster().digest, member.circle.roster().digest);
    assert_eq!(reopened.name_of(founder.keys.device), "device1");
}

#[test]
fn a_refusal_excludes_a_device_only_while_no_holder_talks_to_it() {
    let [own, refusing, other] = Member::circle_of();
    own.peers.set_status(other.keys.device, true, None);
    own.peers.set_status(refusing.keys.device, false, Some(Problem::Refused(Refusal::Removed)));
    assert!(own.peers.is_refused());
    assert_eq!(own.peers.exclusion(), None);
    own.peers.set_status(other.keys.device, false, None);
    assert_eq!(own.peers.exclusion(), Some(Exclusion::Removed));
}

#[test]
fn expelled_and_avoided_members_are_no_holders() {
    let [founder, expelled, avoided] = Member::circle_of();
    let expulsion = Expulsion {
        circle: founder.keys.owner,
        owner: expelled.keys.owner,
        by: founder.keys.device,
        counter: 1,
        is_undone: false,
    };
    let record = RosterRecord::Expulsion(founder.keys.sign(&expulsion));
    founder.circle.merge([record.clone()]);
    expelled.circle.merge([record]);
    assert_eq!(expelled.peers.exclusion(), Some(Exclusion::Expelled));
    assert_eq!(founder.peers.own_holders().len(), 1);
    founder.peers.avoid(avoided.keys.device);
    assert!(founder.peers.own_holders().is_empty());
}

#[tokio::test(start_paused = true)]
async fn time_in_which_the_observer_slept_is_nobodys_absence() {
    let [own, other] = Member::circle_of();
    pass_by(&own, &other);
    sleep(MINUTE).await;
    look(&own);
    assert_eq!(own.peers.watched(), MINUTE);
    sleep(10 * MINUTE).await;
    assert!(own.peers.is_drowsy(MINUTE));
    look(&own);
    assert_eq!(own.peers.own_holders()[0].away, MINUTE);
    assert_eq!(own.peers.watched(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn the_silence_of_everyone_is_taken_for_being_cut_off() {
    let [own, first, second] = Member::circle_of();
    pass_by(&own, &first);
    pass_by(&own, &second);
    sleep(MINUTE).await;
    look(&own);
    for peer in own.peers.own_holders() {
        assert_eq!(peer.away, Duration::ZERO);
        assert_eq!(peer.unheard, MINUTE);
    }
}
