//! Holders that are off, full, new, replaced or without their disk.

use std::fs;

use crate::harness::*;

#[test]
fn with_every_holder_off_the_folder_works_and_catches_up_unasked() {
    let scratch = Scratch::new();
    let (owner, mut holders) =
        scratch.circle(6, &[FOUR_OF_SIX, &[("snapshot.quiet", "100ms"), ("cache.limit", "2MiB")]].concat());
    holders.iter_mut().for_each(Device::stop);
    owner.await_online(1);
    for number in 0..6 {
        owner.write(&format!("file{number}"), noise(number, MIB));
    }
    assert!(rustix::fs::statvfs(&owner.mount).unwrap().f_bavail > 0);
    owner.run(&["sync"]).expect(1).says("0 of 6 are online");
    assert_eq!((&owner.status()["state"], owner.number("/pending_bytes")), (&"pending".into(), 6 * MIB));

    holders.iter_mut().for_each(Device::start);
    owner.await_state("safe");
    let restored = scratch.restored("heir", &owner, &holders[0]);
    assert!((0..6).all(|number| fs::read(restored.join(format!("file{number}"))).unwrap() == noise(number, MIB)));
}

#[test]
fn with_one_of_six_off_sync_exits_3_and_nothing_is_evicted_until_it_returns() {
    let scratch = Scratch::new();
    let (owner, mut holders) = scratch.circle(6, FOUR_OF_SIX);
    holders[0].stop();
    owner.write("file", noise(1, 2 * MIB));
    owner.run(&["sync"]).expect(3);
    assert_eq!((&owner.status()["state"], owner.number("/survives")), (&"degraded".into(), 1));
    owner.run(&["evict", "file"]).expect(0).says("Evicted 0 B").says("not safe");
    holders[0].start();
    owner.await_state("safe");
    assert_eq!(owner.number("/survives"), 2);

    let repaired = owner.number("/traffic/repair_sent");
    for _ in 0..10 {
        holders[0].stop();
        owner.await_online(6);
        holders[0].start();
        owner.await_online(7);
    }
    owner.sync();
    assert_eq!(owner.number("/traffic/repair_sent"), repaired, "a holder that comes and goes costs nothing");
}

#[test]
fn redundancy_grows_with_the_circle() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(0, &[]);
    owner.write("file", noise(2, MIB));
    owner.run(&["sync"]).expect(1).says("no other machine");
    for (number, survives) in [(1, 0), (2, 1), (3, 2)] {
        holders.push(scratch.holder(&format!("holder{number}"), &owner));
        owner.sync();
        assert_eq!((&owner.status()["state"], owner.number("/survives")), (&"safe".into(), survives));
    }
    holders[..2].iter_mut().for_each(Device::destroy);
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[2]));
}

#[test]
fn when_the_only_holder_loses_its_disk_everything_is_uploaded_again() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(1, &[]);
    owner.write("a/b/file", noise(3, 3 * MIB));
    owner.sync();
    owner.write("a/other", "x");
    owner.sync();
    holders[0].destroy();
    let mut new = scratch.device("new-disk");
    Outcome::of(new.recover_command(&owner.listen).args(["--replaces", "holder1", "--kit", text(&holders[0].kit)]))
        .expect(0);
    new.start();
    owner.await_state("at-risk");
    new.set("store.offer", "1GB");
    owner.await_state("safe");
    // The first snapshot's own directory listings were only on the lost disk.
    owner.await_warning("older snapshots");
    let verdict = owner.run(&["verify", "--full"]).expect(3).says("1 older snapshot cannot");
    verdict.says(&format!("incomplete: snapshot {}", owner.snapshots()[0]));
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &new));
}

#[test]
fn content_that_is_nowhere_any_more_is_never_called_safe() {
    let scratch = Scratch::new();
    let (owner, mut holders) = scratch.circle(1, &[]);
    owner.write("evicted", noise(4, MIB));
    owner.write("local", noise(5, MIB));
    owner.sync();
    owner.ok(&["evict", "evicted"]);
    holders[0].stop();
    wipe(&holders[0].home.join("store"));
    holders[0].start();
    owner.run(&["sync"]).expect(1).says("1 file");
    assert_eq!(owner.status()["state"], "at-risk");
    assert!(!owner.run(&["verify"]).expect(1).says("affected: evicted").stdout.contains("affected: local"));
    assert_eq!(fs::read(owner.at("evicted")).unwrap_err().raw_os_error(), Some(libc::EIO));
    fs::remove_file(owner.at("evicted")).unwrap();
    owner.sync();
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}

#[test]
fn a_holder_that_stays_away_is_replaced() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(3, &[("redundancy.needed", "1"), ("redundancy.total", "2")]);
    owner.write("file", noise(6, MIB));
    owner.sync();
    holders.sort_by_key(|holder| holder.number("/stored_bytes"));
    holders[2].destroy();
    owner.set("repair.typical_downtime", "200ms");
    wait_for("the holder to count as gone", || {
        owner.json(&["peers"]).as_array().unwrap().iter().any(|peer| peer["gone_probability"].as_f64() > Some(0.5))
    });
    owner.await_state("safe");
    holders[1].destroy();
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}

#[test]
fn a_holder_keeps_within_its_offer_and_the_owner_is_told() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[]);
    holders[0].set("store.offer", "20MiB");
    owner.write("file", noise(7, 40 * MIB));
    owner.run(&["sync", "--timeout", "5s"]).expect(1);
    owner.await_warning("full or cannot store: holder1");
    let used: u64 = holders[0].fragments().iter().map(|path| fs::metadata(path).unwrap().len()).sum();
    assert!((1..=20 * MIB as u64).contains(&used), "it holds {used} bytes");
    holders[0].set("store.offer", "1GB");
    owner.sync();
    assert!(holders[0].number("/stored_bytes") < 41 * MIB, "what was placed before is not sent again");
}

#[test]
fn one_more_holder_than_fragments_fills_them_all_about_evenly() {
    let scratch = Scratch::new().only_on_request();
    let (owner, holders) = scratch.circle(4, &[("redundancy.needed", "2"), ("redundancy.total", "3")]);
    for number in 0..40 {
        owner.write("file", noise(number, 1000));
        owner.sync();
    }
    // Each has three quarters of 120 packs, give or take five.
    let counts: Vec<_> = holders.iter().map(|holder| holder.fragments().len()).collect();
    assert!(counts.iter().sum::<usize>() == 360 && counts.iter().all(|count| (60..=115).contains(count)), "{counts:?}");
}

#[test]
fn a_store_whose_disk_is_not_mounted_is_refused_and_loses_nothing() {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "disk", 512);
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    holders[0].stop();
    holders[0].set("store.path", text(&disk.path.join("store")));
    holders[0].start();
    owner.write("first", noise(8, MIB));
    owner.sync();
    holders[0].stop();
    disk.unmount();
    holders[0].start();
    holders[0].await_warning("If its disk is not mounted");
    owner.write("second", noise(9, MIB));
    owner.run(&["sync", "--timeout", "2s"]).expect(1);
    owner.await_warning("the store of holder1 is not available");
    assert_eq!(sh(&disk.path, "ls -A"), "");
    holders[0].stop();
    owner.restart();
    assert_eq!(owner.status()["state"], "at-risk", "a restart must not forget it");
    holders[0].start();
    disk.mount();
    owner.sync();
    assert!(holders[0].number("/stored_bytes") < 3 * MIB, "the first file was uploaded again");
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}

#[test]
fn a_store_that_outlives_its_machine_is_adopted() {
    let scratch = Scratch::new();
    let (owner, mut holders) = scratch.circle(1, &[]);
    owner.write("file", noise(10, MIB));
    owner.sync();
    owner.ok(&["evict", "file"]);
    holders[0].stop();
    let mut new = scratch.device("new");
    let store = holders[0].home.join("store");
    let options = ["--replaces", "holder1", "--store", text(&store), "--kit", text(&holders[0].kit)];
    Outcome::of(new.recover_command(&owner.listen).args(options)).expect(0);
    new.set("store.offer", "1GB");
    new.start();
    owner.await_state("safe");
    assert!(owner.read("file") == noise(10, MIB));
}

#[test]
fn two_machines_of_one_owner_hold_for_each_other() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[]);
    let mut server = scratch.recover("server", &owner, &owner);
    server.set("store.offer", "1GB");
    server.start();
    owner.await_online(2);
    owner.write("file", noise(11, MIB));
    owner.sync();
    owner.destroy();
    server.ok(&["restore", "--to", text(&scratch.path("restored"))]);
    assert!(fs::read(scratch.path("restored/file")).unwrap() == noise(11, MIB));
}

#[test]
fn a_file_that_was_ignored_while_its_backup_was_lost_is_uploaded_again() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[]);
    for (name, seed) in ["by-rule", "by-name"].iter().zip(12..) {
        owner.write(name, noise(seed, MIB));
    }
    owner.sync();
    owner.write(".kithignore", "by-*\n.*\n");
    owner.sync();
    wipe(&holders[0].home.join("store"));
    owner.sync();
    fs::rename(owner.at("by-name"), owner.at("renamed")).unwrap();
    owner.sync();
    sh(&owner.mount, "echo '!by-rule' >> .kithignore");
    owner.sync();
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}
