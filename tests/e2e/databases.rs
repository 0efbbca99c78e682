//! A damaged local database is set aside, and rebuilt from the store and the peers.

use std::fs;

use crate::harness::*;

#[test]
fn the_devices_database_is_rebuilt_and_unsaved_changes_survive_it() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(2, &[]);
    for (name, seed) in [("kept", 1), ("deleted", 2), ("changed", 3)] {
        owner.write(name, noise(seed, MIB));
    }
    owner.sync();
    owner.ok(&["evict", "kept"]);
    fs::remove_file(owner.at("deleted")).unwrap();
    owner.write("changed", "later");
    owner.stop();
    let damaged = owner.damage_database("state.redb");
    holders.iter_mut().for_each(Device::stop);
    owner.start();
    assert!(fs::read(owner.home.join("state/damaged/1/state.redb")).unwrap()[4096..] == damaged[4096..]);
    assert_eq!((owner.status()["state"].as_str(), &owner.read("changed")[..]), (Some("at-risk"), &b"later"[..]));
    owner.await_warning("a damaged database was rebuilt");

    let held = holders[0].fragments();
    holders[0].damage_database("state.redb");
    holders.iter_mut().for_each(Device::start);
    owner.sync();
    assert!(owner.number("/traffic/backup_sent") < MIB && held.iter().all(|fragment| fragment.exists()));
    assert_eq!((owner.snapshots().len(), fs::read_dir(&owner.mount).unwrap().count()), (2, 2));
    assert!(owner.read("kept") == noise(1, MIB));
    holders[0].await_state("safe");
    holders[1].destroy();
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}

#[test]
fn the_folders_database_is_rebuilt_and_never_looks_empty() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    owner.write("saved", noise(1, MIB));
    owner.sync();
    for (number, names) in [(1, &["volume.redb"][..]), (3, &["volume.redb", "state.redb"])] {
        owner.write("unsaved", "only here");
        owner.stop();
        for name in names {
            owner.damage_database(name);
        }
        if names.len() > 1 {
            holders[0].stop();
            owner.start();
            owner.await_warning("would look empty");
            assert_eq!(owner.status()["mounted"], false);
            holders[0].start();
            wait_for("the folder to be mounted", || owner.status()["mounted"] == true);
        } else {
            owner.start();
        }
        let content = files_below(&owner.home.join(format!("state/damaged/{number}/content")));
        assert!(content.iter().any(|file| fs::read(file).unwrap() == b"only here"));
        assert!(owner.read("saved") == noise(1, MIB) && !owner.at("unsaved").exists());
        owner.sync();
    }
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}

#[test]
fn a_device_that_only_followed_undoes_nothing_after_a_rebuild() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[]);
    let mut follower = scratch.sibling("follower", &owner, &holders[0]);
    for name in ["deleted", "changed"] {
        owner.write(name, "first");
    }
    converge(&[&owner, &follower]);
    follower.stop();
    follower.damage_database("state.redb");
    fs::remove_file(owner.at("deleted")).unwrap();
    owner.write("changed", "second");
    owner.sync();
    follower.start();
    converge(&[&owner, &follower]);
    assert_eq!((files_below(&owner.mount).len(), &follower.read("changed")[..]), (1, &b"second"[..]));
}
