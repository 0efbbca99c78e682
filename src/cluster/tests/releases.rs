//! What a device does with the records of a later release.

use super::*;
use crate::format::envelope::{Envelope, Topic};
use crate::format::record::{VERSION, append};

fn envelope(signer: &Device, topic: Topic, counter: u64, key: u8, bytes: usize) -> Signed<Envelope> {
    let keys = &signer.base.keys;
    let kind = format!("later-{topic:?}");
    keys.sign(&Envelope { device: keys.device, topic, kind, key: Digest([key; 32]), counter, content: vec![7; bytes] })
}

async fn pull(device: &Device, from: &Device) {
    device.cluster.news.puller.pull(&device.connection(from).await).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn records_of_an_unknown_kind_are_kept_passed_on_and_stop_their_owners_prunes() {
    let (later, others) = circle(2).await;
    let [near, far] = &others[..] else { unreachable!() };
    let newest = [envelope(&later, Topic::Roster, 2, 0, 10), envelope(&later, Topic::Head, 1, 0, 10)];
    for signed in [&envelope(&later, Topic::Roster, 1, 0, 10), &newest[0], &newest[1]] {
        assert_eq!(later.cluster.news.intake.take_envelope(signed), Ok(true));
    }
    pull(near, &later).await;
    later.lie(|_| Some(Lie::Say(Response::Refused(Refusal::Invalid))));
    pull(far, near).await;

    let kept = far.base.envelopes.page(None, |_| true).unwrap();
    assert!(kept.len() == 2 && newest.iter().all(|signed| kept.contains(signed)));
    assert_eq!(far.cluster.news.intake.take_envelope(&envelope(&later, Topic::Roster, 1, 0, 10)), Ok(false));
    assert!(far.repository.history.has_unreadable_head(later.base.keys.owner));
    assert!(!far.repository.history.has_unreadable_head(near.base.keys.owner));
}

#[tokio::test(flavor = "multi_thread")]
async fn envelopes_are_taken_only_from_members_and_up_to_a_limit() {
    let (holder, members) = circle(1).await;
    let stranger = Device::start(9).await;
    assert_eq!(
        holder.cluster.news.intake.take_envelope(&envelope(&stranger, Topic::Roster, 1, 0, 10)),
        Err(Refusal::Invalid)
    );
    let take =
        |key| members[0].cluster.news.intake.take_envelope(&envelope(&members[0], Topic::Roster, 1, key, 250_000));
    assert_eq!((0..20).map(take).position(|taken| taken == Err(Refusal::Full)), Some(16));
    // They take several pages.
    pull(&holder, &members[0]).await;
    assert_eq!(holder.base.envelopes.labels().len(), 16);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_head_in_a_later_format_is_not_fatal_and_its_sender_is_named() {
    let (holder, members) = circle(1).await;
    let keys = &members[0].base.keys;
    let mut bytes = append(&keys.sign(&Head::sample(keys, 1, &[])), Vec::new());
    // The body follows its length, and starts with its version.
    let body = bytes.iter().position(|byte| byte & 0x80 == 0).unwrap() + 1;
    bytes[body] = VERSION + 1;
    let heads = vec![postcard::from_bytes(&bytes).unwrap()];
    let connection = members[0].connection(&holder).await;
    assert!(connection.tell(&Request::Publish { records: Vec::new(), heads, claim: None }).await.is_err());
    assert_eq!(holder.repository.history.later_machines(), [keys.device].into());
    connection.tell(&members[0].head(&members[0])).await.unwrap();
}
