//! Holders that rot, or go for good.

use std::fs;

use super::machine::{Lan, Machine, files, path, until};
use crate::control::requests;
use crate::format::chunker::noise;
use crate::policy::verdict::State;
use crate::repository::check::Depth;

const TWO_OF_THREE: &str = "redundancy.needed = 2\nredundancy.total = 3\n";

/// Changes the last bytes of the largest fragment that a holder has of an owner.
fn rot(holder: &Machine, owner: &Machine) {
    let largest = holder.files_kept_for(owner).into_iter().max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = fs::read(&largest).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..].reverse();
    fs::write(largest, bytes).unwrap();
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_rotten_fragment_is_read_around_named_and_replaced() {
    let (laptop, friends) = Lan::new().circle(3, TWO_OF_THREE).await;
    let photo = noise(1, 1 << 20);
    laptop.write("photo", &photo).await;
    laptop.back_up().await;
    rot(&friends[0], &laptop);

    assert_eq!(laptop.restore_newest().await, files([("photo", &photo)]));
    assert_eq!(laptop.ask(requests::Verify { depth: Depth::Full }).await.damaged, [("friend1".to_owned(), 1)]);
    until("it is repaired", async || laptop.ask(requests::Verify { depth: Depth::Sample }).await.short_packs == 0)
        .await;
    assert_eq!(laptop.ask(requests::Verify { depth: Depth::Full }).await.short_packs, 0);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn what_the_holders_have_lost_is_named_and_never_called_safe() {
    let (laptop, friends) = Lan::new().circle(3, TWO_OF_THREE).await;
    laptop.write("photo", &noise(1, 1 << 20)).await;
    laptop.back_up().await;
    laptop.ask(requests::Evict { path: path("photo") }).await;
    rot(&friends[0], &laptop);
    rot(&friends[1], &laptop);

    assert_eq!(laptop.ask(requests::Verify { depth: Depth::Full }).await.lost_paths, ["photo"]);
    assert!(laptop.read("photo").await.is_err());
    assert_eq!(laptop.status().await.state, State::AtRisk);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn the_circle_replaces_a_holder_while_the_owner_is_off() {
    let (mut laptop, mut friends) = Lan::new().circle(4, TWO_OF_THREE).await;
    let photo = noise(1, 1 << 20);
    laptop.write("photo", &photo).await;
    laptop.back_up().await;
    laptop.stop().await;
    let has_half = |friend: &Machine| friend.bytes_held_for(&laptop) >= 1 << 19;
    let first = friends.iter().position(has_half).unwrap();
    friends.remove(first).stop().await;

    until("the three that are left have it", async || friends.iter().all(has_half)).await;
    friends[0].stop().await;
    laptop.start().await;
    assert_eq!(laptop.restore_newest().await, files([("photo", &photo)]));
}
