//! One volume on several devices, and finding its newest head.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

fn contents(root: &Path) -> String {
    sh(root, r"grep -r '' . | sed -E 's/ [0-9-]+ [0-9.]+\)/)/; s/^..//' | LC_ALL=C sort")
}

#[test]
fn changes_reach_the_other_mount_unasked_and_are_not_published_again() {
    let scratch = Scratch::new().only_on_request();
    let (desk, holders) = scratch.circle(1, &[]);
    desk.write("photos/large", noise(1, 8 * MIB));
    sh(
        &desk.mount,
        "echo 1 | tee edit gone mode shape > linked && mkdir -p old/deep d && ln linked d/l && echo x > old/deep/f",
    );
    desk.sync();
    let laptop = scratch.sibling("laptop", &desk, &holders[0]);
    assert_same(&desk.mount, &laptop.mount);
    let fetched = laptop.number("/traffic/restore_received");
    let is_there = laptop.at("new/deep/f").exists();

    sh(&desk.mount, "echo 22 | tee edit > linked && rm -r gone shape old && chmod 600 mode && mv photos album");
    sh(&desk.mount, "mkdir -p new/deep shape && echo n > new/deep/f && echo o > old && ln -s edit s && ln d/l new/l");
    desk.sync();
    wait_for("the change to arrive", || laptop.at("old").is_file() && laptop.status()["state"] == "safe");
    wait_for("the kernel to hear of it", || {
        sh(&laptop.mount, "cat edit d/l new/deep/f 2>&1 || true") == "22\n22\nn\n" && !laptop.at("gone").exists()
    });
    laptop.sync();
    assert_same(&desk.mount, &laptop.mount);
    assert!(
        !is_there && laptop.number("/traffic/restore_received") < fetched + MIB,
        "what was moved was fetched again"
    );
    assert_eq!((laptop.snapshots().len(), laptop.number("/traffic/backup_sent")), (2, 0));
}

#[test]
fn offline_edits_merge_and_both_versions_of_a_conflict_stay() {
    let scratch = Scratch::new().only_on_request();
    let (mut desk, mut holders) = scratch.circle(1, &[]);
    sh(&desk.mount, "mkdir d && echo 0 | tee both.txt same edited d/kept d/gone mode > linked && ln linked other");
    desk.sync();
    let mut laptop = scratch.sibling("laptop", &desk, &holders[0]);
    assert_same(&desk.mount, &laptop.mount);
    laptop.stop();
    sh(&desk.mount, "echo desk | tee both.txt linked > mode && echo file > shape && echo 1 > same && rm -r edited d");
    desk.sync();
    let inode = sh(&desk.mount, "stat -c %i both.txt");
    desk.stop();
    holders[0].stop();
    laptop.start();
    sh(
        &laptop.mount,
        "mkdir shape && echo laptop | tee both.txt edited shape/f d/kept > other && echo 1 > same && chmod 600 mode",
    );
    holders[0].start();
    desk.start();
    converge(&[&laptop, &desk]);
    assert_eq!(
        contents(&desk.mount),
        "both (conflict owner).txt:desk\nboth.txt:laptop\nd/kept:laptop\nedited:laptop\n\
         linked (conflict owner):desk\nlinked:laptop\nmode:desk\nother (conflict owner):desk\nother:laptop\n\
         same:1\nshape (conflict owner):file\nshape/f:laptop\n"
    );
    assert_eq!(sh(&desk.mount, "stat -c %a mode"), "600\n");
    assert_eq!(sh(&desk.mount, "stat -c %i both?\\(*"), inode, "the local copy of the losing version was dropped");
    assert_eq!(desk.status()["conflicts"].as_array().unwrap().len(), 4);
    laptop.run(&["status"]).expect(0).says("Conflict  both (conflict owner 2");
    sh(&desk.mount, "rm *conflict*");
    converge(&[&desk, &laptop]);
    assert_eq!(laptop.status()["conflicts"], serde_json::json!([]));
}

#[test]
fn a_program_that_has_a_replaced_file_open_loses_nothing() {
    let scratch = Scratch::new();
    let (desk, holders) = scratch.circle(1, &[]);
    desk.write("file", "old\n");
    desk.sync();
    let laptop = scratch.sibling("laptop", &desk, &holders[0]);
    let mut open = File::options().append(true).open(laptop.at("file")).unwrap();
    desk.write("file", "desk\n");
    converge(&[&desk, &laptop]);
    open.write_all(b"late\n").unwrap();
    drop(open);
    converge(&[&laptop, &desk]);
    assert_eq!(contents(&desk.mount), "file (conflict laptop):late\nfile (conflict laptop):old\nfile:desk\n");
}

#[test]
fn a_file_that_is_renamed_while_another_version_arrives_shows_what_it_holds() {
    let scratch = Scratch::new().only_on_request();
    let (desk, holders) = scratch.circle(1, &[]);
    let names: Vec<_> = (0..1500).map(|number| format!("d/{number:04}")).collect();
    for name in &names {
        desk.write(name, format!("old {name}"));
    }
    desk.sync();
    let laptop = scratch.sibling("laptop", &desk, &holders[0]);
    assert_same(&desk.mount, &laptop.mount);
    for name in &names {
        desk.write(name, format!("newer {name}"));
    }
    desk.write("arrived", "");
    std::thread::scope(|scope| {
        scope.spawn(|| desk.sync());
        // A link to a directory is never made, but its name is looked up past the kernel's cache.
        wait_for("the merge to begin", || {
            fs::hard_link(laptop.at("d"), laptop.at("arrived")).unwrap_err().kind() == ErrorKind::AlreadyExists
        });
        for name in &names {
            fs::rename(laptop.at(name), laptop.at(&format!("{name} moved"))).unwrap();
        }
    });
    converge(&[&laptop, &desk]);
}

#[test]
fn a_new_machine_gets_the_newest_head_or_is_told_that_it_may_not_have() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(4, &[("redundancy.needed", "1"), ("redundancy.total", "4")]);
    owner.write("file", "old");
    owner.sync();
    holders[1..].iter_mut().for_each(Device::stop);
    owner.write("file", "new");
    owner.run(&["sync"]).expect(3);
    owner.destroy();
    holders[0].kill();
    holders[1..].iter_mut().for_each(Device::start);

    let mut heir = scratch.device("heir");
    heir.try_recover(&owner.kit, &holders[1].listen)
        .expect(0)
        .says("no answer from holder1, so this may not be the newest");
    heir.start();
    assert_eq!(heir.read("file"), b"old");
    heir.write("own", "meanwhile");
    holders[0].start();
    wait_for("the newer head to be taken in", || heir.read("file") == b"new");
    heir.await_online(5);
    heir.sync();
    assert_eq!(contents(&scratch.restored("next", &owner, &holders[3])), "file:new\nown:meanwhile\n");
}

#[test]
fn a_fresh_machine_gets_both_sides_after_two_devices_diverged_and_died() {
    let scratch = Scratch::with(&[("repair.typical_downtime", "500ms")]).only_on_request();
    let link = Link::new();
    let (mut desk, _) = scratch.circle_around(link.device(&scratch, 0, "desk", 1), 0, &[]);
    let holders = [0, 1].map(|side| link.device(&scratch, side, &format!("holder{side}"), 2).joined(&desk));
    sh(&desk.mount, "mkdir d && echo 0 | tee d/both d/gone > d/kept");
    desk.sync();
    let mut laptop = link.device(&scratch, 1, "laptop", 1);
    laptop.try_recover(&desk.kit, &holders[1].listen).expect(0);
    laptop.set("repair.typical_downtime", "500ms");
    laptop.start();
    assert_same(&desk.mount, &laptop.mount);
    laptop.await_online(4);
    link.set("down");
    sh(&desk.mount, "echo desk | tee d/both > d/desk && rm d/gone");
    sh(&laptop.mount, "echo laptop | tee d/both > laptop");
    for device in [&mut desk, &mut laptop] {
        device.set("redundancy.total", "1");
        device.set("redundancy.needed", "1");
        device.restart();
    }
    for device in [&mut desk, &mut laptop] {
        wait_for("a snapshot on this side", || device.run(&["sync"]).code != 1);
        device.destroy();
    }
    link.set("up");

    let mut heir = link.device(&scratch, 0, "heir", 3);
    let target = scratch.path("restored");
    heir.try_recover(&desk.kit, &holders[0].listen).expect(0);
    heir.run(&["restore", "--to", text(&target)]).expect(0).says("the merged snapshots");
    let found = contents(&target).replace(['(', ')'], "");
    let found: BTreeSet<_> = found.lines().filter(|line| !line.starts_with("d/both")).collect();
    assert_eq!(found, ["d/desk:desk", "d/kept:0", "laptop:laptop"].into());
    assert_eq!(sh(&target, "cat d/both* | sort"), "desk\nlaptop\n");
    heir.start();
    heir.run(&["sync"]);
    assert_same(&target, &heir.mount);
}

#[test]
fn a_state_that_was_rolled_back_or_cloned_ends_with_everything_and_prunes_none_of_it() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut owner, holders) = scratch.circle(2, &[]);
    owner.write("d/large", noise(2, 6 * MIB));
    sh(&owner.mount, "echo 1 | tee d/edited > kept");
    owner.sync();
    owner.stop();
    sh(&scratch.path(""), "cp -a owner/state last-week");
    owner.start();
    sh(&owner.mount, "echo 2 | tee d/edited > newer && rm d/large");
    owner.sync();
    owner.ok(&["forget", &owner.snapshots()[0]]);
    owner.ok(&["prune"]);
    wait_for("the grace to end", || stored_bytes(&holders) < MIB);
    let newer = owner.snapshots();
    owner.stop();

    sh(&scratch.path(""), "mv owner/state this-week && cp -a last-week owner/state && rm -r owner/cache");
    owner.start();
    owner.ok(&["prune"]);
    assert_eq!(owner.snapshots(), newer);
    assert_eq!(contents(&owner.mount), "d/edited:2\nkept:1\nnewer:2\n");
    owner.write("first", "a");
    owner.sync();
    owner.stop();

    let mut clone = scratch.device("clone");
    sh(&scratch.path(""), "mkdir clone && mv this-week clone/state && cp owner/config.toml clone");
    clone.set("mount.path", text(&clone.mount));
    clone.set("network.listen", &clone.listen);
    clone.start();
    clone.write("second", "b");
    owner.start();
    owner.write("third", "c");
    converge(&[&clone, &owner]);
    clone.ok(&["prune"]);
    let all = "d/edited:2\nfirst:a\nkept:1\nnewer:2\nsecond:b\nthird:c\n";
    assert_eq!([contents(&owner.mount), contents(&scratch.restored("heir", &owner, &holders[0]))], [all, all]);
}

/// Every write is a version of its own. One leaves the model only when a device that has read it replaces it.
struct Versions {
    rng: StdRng,
    alive: BTreeSet<String>,
}

impl Versions {
    fn edit(&mut self, device: &Device) -> std::io::Result<()> {
        // A directory that only absent holders have cannot be listed.
        let rng = &mut self.rng;
        let files = try_files_below(&device.mount).unwrap_or_default();
        let version = format!("{:032x}", rng.random::<u128>());
        let mut old = String::new();
        let fresh = device.at(&format!("d{}/f{}", rng.random_range(0..3), rng.random_range(0..4)));
        let path = files.choose(rng).unwrap_or(&fresh);
        let aside = device.at(&version);
        match rng.random_range(0..8) {
            // Moved aside first: another device's version may take the name at any moment.
            0 => {
                fs::rename(path, &aside)?;
                old = fs::read_to_string(&aside)?;
                fs::remove_file(&aside)?;
            }
            1 => fs::rename(path.parent().filter(|parent| *parent != device.mount).unwrap_or(path), aside)?,
            kind => {
                let path = if kind < 5 { path } else { &fresh };
                fs::create_dir_all(path.parent().unwrap())?;
                let mut file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
                file.read_to_string(&mut old)?;
                file.write_all_at(version.as_bytes(), 0)?;
                self.alive.insert(version);
            }
        }
        self.alive.remove(&old);
        Ok(())
    }
}

#[test]
fn three_devices_converge_through_random_edits_partitions_and_prunes() {
    for seed in 0..scale("KITHFS_TEST_MERGE_SEEDS", 2) {
        eprintln!("seed {seed}");
        let scratch = Scratch::with(&[SHORT_GRACE, &[("redundancy.needed", "1"), ("redundancy.total", "3")]].concat())
            .only_on_request();
        let (first, holders) = scratch.circle(3, &[]);
        first.write("seed", "constant");
        first.sync();
        let siblings = ["second", "third"].map(|name| scratch.sibling(name, &first, &holders[0]));
        let mut all: Vec<_> = [first].into_iter().chain(siblings).chain(holders).collect();
        let mut versions = Versions { rng: StdRng::seed_from_u64(seed), alive: BTreeSet::new() };
        let mut seen = BTreeMap::new();
        let mut forgotten = BTreeSet::new();
        for _ in 0..14 {
            let active = versions.rng.random_range(0..3);
            let holder = versions.rng.random_range(3..6);
            for (at, device) in all.iter_mut().enumerate() {
                if at == active || at == holder || versions.rng.random_bool(0.4) {
                    device.start_if_stopped();
                } else {
                    device.stop_if_running();
                }
            }
            for device in all[..3].iter().filter(|device| device.process().is_some()) {
                for _ in 0..3 {
                    // An edit may fail on what only absent holders have, and then it leaves the model as it was.
                    _ = versions.edit(device);
                }
            }
            let device = &all[active];
            device.run(&["sync", "--timeout", "5s"]);
            let history = device.snapshots();
            let newest = history.last().unwrap();
            let target = scratch.path(&format!("seen-{}", seen.len()));
            if device.run(&["restore", "--snapshot", newest, "--to", text(&target)]).code == 0 {
                seen.insert(newest.clone(), describe(&target, Times::Included));
            }
            // A restore that failed may have made no target.
            _ = fs::remove_dir_all(target);
            for id in history[..history.len() - 1].iter().filter(|_| versions.rng.random_bool(0.3)) {
                forgotten.insert(id.clone());
                device.run(&["forget", id]);
            }
            device.run(&["prune"]);
        }
        all.iter_mut().for_each(Device::start_if_stopped);
        converge(&[&all[0], &all[1], &all[2]]);
        all[seed as usize % 3].ok(&["prune"]);
        converge(&[&all[0], &all[1], &all[2]]);
        let found: BTreeSet<_> =
            files_below(&all[0].mount).iter().map(|path| fs::read_to_string(path).unwrap()).collect();
        assert_eq!(&versions.alive - &found, BTreeSet::new());

        let heir = scratch.recover("heir", &all[0], &all[3]);
        heir.ok(&["restore", "--to", text(&scratch.path("newest"))]);
        assert_same(&all[0].mount, &scratch.path("newest"));
        for (id, tree) in seen.iter().filter(|(id, _)| !forgotten.contains(*id)) {
            heir.ok(&["restore", "--snapshot", id, "--to", text(&scratch.path(id))]);
            assert_eq!(describe(&scratch.path(id), Times::Included), *tree, "snapshot {id}");
        }
        heir.ok(&["verify"]);
    }
}
