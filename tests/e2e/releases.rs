//! The present build beside the released one, which `scripts/build-released` builds from the history.

use std::fs;

use crate::deleting::keep_only_the_newest;
use crate::harness::*;

const THIS_VERSION: &str = env!("CARGO_PKG_VERSION");

fn old_holder(scratch: &Scratch, name: &str, inviter: &Device) -> Device {
    scratch.device(name).released().joined(inviter)
}

/// No log may have a word of a request that was not understood, or of a member that was refused.
fn assert_in_touch(devices: &[&Device]) {
    for device in devices {
        device.await_online(devices.len());
        assert!(!device.status()["warnings"].to_string().contains("will not talk"), "{}", device.status());
    }
}

#[test]
fn old_holders_keep_repair_and_prune_a_new_owners_backup() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut owner, _) = scratch.circle(0, &[]);
    let mut holders = ["ann", "ben"].map(|name| old_holder(&scratch, name, &owner));
    let cat = scratch.holder("cat", &holders[0]);
    assert_in_touch(&[&owner, &holders[0], &holders[1], &cat]);
    owner.write("kept", noise(1, MIB));
    owner.write("deleted", noise(2, 5 * MIB));
    owner.sync();
    owner.run(&["evict", "kept"]).expect(0).says("Evicted 1.0 MB");

    assert_eq!([&owner.peer(&holders[0])["version"], &owner.peer(&cat)["version"]], ["0.1.0", THIS_VERSION]);
    owner.run(&["peers"]).says("VERSION").says("0.1.0");
    owner.run(&["status"]).says("ann runs kithfs 0.1.0, and must upgrade to keep your list of snapshots");
    assert_eq!(owner.status()["upgrades"].as_array().unwrap().len(), 2);

    fs::remove_file(owner.at("deleted")).unwrap();
    owner.sync();
    keep_only_the_newest(&owner);
    owner.run(&["prune"]).expect(0).says("Forgot 1 snapshot");
    wait_for("the old holders to end the release", || stored_bytes(&holders) < 3 * MIB);

    // What the new owner wrote is read by both releases, from an old holder alone.
    owner.destroy();
    drop(cat);
    holders[1].destroy();
    for heir in [scratch.device("new-heir"), scratch.device("old-heir").released()] {
        let target = scratch.path(&format!("{}-restored", heir.name));
        heir.try_recover(&owner.kit, &holders[0].listen).expect(0);
        heir.ok(&["restore", "--to", text(&target)]);
        assert!(fs::read(target.join("kept")).unwrap() == noise(1, MIB));
    }
}

#[test]
fn new_holders_keep_an_old_owners_backup_even_when_they_lose_their_database() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut owner, mut holders) = scratch.circle_around(scratch.device("owner").released(), 2, &[]);
    assert_in_touch(&[&owner, &holders[0], &holders[1]]);
    owner.write("deleted", noise(1, 5 * MIB));
    owner.sync();
    sh(&owner.mount, "rm deleted && echo precious > kept");
    owner.sync();
    keep_only_the_newest(&owner);
    owner.ok(&["prune"]);
    wait_for("the new holders to end the release", || stored_bytes(&holders) < MIB);
    owner.ok(&["verify", "--full"]);
    holders[0].run(&["status"]).says("owner runs kithfs 0.1.0");

    owner.destroy();
    holders[1].destroy();
    holders[0].stop();
    holders[0].damage_database("state.redb");
    holders[0].start();
    let heir = scratch.device("heir").released();
    heir.try_recover(&owner.kit, &holders[0].listen).expect(0);
    assert_eq!(heir.started().read("kept"), b"precious\n");
}

#[test]
fn an_old_and_a_new_device_of_one_owner_merge_and_prune_for_each_other() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (old, holders) = scratch.circle_around(scratch.device("old").released(), 1, &[]);
    old.write("shared", noise(1, MIB));
    old.sync();
    let new = scratch.sibling("new", &old, &holders[0]);
    for (round, (writer, pruner)) in [(&old, &new), (&new, &old)].into_iter().enumerate() {
        writer.write(&format!("by-{}", writer.name), noise(10 + round as u64, MIB));
        pruner.write("both", format!("{round} {}", pruner.name));
        converge(&[writer, pruner]);
        keep_only_the_newest(pruner);
        pruner.ok(&["prune"]);
        converge(&[writer, pruner]);
    }
    assert_eq!(sh(&new.mount, "ls; cat both"), "both\nby-new\nby-old\nshared\n1 old");
    assert_same(&old.mount, &scratch.restored("heir", &old, &holders[0]));
}

#[test]
fn a_home_is_upgraded_in_place_with_pending_evicted_and_kept_content() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, _) = scratch.circle_around(scratch.device("owner").released(), 0, &[]);
    let mut holder = old_holder(&scratch, "holder", &owner);
    let source = scratch.directory("source");
    sh(&source, "echo same > same && echo before > changed");
    let import = ["import", text(&source), "--keep", "--exclude", "*.tmp"];
    wait_for("a repeat to read nothing", || owner.ok(&import).starts_with("Imported 0 files"));
    owner.write("evicted", noise(1, 2 * MIB));
    owner.write("pinned", noise(2, MIB));
    owner.ok(&["pin", "pinned"]);
    owner.sync();
    owner.ok(&["evict", "."]);
    owner.write("pending", "in no snapshot");
    let snapshots = owner.snapshots();

    // The package is upgraded while the old daemon still runs.
    owner.upgrade();
    for command in [&["status"][..], &["sync"], &["snapshots"], &["restore", "--to", text(&scratch.path("out"))]] {
        owner.run(command).expect(1).says("restart it").says("systemctl --user restart kithfs");
    }
    owner.run(&["config", "set", "retention.daily", "31"]).expect(0).says("restart it");
    owner.run(&["doctor"]).says("restart it");

    holder.stop();
    owner.stop();
    sh(&source, "echo after > changed && echo x > left-out.tmp");
    owner.start();
    let status = owner.status();
    assert_eq!((&status["state"], &status["readable_now"]), (&"pending".into(), &false.into()), "{status}");
    assert!(owner.number("/confirmed_s") < 3600 && owner.number("/remote_only_bytes") >= 2 * MIB, "{status}");
    assert_eq!((owner.snapshots(), owner.read("pending")), (snapshots, b"in no snapshot".to_vec()));
    assert!(owner.read("pinned") == noise(2, MIB));
    wait_for("the kept import to go on", || {
        fs::read(owner.at("source/changed")).is_ok_and(|bytes| bytes == b"after\n")
    });

    holder.upgrade();
    holder.start();
    owner.sync();
    assert!(owner.number("/traffic/backup_sent") < MIB / 4, "something was uploaded again");
    assert_eq!(
        (&owner.status()["warnings"].to_string().contains("replaced"), &owner.status()["upgrades"]),
        (&false, &serde_json::json!([]))
    );
    assert!(owner.read("evicted") == noise(1, 2 * MIB) && !owner.at("source/left-out.tmp").exists());
    assert!([&owner, &holder].iter().all(|device| !device.home.join("state/damaged").exists()));
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holder));

    // Going back is refused by name, and harms nothing.
    owner.stop();
    let mut owner = owner.released();
    owner.run(&["daemon"]).expect(1).says("format version 2");
    owner.upgrade();
    owner.started().sync();
}

#[test]
fn an_old_copy_of_the_essentials_is_migrated_when_the_database_is_lost_as_well() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, _holders) = scratch.circle_around(scratch.device("owner").released(), 1, &[]);
    let source = scratch.directory("source");
    owner.ok(&["import", text(&source), "--keep"]);
    owner.sync();
    owner.stop();
    owner.damage_database("state.redb");
    owner.upgrade();
    fs::write(source.join("later"), "x").unwrap();
    owner.start();
    owner.sync();
    assert_eq!(
        (owner.status()["sources"][0]["path"].as_str(), owner.read("source/later")),
        (Some(text(&source)), b"x".to_vec())
    );
}

#[test]
fn snapshots_are_found_from_the_index_packs_when_an_old_holder_has_lost_its_heads() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut owner, _) = scratch.circle(0, &[]);
    let mut friend = old_holder(&scratch, "friend", &owner);
    for version in 0..3 {
        owner.write("photos", noise(version, 2 * MIB));
        owner.sync();
    }
    let snapshots = owner.snapshots();
    owner.destroy();
    friend.stop();
    friend.damage_database("state.redb");
    friend.start();

    let mut heir = scratch.device("heir");
    heir.try_replace(&owner, &friend).expect(0).says("has 1 file, 2.1 MB");
    heir.configure();
    heir.start();
    heir.write("note", "starting over");
    heir.sync();
    heir.ok(&["prune"]);
    assert_eq!(heir.snapshots()[..3], snapshots);
    heir.ok(&["verify", "--full"]);
    let restored = scratch.restored("next", &owner, &friend);
    assert!(fs::read(restored.join("photos")).unwrap() == noise(2, 2 * MIB) && restored.join("note").exists());
}

/// The dead owner, a friend who missed its last changes, and a stopped holder who has those but has lost its heads.
fn circle_with_a_headless_snapshot(scratch: &Scratch, last_changes: &str) -> (Device, Device, Device) {
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    let mut friend = holders.remove(0);
    let mut nas = old_holder(scratch, "nas", &owner);
    owner.write("first", "1");
    owner.sync();
    friend.stop();
    sh(&owner.mount, last_changes);
    owner.run(&["sync"]).expect(3);
    owner.destroy();
    nas.stop();
    nas.damage_database("state.redb");
    (owner, friend.started(), nas)
}

#[test]
fn a_recovery_finds_a_large_newer_snapshot_that_has_no_head_beside_an_older_one_that_has() {
    let scratch = Scratch::new().only_on_request();
    let (owner, friend, mut nas) =
        circle_with_a_headless_snapshot(&scratch, "for n in {1..3000}; do echo $n > $n; done");
    nas.start();
    scratch.device("heir").try_recover(&owner.kit, &friend.listen).expect(0).says("has 3,001 files");
}

#[test]
fn a_holder_that_returns_without_heads_brings_the_newer_snapshot_in_its_fragments() {
    let scratch = Scratch::new().only_on_request();
    let (owner, friend, mut nas) = circle_with_a_headless_snapshot(&scratch, "echo 2 > second");
    let mut heir = scratch.device("heir");
    heir.try_replace(&owner, &friend).expect(0).says("no answer from nas");
    heir.start();
    sh(&heir.mount, "rm first && echo 3 > third");
    heir.run(&["sync"]);
    nas.start();
    wait_for("the snapshot to be found and merged", || sh(&heir.mount, "ls") == "second\nthird\n");
}
