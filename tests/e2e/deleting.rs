//! Retention, pruning and the grace.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;
use crate::repair::{BRISK, TWO_OF_FOUR, indexes};

const KEEP_NONE: [&str; 5] = ["all", "hourly", "daily", "weekly", "monthly"];

pub fn keep_only_the_newest(device: &Device) {
    for key in &KEEP_NONE {
        device.set(&format!("retention.{key}"), "0");
    }
}

pub fn released(device: &Device) -> Vec<String> {
    let rows = device.json(&["snapshots", "--released"]);
    rows.as_array()
        .unwrap()
        .iter()
        .filter(|row| row["released"] == true)
        .map(|row| row["id"].as_str().unwrap().into())
        .collect()
}

#[test]
fn ransomware_on_the_owners_machine_cannot_shorten_the_grace() {
    let scratch = Scratch::with(BRISK).only_on_request();
    let (mut owner, holders) = scratch.circle(2, &[]);
    for number in 0..3 {
        owner.write(&format!("photos/{number}"), noise(number, 2 * MIB));
    }
    owner.sync();
    let good = owner.snapshots().remove(0);
    let before = describe(&owner.mount, Times::Included);
    for number in 0..3 {
        owner.write(&format!("photos/{number}"), "pay");
    }
    owner.sync();
    owner.set("store.grace", "0");
    // The daily prune, which the shift makes due, waits for a heartbeat.
    owner.set("cluster.heartbeat", "1h");
    owner.shift_clock(Some("+20y"));
    let all = owner.snapshots();
    owner.run(&["forget", &all[1]]).expect(1).says("is the newest");
    owner.run(&["forget", "--dry-run", &all[0]]).expect(0).says("Would forget 1 snapshot");
    assert_eq!(owner.snapshots(), all);
    owner.run(&["forget", &all[0], &all[1]]).expect(0).says("Forgot 1 snapshot");
    owner.run(&["prune"]).expect(0).says("6.3 MB less");
    owner.run(&["prune"]).expect(0).says("nothing to prune");
    assert_eq!(sh(&owner.mount, "ls .snapshots | wc -l"), "2\n");

    // The first holder's own short grace shows that the release did arrive, and that time has passed.
    holders[0].set("store.grace", "1s");
    wait_for("one holder's grace to end", || holders[0].number("/stored_bytes") < MIB);
    owner.destroy();
    let heir = scratch.recover("heir", &owner, &holders[0]);
    let target = scratch.path("restored");
    assert_eq!((heir.snapshots(), released(&heir)), (all[1..].to_vec(), vec![good.clone()]));
    heir.ok(&["restore", "--snapshot", &good, "--to", text(&target)]);
    assert_eq!(describe(&target, Times::Included), before);

    let heir = heir.started();
    heir.run(&["unforget", &good]).expect(0).says("Brought back 1 snapshot");
    keep_only_the_newest(&heir);
    holders[1].set("store.grace", "1s");
    heir.ok(&["prune"]);
    heir.sync();
    assert!(holders[0].number("/stored_bytes") > 6 * MIB, "the revived packs were not repaired");
    assert_eq!(scratch.recover("next", &owner, &holders[0]).snapshots(), all);
    heir.ok(&["verify", "--full"]);
}

#[test]
fn the_space_of_deleted_data_returns_even_on_a_holder_that_was_away() {
    let scratch = Scratch::with(&[SHORT_GRACE, BRISK].concat()).only_on_request();
    let (owner, mut holders) = scratch.circle(5, TWO_OF_FOUR);
    for number in 0..200 {
        owner.write(&format!("d{}/{number}", number % 7), noise(number, 400_000));
    }
    owner.sync();
    let old: BTreeSet<_> = indexes(&holders, "").into_keys().collect();
    sh(&owner.mount, "rm d*/*[1-9]");
    owner.sync();
    holders[4].stop();
    keep_only_the_newest(&owner);
    let before = (owner.snapshots(), indexes(&holders, ""));
    owner.run(&["prune", "--dry-run"]).expect(0).says(&before.0[0]).says("Would forget 1 snapshot");
    assert_eq!(owner.snapshots(), before.0);
    owner.run(&["prune"]).expect(0).says("Forgot 1 snapshot");
    let needed = 20 * 400_000 * 2;
    wait_for("the grace to end", || stored_bytes(&holders[..4]) < needed * 13 / 10);
    holders[4].start();
    wait_for("every old pack to end", || indexes(&holders, "").keys().all(|pack| !old.contains(pack)));
    eprintln!("the holders keep {:.3} times what is needed", stored_bytes(&holders) as f64 / needed as f64);
    assert!(stored_bytes(&holders) < needed * 13 / 10);
    owner.await_online(6);
    owner.sync();
    assert_eq!(released(&owner), [""; 0]);
    owner.run(&["unforget", &before.0[0]]).expect(1).says("no snapshot has the id");
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[4]));
}

#[test]
fn many_small_snapshots_leave_few_packs_and_the_daily_run_thins_them() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut owner, holders) = scratch.circle(1, &[]);
    for number in 0..30 {
        owner.write(&format!("d/{number}"), noise(number, 1000));
        owner.sync();
    }
    assert!(holders[0].fragments().len() >= 90);
    owner.run(&["prune"]).expect(0).says("Forgot 0 snapshots");
    wait_for("the small packs to end", || holders[0].fragments().len() == 3);
    let heir = scratch.recover("heir", &owner, &holders[0]);
    heir.ok(&["restore", "--snapshot", &heir.snapshots()[4], "--to", text(&scratch.path("fifth"))]);
    assert_eq!((heir.snapshots().len(), files_below(&scratch.path("fifth")).len()), (30, 5));

    owner.shift_clock(Some("+20y"));
    owner.write("future", "x");
    owner.sync();
    owner.ok(&["prune"]);
    assert_eq!(owner.snapshots().len(), 31, "a wrong clock cost history");
    owner.shift_clock(None);
    owner.ok(&["forget", &owner.snapshots()[0]]);
    owner.write("now", "x");
    owner.sync();
    owner.ok(&["forget", &owner.snapshots()[29]]);
    owner.shift_clock(Some("+3d"));
    wait_for("the daily prune", || owner.snapshots().len() <= 2);
    assert_same(&owner.mount, &scratch.restored("next", &owner, &holders[0]));
}

#[test]
fn killing_any_party_during_a_prune_loses_nothing() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (owner, holders) = scratch.circle(4, TWO_OF_FOUR);
    keep_only_the_newest(&owner);
    let mut all: Vec<_> = [owner].into_iter().chain(holders).collect();
    let mut rng = StdRng::seed_from_u64(1);
    let mut longest = Duration::from_secs(600);
    for round in 0..scale("KITHFS_TEST_PRUNE_CRASHES", 12) {
        for number in 0..12 {
            all[0].write(&format!("{round}/{number}"), noise(round * 12 + number, 300_000));
        }
        all[0].write("again", noise(1000, MIB));
        all[0].sync();
        sh(&all[0].mount, &format!("rm again {round}/[1-9]"));
        all[0].sync();
        all[0].ok(&["evict", "."]);
        let started = Instant::now();
        let mut prune = all[0].command(&["prune"]);
        let mut prune = Background(prune.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        // The same bytes as those that are being released.
        all[0].write("again", noise(1000, MIB));
        fs::File::open(all[0].at("again")).unwrap().sync_all().unwrap();
        let moment = if round == 0 { longest } else { longest.mul_f64(rng.random()) };
        wait_for("the moment of the crash", || started.elapsed() >= moment || prune.0.try_wait().unwrap().is_some());
        if round == 0 {
            longest = started.elapsed();
        }
        let victim = &mut all[if round % 3 == 2 { rng.random_range(1..5) } else { 0 }];
        victim.kill();
        victim.start();
        prune.0.wait().unwrap();
        all[0].sync();
        all[0].ok(&["verify"]);
    }
    all[0].ok(&["prune"]);
    let live: u64 = files_below(&all[0].mount).iter().map(|path| path.metadata().unwrap().len()).sum();
    wait_for("all that is left over to end", || stored_bytes(&all[1..]) < live as usize * 2 * 13 / 10);
    let restored = scratch.restored("heir", &all[0], &all[1]);
    assert_same(&all[0].mount, &restored);
    assert!(fs::read(restored.join("again")).unwrap() == noise(1000, MIB));
    assert!(fs::read(restored.join("0/0")).unwrap() == noise(0, 300_000));
}

#[test]
fn a_laptop_that_outstays_the_grace_keeps_its_edit_of_an_evicted_file_that_was_deleted() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut desk, mut holders) = scratch.circle(2, &[]);
    let mut expected = noise(1, 8 * MIB);
    desk.write("video", &expected);
    desk.sync();
    let mut laptop = scratch.sibling("laptop", &desk, &holders[0]);
    laptop.set("cache.limit", "0");
    laptop.sync();
    laptop.ok(&["evict", "video"]);
    desk.sync();
    for device in holders.iter_mut().chain([&mut desk]) {
        device.stop();
    }
    fs::File::options().write(true).open(laptop.at("video")).unwrap().write_all_at(b"edit", 5 * MIB as u64).unwrap();
    expected[5 * MIB..][..4].copy_from_slice(b"edit");
    laptop.stop();

    holders.iter_mut().chain([&mut desk]).for_each(Device::start);
    desk.write("other", noise(2, 20 * MIB));
    desk.sync();
    sh(&desk.mount, "rm video other");
    desk.sync();
    keep_only_the_newest(&desk);
    desk.run(&["prune"]).expect(0).says("the snapshot that laptop last saw stays");
    wait_for("the grace to end", || stored_bytes(&holders) < 18 * MIB);
    laptop.start();
    converge(&[&laptop, &desk]);
    desk.ok(&["prune"]);
    assert!(fs::read(scratch.restored("heir", &desk, &holders[0]).join("video")).unwrap() == expected);
}

#[test]
fn a_device_that_hears_too_few_holders_releases_nothing() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (owner, mut holders) = scratch.circle(2, &[]);
    owner.write("old", noise(1, 5 * MIB));
    owner.sync();
    sh(&owner.mount, "rm old && touch kept");
    owner.sync();
    keep_only_the_newest(&owner);
    let snapshots = owner.snapshots();
    owner.run(&["prune", "--dry-run"]).expect(0).says("Would forget 1 snapshot").says("5.2 MB less");

    holders[0].stop();
    owner.await_online(2);
    owner.run(&["prune"]).expect(1).says("more than half of the 2 holders must be online");
    assert_eq!(owner.snapshots(), snapshots);
    assert_eq!(released(&owner), [""; 0]);
    // The holder would end a release within its grace and a heartbeat, which are a second each.
    std::thread::sleep(Duration::from_secs(3));
    assert!(holders[1].number("/stored_bytes") > 5 * MIB);

    // The same prune releases all of it once the holder is back, so only the quorum stood in its way.
    holders[0].start();
    owner.await_online(3);
    owner.run(&["prune"]).expect(0).says("Forgot 1 snapshot").says("5.2 MB less");
    wait_for("the grace to end", || stored_bytes(&holders) < MIB);
}

#[test]
fn a_snapshot_that_crossed_a_prune_takes_back_the_packs_that_it_needs() {
    let scratch = Scratch::with(&[("cluster.heartbeat", "1s"), ("redundancy.needed", "1"), ("redundancy.total", "3")])
        .only_on_request();
    let (mut desk, mut holders) = scratch.circle(3, &[("store.offer", "0")]);
    desk.write("old", noise(1, 5 * MIB));
    desk.sync();
    let mut laptop = scratch.sibling("laptop", &desk, &holders[0]);
    sh(&desk.mount, "rm old && touch kept");
    converge(&[&desk, &laptop]);
    keep_only_the_newest(&desk);
    wait_for("the laptop to let go", || desk.run(&["prune", "--dry-run"]).stdout.contains("5.2 MB less"));
    laptop.stop();
    holders[0].stop();
    desk.run(&["prune"]).expect(0).says("5.2 MB less");
    holders[1..].iter_mut().chain([&mut desk]).for_each(Device::stop);
    [&mut holders[0], &mut laptop].into_iter().for_each(Device::start);
    laptop.write("again", noise(1, 5 * MIB));
    laptop.run(&["sync"]).expect(3);
    assert!(laptop.number("/traffic/backup_sent") < MIB);
    laptop.run(&["evict", "again"]).expect(0).says("Evicted 0 B");
    laptop.destroy();

    holders[1..].iter_mut().chain([&mut desk]).for_each(Device::start);
    wait_for("the merge", || desk.at("again").exists());
    desk.ok(&["remove", "laptop"]);
    desk.await_online(4);
    desk.sync();
    let before = stored_bytes(&holders);
    for holder in &holders {
        holder.set("store.grace", "0");
    }
    wait_for("the release to end", || holders.iter().all(|holder| holder.number("/stored_bytes") < before / 3));
    assert!(fs::read(scratch.restored("heir", &desk, &holders[0]).join("again")).unwrap() == noise(1, 5 * MIB));
}

#[test]
fn a_circle_that_is_full_can_be_pruned() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (owner, holders) = scratch.circle(1, &[]);
    owner.write("old", noise(1, 5 * MIB));
    owner.sync();
    sh(&owner.mount, "rm old");
    owner.sync();
    holders[0].set("store.offer", &stored_bytes(&holders).to_string());
    owner.write("new", noise(2, 2 * MIB));
    owner.await_refusal("out of room");
    keep_only_the_newest(&owner);
    owner.run(&["prune"]).expect(0).says("Forgot 1 snapshot");
    wait_for("room", || stored_bytes(&holders) < 3 * MIB);
    owner.sync();
}
