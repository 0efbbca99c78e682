//! The holders have lost more than the redundancy covers. What is left must stay, and the loss must be told.

use std::fs;
use std::time::Duration;

use tokio::time::sleep;

use super::machine::{Lan, Machine, files, path, until};
use crate::cluster::membership::IfNeeded;
use crate::control::requests;
use crate::folder::sources::Repeat;
use crate::folder::sources::import::Import;
use crate::format::chunker::noise;
use crate::policy::verdict::State;
use crate::repository::check::Depth;
use crate::volume::attributes::Change;
use crate::volume::inode::Ino;

/// Returns a laptop that is off, and a desktop that has never seen what the laptop has in `photos`.
async fn lose_the_list_of_photos(lan: &Lan) -> (Machine, Machine, Vec<Machine>) {
    let (mut laptop, mut friends) = lan.circle(1, "").await;
    laptop.write("photos/first", b"1").await;
    laptop.back_up().await;
    let with_the_list = friends[0].fragment_files();
    laptop.write("letter", b"dear").await;
    laptop.back_up().await;
    laptop.stop().await;

    let mut desktop = lan.machine(0, "desktop", "");
    desktop.recover(&friends[0], None).await;
    friends[0].lose_fragments(&with_the_list).await;
    desktop.start().await;
    until_a_file_is_said_to_be_missing(&desktop).await;
    (laptop, desktop, friends)
}

/// Afterwards the owner is off, and no index lists what it had only on holders.
async fn begin_the_backup_anew(owner: &mut Machine, friends: &mut [Machine]) {
    owner.stop().await;
    owner.lose_all_but_the_folder();
    for friend in &mut *friends {
        friend.stop().await;
        friend.lose_all_but_the_folder();
    }
    for friend in friends {
        friend.start().await;
    }
    owner.start().await;
    owner.write("scan", &noise(2, 100_000)).await;
    until("the scan is backed up", async || owner.status().await.pending_bytes == 0).await;
    owner.sync().await;
    owner.stop().await;
}

async fn until_a_file_is_said_to_be_missing(machine: &Machine) {
    let is_told = async || machine.status().await.summary.contains("neither here nor on holders");
    until("the loss is told", is_told).await;
    assert_eq!(machine.status().await.state, State::AtRisk);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn giving_up_a_lost_directory_deletes_no_last_copy_elsewhere() {
    let (mut laptop, mut desktop, _friends) = lose_the_list_of_photos(&Lan::new()).await;
    desktop.remove_directory("photos").await.unwrap();
    desktop.write("of the desktop", b"2").await;
    desktop.back_up().await;
    desktop.stop().await;

    laptop.start().await;
    until("the laptop has merged", async || laptop.read("of the desktop").await.is_ok()).await;
    laptop.back_up().await;
    assert_eq!(laptop.restore_newest().await["photos/first"], b"1");
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn giving_up_a_lost_file_deletes_no_last_copy_elsewhere() {
    let lan = Lan::new();
    let (mut laptop, mut friends) = lan.circle(1, "").await;
    let photo = noise(1, 500_000);
    laptop.write("photo", &photo).await;
    laptop.back_up().await;
    laptop.write("letter", b"dear").await;
    laptop.back_up().await;
    laptop.stop().await;
    let mut with_the_photo = friends[0].fragment_files();
    with_the_photo.retain(|file| fs::metadata(file).unwrap().len() > 100_000);
    friends[0].lose_fragments(&with_the_photo).await;

    let mut desktop = lan.machine(0, "desktop", "");
    desktop.recover(&friends[0], None).await;
    desktop.start().await;
    until_a_file_is_said_to_be_missing(&desktop).await;
    desktop.delete("photo").await;
    desktop.delete("letter").await;
    desktop.back_up().await;
    desktop.stop().await;

    laptop.start().await;
    until("the laptop has merged", async || laptop.read("letter").await.is_err()).await;
    laptop.back_up().await;
    assert!(laptop.restore_newest().await == files([("photo", &photo)]));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn two_machines_agree_on_the_attributes_of_a_lost_directory() {
    let lan = Lan::new();
    let (_laptop, desktop, friends) = lose_the_list_of_photos(&lan).await;
    desktop.sync().await;
    let mut new = lan.machine(0, "new", "");
    new.recover(&friends[0], None).await;
    new.start().await;
    until_a_file_is_said_to_be_missing(&new).await;

    let photos = async |machine: &Machine| machine.device().folder.loader.find(&path("photos")).await.unwrap();
    let private = Change { permissions: Some(0o710), ..Change::default() };
    desktop.device().folder.volume.change(photos(&desktop).await, private).unwrap();
    let permissions = async || new.device().folder.volume.inode(photos(&new).await).unwrap().attributes.permissions;
    until("it has arrived", async || permissions().await == 0o710).await;
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_folder_that_was_written_to_while_it_was_rebuilt_deletes_nothing() {
    let (mut laptop, mut friends) = Lan::new().circle(1, "").await;
    laptop.write("photo", b"1").await;
    laptop.back_up().await;
    laptop.stop().await;
    friends[0].stop().await;
    laptop.lose_all_but_the_folder();
    laptop.lose(crate::volume::DATABASE);
    laptop.start().await;
    laptop.write("letter", b"dear").await;
    laptop.stop().await;
    laptop.lose_all_but_the_folder();

    friends[0].start().await;
    laptop.start().await;
    laptop.back_up().await;
    assert_eq!(laptop.restore_newest().await, files([("letter", b"dear"), ("photo", b"1")]));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_recovered_machine_notices_a_directory_that_no_index_lists() {
    let lan = Lan::new();
    let (_laptop, mut desktop, mut friends) = lose_the_list_of_photos(&lan).await;
    desktop.ask(requests::Remove { name: "laptop".into(), if_needed: IfNeeded::Force }).await;
    begin_the_backup_anew(&mut desktop, &mut friends).await;

    let mut new = lan.machine(0, "new", "");
    new.recover(&friends[0], Some("desktop")).await;
    new.start().await;
    until_a_file_is_said_to_be_missing(&new).await;
    assert_eq!(new.ask(requests::Verify { depth: Depth::Sample }).await.lost_paths, ["photos"]);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_file_that_no_index_lists_is_noticed_although_a_friend_was_off_at_first() {
    let lan = Lan::new();
    let (mut laptop, mut friends) = lan.circle(2, "").await;
    laptop.write("photo", &noise(1, 500_000)).await;
    laptop.back_up().await;
    laptop.ask(requests::Evict { path: path("") }).await;
    begin_the_backup_anew(&mut laptop, &mut friends).await;
    friends[1].stop().await;
    let mut with_the_scan = friends[0].fragment_files();
    with_the_scan.retain(|file| fs::metadata(file).unwrap().len() > 100_000);
    friends[0].lose_fragments(&with_the_scan).await;

    let mut new = lan.machine(0, "new", "cache.limit = \"1kB\"");
    new.recover(&friends[0], Some("laptop")).await;
    new.start().await;
    sleep(Duration::from_secs(10)).await;
    friends[1].start().await;
    until_a_file_is_said_to_be_missing(&new).await;
    assert_eq!(new.ask(requests::Verify { depth: Depth::Sample }).await.lost_paths, ["photo"]);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_kept_import_waits_for_a_folder_that_is_being_rebuilt() {
    let (mut laptop, mut friends) = Lan::new().circle(1, "").await;
    let source = tempfile::TempDir::new().unwrap();
    fs::write(source.path().join("letter"), "old").unwrap();
    let source_path = source.path().as_os_str().as_encoded_bytes().to_vec().into();
    let import = Import { source: source_path, destination: path("in"), deletes: false, excludes: Vec::new() };
    laptop.ask(requests::Import { import, repeat: Repeat::Kept }).await;
    laptop.back_up().await;
    laptop.stop().await;
    friends[0].stop().await;
    laptop.lose_all_but_the_folder();
    laptop.lose(crate::volume::DATABASE);
    fs::write(source.path().join("letter"), "newer").unwrap();

    laptop.start().await;
    sleep(Duration::from_secs(600)).await;
    assert!(laptop.device().folder.checkout.would_look_empty().unwrap());
    friends[0].start().await;
    until("it is imported", async || laptop.read("in/letter").await.is_ok_and(|bytes| bytes == b"newer")).await;
    laptop.back_up().await;
    assert_eq!(laptop.restore_newest().await.len(), 1);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_dead_machines_last_snapshot_is_merged_although_no_index_lists_its_trees() {
    let lan = Lan::new();
    let (mut laptop, mut friends) = lan.circle(1, "").await;
    laptop.write("letter", b"dear").await;
    laptop.back_up().await;
    let mut desktop = lan.machine(0, "desktop", "");
    desktop.recover(&friends[0], None).await;
    desktop.start().await;
    desktop.stop().await;

    laptop.write("photo", b"1").await;
    laptop.back_up().await;
    let index_pack = format!("{:#}", laptop.parts().repository.history.tip_indexes().unwrap()[0].pack.id);
    let private = Change { permissions: Some(0o710), ..Change::default() };
    laptop.device().folder.volume.change(Ino::ROOT, private).unwrap();
    laptop.back_up().await;
    laptop.stop().await;
    let mut with_the_index = friends[0].fragment_files();
    with_the_index.retain(|file| file.to_string_lossy().contains(&index_pack[2..]));
    assert_eq!(with_the_index.len(), 1);
    friends[0].lose_fragments(&with_the_index).await;

    desktop.start().await;
    until("it is merged", async || desktop.read("photo").await.is_ok()).await;
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_blank_folder_merges_two_snapshots_whose_base_is_lost_with_an_index_file() {
    let lan = Lan::new();
    let (mut laptop, mut friends) = lan.circle(2, "").await;
    laptop.write("shared", b"0").await;
    laptop.back_up().await;
    let with_an_index: Vec<_> = friends.iter().map(Machine::fragment_files).collect();
    laptop.delete("shared").await;
    laptop.write("base", b"1").await;
    laptop.back_up().await;
    let (_, base) = laptop.ask(requests::Newest {}).await.snapshot.unwrap();
    let places = laptop.parts().repository.index.locate(base.root.directory().unwrap().page.unwrap()).unwrap();
    let tree_pack = format!("{:#}", places[0].0.pack.id);
    let mut desktop = lan.machine(0, "desktop", "");
    desktop.recover(&friends[0], None).await;
    laptop.stop().await;
    for friend in &mut friends {
        friend.stop().await;
    }

    // Each machine publishes to a friend of its own, so neither merges.
    let writers = [(&mut laptop, "of the laptop"), (&mut desktop, "of the desktop")];
    for ((machine, name), friend) in writers.into_iter().zip(&mut friends) {
        friend.start().await;
        machine.start().await;
        machine.write(name, name.as_bytes()).await;
        until("it is published", async || !machine.device().folder.volume.totals().is_pending()).await;
        machine.stop().await;
        friend.stop().await;
    }
    for (friend, mut lost) in friends.iter_mut().zip(with_an_index) {
        lost.extend(friend.fragment_files().into_iter().filter(|file| file.to_string_lossy().contains(&tree_pack)));
        lost.iter().for_each(|file| fs::remove_file(file).unwrap());
    }
    // Both friends learn of both heads, so that the laptop hears of the two at once.
    for friend in &mut friends {
        friend.start().await;
    }
    let knows_both = |friend: &Machine| friend.parts().base.heads.tip_ids(laptop.keys.owner).unwrap().len() == 2;
    until("they have", async || friends.iter().all(knows_both)).await;
    for friend in &mut friends {
        friend.stop().await;
    }
    laptop.lose_all_but_the_folder();
    laptop.lose(crate::volume::DATABASE);

    // With a friend online, the folder would begin as one of the two, and not be blank.
    laptop.start().await;
    for friend in &mut friends {
        friend.start().await;
    }
    for name in ["of the laptop", "of the desktop"] {
        until("both are merged", async || laptop.read(name).await.is_ok()).await;
    }
}
