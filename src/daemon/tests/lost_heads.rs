//! The holders have index files that no head leads to.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use tokio::time::sleep;

use super::machine::{Lan, Machine, files, until};
use crate::control::requests;
use crate::format::index::Snapshot;
use crate::policy::room::Admission;
use crate::repository::write::{Indexing, Tree};

/// Stops the owner as if it had died when the holder had the index file of a new snapshot with this one's files.
async fn die_before_the_head(owner: &mut Machine, holder: &Machine, like: Snapshot) {
    let tree = Tree { root: like.root, links: like.links, is_checkpoint: false };
    let files_before = holder.fragment_files().len();
    let has_arrived =
        poll_fn(|_| if holder.fragment_files().len() > files_before { Poll::Ready(()) } else { Poll::Pending });
    tokio::select! {
        biased;
        () = has_arrived => {}
        _ = owner.parts().repository.publisher.publish(&tree, Indexing::News, Admission::Ordinary) => {
            panic!("the snapshot got its head")
        }
    }
    owner.stop().await;
}

/// The owner is off before and after.
async fn publish_and_lose_the_head(owner: &mut Machine, file: &str, holder: &mut Machine) {
    let old_heads = holder.copy_heads().await;
    owner.start().await;
    owner.write(file, file.as_bytes()).await;
    let is_published = async || !owner.device().folder.volume.totals().is_pending();
    until("it is published", is_published).await;
    owner.stop().await;
    holder.put_back(&old_heads).await;
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_snapshot_that_its_writer_abandoned_brings_no_deleted_file_back() {
    let lan = Lan::new();
    let (mut laptop, friends) = lan.circle(1, "").await;
    laptop.write("draft", b"1").await;
    laptop.back_up().await;
    let (_, with_the_draft) = laptop.ask(requests::Newest {}).await.snapshot.unwrap();
    laptop.delete("draft").await;
    laptop.back_up().await;
    die_before_the_head(&mut laptop, &friends[0], with_the_draft).await;
    laptop.start().await;
    laptop.write("letter", b"dear").await;
    laptop.back_up().await;
    laptop.stop().await;

    let mut new = lan.machine(0, "new", "");
    new.recover(&friends[0], Some("laptop")).await;
    new.start().await;
    let is_read = async || new.parts().repository.index.snapshots().unwrap().len() >= 4;
    until("the abandoned index file is read", is_read).await;
    sleep(Duration::from_secs(600)).await;
    new.back_up().await;
    assert_eq!(new.restore_newest().await, files([("letter", b"dear")]));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn the_last_snapshots_of_two_dead_machines_are_both_merged() {
    let lan = Lan::new();
    let (mut laptop, mut friends) = lan.circle(2, "").await;
    laptop.write("shared", b"0").await;
    laptop.back_up().await;
    let mut desktop = lan.machine(0, "desktop", "");
    desktop.recover(&friends[0], None).await;
    laptop.stop().await;
    friends[1].stop().await;
    publish_and_lose_the_head(&mut laptop, "of the laptop", &mut friends[0]).await;
    friends[0].stop().await;
    friends[1].start().await;
    publish_and_lose_the_head(&mut desktop, "of the desktop", &mut friends[1]).await;
    friends[0].start().await;

    let mut new = lan.machine(0, "new", "");
    new.recover(&friends[0], None).await;
    new.start().await;
    for name in ["of the laptop", "of the desktop"] {
        until("both are merged", async || new.read(name).await.is_ok()).await;
    }
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn the_newest_snapshot_is_found_behind_an_index_file_that_lists_none() {
    let lan = Lan::new();
    let (mut laptop, mut friends) = lan.circle(1, "").await;
    laptop.write("first", b"1").await;
    laptop.back_up().await;
    let old_heads = friends[0].copy_heads().await;
    laptop.write("letter", b"dear").await;
    laptop.back_up().await;
    // Small packs are read first, a few at a time, so some of these are taken in before the snapshot's own file.
    let index_writer = laptop.parts().repository.index_writer.clone();
    for _ in 0..50 {
        index_writer.write(index_writer.news(&[], Vec::new()).unwrap(), Admission::Ordinary).await.unwrap();
    }
    drop(index_writer);
    laptop.stop().await;
    friends[0].put_back(&old_heads).await;
    let inventory = || friends[0].parts().base.store.known_inventory(None).unwrap().1;
    until("the holder knows every length", async || inventory().iter().all(|item| item.pack.is_some())).await;

    let mut new = lan.machine(0, "new", "");
    new.recover(&friends[0], Some("laptop")).await;
    new.start().await;
    until("the last snapshot is merged", async || new.read("letter").await.is_ok()).await;
}
