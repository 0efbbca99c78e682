//! Two devices of one owner.

use std::fs;

use super::machine::{Lan, Machine, path, until};
use crate::control::requests;
use crate::format::chunker::noise;

async fn two_devices(lan: &Lan) -> (Machine, Machine, Vec<Machine>) {
    let (laptop, friends) = lan.circle(2, "").await;
    laptop.write("notes/shared", b"first").await;
    laptop.back_up().await;
    let mut desktop = lan.machine(0, "desktop", "");
    desktop.recover(&friends[0], None).await;
    desktop.start().await;
    assert_eq!(desktop.read("notes/shared").await.unwrap(), b"first");
    (laptop, desktop, friends)
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_change_on_one_device_appears_on_the_other() {
    let (laptop, desktop, _friends) = two_devices(&Lan::new()).await;
    desktop.write("notes/shared", b"second").await;
    desktop.write("new", b"new").await;
    until("it has arrived", async || laptop.read("new").await.is_ok()).await;
    assert_eq!(laptop.read("notes/shared").await.unwrap(), b"second");
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn an_index_file_that_is_written_again_into_another_pack_is_read_again() {
    let (laptop, _friends) = Lan::new().circle(1, "").await;
    laptop.write("photo", b"1").await;
    laptop.back_up().await;
    let repository = &laptop.parts().repository;
    let first = repository.history.tip_indexes().unwrap()[0];
    let mut again = first;
    again.pack.id.0[0] ^= 1;
    assert!(!repository.index.queue_file(first).unwrap());
    assert!(repository.index.queue_file(again).unwrap());
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn changes_that_were_made_apart_are_both_kept() {
    let (mut laptop, mut desktop, mut friends) = two_devices(&Lan::new()).await;
    // The laptop's change is on its own disk alone while the desktop publishes.
    for friend in &mut friends {
        friend.stop().await;
    }
    desktop.stop().await;
    laptop.write("notes/shared", b"from the laptop").await;
    laptop.write("of the laptop", b"1").await;
    laptop.stop().await;
    for friend in &mut friends {
        friend.start().await;
    }
    desktop.start().await;
    desktop.write("notes/shared", b"from the desktop").await;
    desktop.write("of the desktop", b"2").await;
    until("the desktop has published", async || desktop.status().await.pending_bytes == 0).await;

    laptop.start().await;
    until("the laptop has merged", async || laptop.read("of the desktop").await.is_ok()).await;
    until("the desktop has merged", async || desktop.read("of the laptop").await.is_ok()).await;
    laptop.back_up().await;
    let restored = desktop.restore_newest().await;
    let mut versions: Vec<_> =
        restored.iter().filter(|(name, _)| name.starts_with("notes/")).map(|(_, bytes)| &bytes[..]).collect();
    versions.sort();
    assert_eq!(versions, [&b"from the desktop"[..], b"from the laptop"]);
    assert_eq!(laptop.status().await.conflicts.len(), 1);
    assert!(laptop.ask(requests::Newest {}).await.merged.is_none());
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn what_the_other_device_ignores_goes_only_if_the_holders_prove_that_they_have_it() {
    let (mut laptop, desktop, friends) = two_devices(&Lan::new()).await;
    let photo = noise(1, 500_000);
    laptop.write("notes/photo", &photo).await;
    laptop.back_up().await;
    until("it has arrived", async || desktop.device().folder.loader.find(&path("notes/photo")).await.is_ok()).await;
    laptop.stop().await;
    desktop.write(".kithignore", b"notes\n").await;
    desktop.sync().await;
    // Nobody knows of this loss.
    for file in friends.iter().chain([&desktop]).flat_map(Machine::fragment_files) {
        let mut bytes = fs::read(&file).unwrap();
        if bytes.len() > 100_000 {
            bytes[4096..].fill(0);
            fs::write(&file, bytes).unwrap();
        }
    }

    laptop.start().await;
    until("the laptop has merged", async || laptop.read("notes/shared").await.is_err()).await;
    assert!(laptop.read("notes/photo").await.unwrap() == photo);
}
