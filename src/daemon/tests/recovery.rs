//! After a disk, or part of one, is lost.

use super::machine::{Lan, Machine, files, until};
use crate::control::requests;
use crate::daemon::node::STATE_FILE;
use crate::format::chunker::noise;
use crate::policy::verdict::State;

#[tokio::test(flavor = "local", start_paused = true)]
async fn the_phrase_brings_everything_back_on_a_new_machine() {
    let lan = Lan::new();
    let (mut laptop, friends) = lan.circle(3, "").await;
    let photo = noise(1, 1 << 20);
    laptop.write("album/photo", &photo).await;
    laptop.back_up().await;
    laptop.write("letter", b"dear").await;
    laptop.back_up().await;
    laptop.stop().await;

    let mut new = lan.machine(0, "new", "");
    let recovery = new.recover(&friends[1], Some("laptop")).await;
    assert!(recovery.shortfall.is_none() && recovery.silent.is_empty());
    new.start().await;
    assert_eq!(new.read("album/photo").await.unwrap(), photo);
    assert_eq!(new.restore_newest().await, files([("album/photo", &photo), ("letter", b"dear")]));
    assert_eq!(new.ask(requests::History {}).await.snapshots.len(), 2);
    new.write("after", b"it").await;
    new.back_up().await;
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_lost_database_is_learned_again_from_the_holders() {
    let (mut laptop, _friends) = Lan::new().circle(2, "").await;
    laptop.write("before", b"1").await;
    laptop.back_up().await;
    laptop.stop().await;
    laptop.lose(STATE_FILE);

    laptop.start().await;
    laptop.write("after", b"2").await;
    until("it is safe", async || laptop.status().await.state == State::Safe).await;
    assert_eq!(laptop.restore_newest().await, files([("after", b"2"), ("before", b"1")]));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_store_that_a_new_machine_has_taken_over_counts_once() {
    let lan = Lan::new();
    let (laptop, mut friends) = lan.circle(2, "").await;
    laptop.write("photo", b"1").await;
    laptop.back_up().await;
    friends[0].stop().await;

    let mut again = lan.machine(1, "again", "");
    again.take_store_of(&friends[0]);
    again.recover(&friends[1], None).await;
    again.start().await;
    let is_holder = |machine: &Machine| {
        let packs = laptop.parts().repository.packs.all();
        packs.iter().any(|(_, state)| state.is_held_by(machine.keys.device))
    };
    until("it is surveyed", async || is_holder(&again)).await;
    assert!(!is_holder(&friends[0]));
}
