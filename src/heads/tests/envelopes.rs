//! The records of later releases.

use std::io::{ErrorKind, Result};

use super::history::{DESK, History, LAPTOP};
use crate::format::envelope::{Envelope, Topic};
use crate::format::ids::Digest;
use crate::format::keys::Keys;
use crate::heads::envelopes::Envelopes;

fn open(history: &History) -> Envelopes {
    Envelopes::open(history.0.clone()).unwrap()
}

fn add(envelopes: &Envelopes, signer: &Keys, key: u8, counter: u64, content: &[u8]) -> Result<bool> {
    let envelope = Envelope {
        device: signer.device,
        topic: Topic::Head,
        kind: "later".into(),
        key: Digest([key; 32]),
        counter,
        content: content.into(),
    };
    envelopes.add(&signer.sign(&envelope), envelope)
}

#[test]
fn devices_settle_on_the_same_envelope_whatever_the_order_and_keep_it() {
    let versions = [(1, b"a"), (2, b"b"), (2, b"c")];
    let one = History::new();
    let other = History::new();
    for (counter, content) in versions {
        add(&open(&one), &DESK, 1, counter, content).unwrap();
    }
    for (counter, content) in versions.into_iter().rev() {
        add(&open(&other), &DESK, 1, counter, content).unwrap();
    }
    assert!(!add(&open(&one), &DESK, 1, 1, b"replayed").unwrap());
    assert_eq!(open(&one).labels(), open(&other).labels());
    assert_eq!(open(&one).digest(|_| true), open(&other).digest(|_| true));
    assert_ne!(open(&one).digest(|_| true), Digest::default());
    assert_eq!(open(&one).digest(|label| label.topic == Topic::Roster), Digest::default());
}

#[test]
fn a_page_goes_on_after_the_last_slot_and_has_only_what_is_wanted() {
    let history = History::new();
    let envelopes = open(&history);
    for key in 0..3 {
        add(&envelopes, &DESK, key, 1, b"").unwrap();
        add(&envelopes, &LAPTOP, key, 1, b"").unwrap();
    }
    let page = |after| envelopes.page(after, |label| label.device == DESK.device).unwrap();
    let all = page(None);
    assert_eq!(all.len(), 3);
    assert_eq!(page(Some(all[0].open_trusted().unwrap().slot())), all[1..]);
}

#[test]
fn a_device_that_has_used_up_its_room_can_still_replace_an_envelope_and_hinders_no_other() {
    let history = History::new();
    let envelopes = open(&history);
    let content = vec![0; 60 << 10];
    let refusal = (0..=u8::MAX).find_map(|key| add(&envelopes, &DESK, key, 1, &content).err());
    assert_eq!(refusal.unwrap().kind(), ErrorKind::QuotaExceeded);
    assert!(add(&envelopes, &DESK, 0, 2, &content).unwrap());
    assert!(add(&envelopes, &LAPTOP, 0, 1, &content).unwrap());
}
