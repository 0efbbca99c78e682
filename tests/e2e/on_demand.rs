//! Eviction, pinning, and a volume that is larger than its disk.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;

use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use crate::harness::*;

const RECEIVED: &str = "/traffic/restore_received";

fn on_disk(scratch: &Scratch, disk: &Disk) -> Device {
    let mut owner = scratch.device("owner");
    owner.home = disk.path.join("home");
    owner
}

#[test]
fn the_least_recently_used_goes_first_and_what_is_pinned_stays() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    let names = ["pinned/file", "used", "idle", "fresh"];
    for (name, seed) in names.iter().zip(0..) {
        owner.write(name, noise(seed, 4 * MIB));
    }
    owner.sync();
    owner.ok(&["evict", "pinned"]);
    owner.run(&["pin", "pinned"]).expect(0).says("4.2 MB was fetched");
    owner.run(&["unpin", "pinned/file"]).expect(1).says("above it is pinned");
    owner.restart();
    owner.read("used");
    owner.set("cache.limit", "12MiB");
    wait_for("eviction", || owner.number("/cache_bytes") <= 12 * MIB);
    holders[0].stop();
    wipe(&owner.home.join("cache"));
    assert_eq!(names.map(|name| fs::read(owner.at(name)).is_ok()), [true, true, false, true]);

    holders[0].start();
    owner.await_online(2);
    owner.ok(&["unpin", "pinned"]);
    owner.ok(&["evict", "."]);
    assert_eq!((owner.number("/cache_bytes"), files_below(&owner.home.join("state/content")).len()), (0, 0));
    assert!(names.iter().zip(0..).all(|(name, seed)| owner.read(name) == noise(seed, 4 * MIB)));
}

#[test]
fn a_large_evicted_file_is_read_and_changed_without_fetching_it() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[]);
    let mut bytes = noise(1, 64 * MIB);
    owner.write("large", &bytes);
    owner.sync();
    owner.ok(&["evict", "large"]);
    let file = File::options().read(true).write(true).open(owner.at("large")).unwrap();
    let sent = owner.number("/traffic/backup_sent");
    file.write_all_at(b"changed", 30_000_001).unwrap();
    bytes[30_000_001..][..7].copy_from_slice(b"changed");
    owner.sync();
    assert_eq!(owner.number(RECEIVED), 0);
    assert!(owner.number("/traffic/backup_sent") - sent < MIB / 8);
    let mut part = [0; 100];
    file.read_exact_at(&mut part, 50_000_000).unwrap();
    assert!(part == bytes[50_000_000..][..100] && owner.number(RECEIVED) < 5 * MIB);
    assert!(fs::read(scratch.restored("heir", &owner, &holders[0]).join("large")).unwrap() == bytes);
}

#[test]
fn what_is_read_is_fetched_once_and_kept() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    let small = (0..512).map(|number| (format!("small/{number:03}"), noise(number, MIB / 64)));
    let files: Vec<_> = small.chain([("large".into(), noise(999, 12 * MIB))]).collect();
    for (name, bytes) in &files {
        owner.write(name, bytes);
    }
    owner.sync();
    owner.ok(&["evict", "."]);
    assert!(owner.read(&files[200].0) == files[200].1 && owner.number(RECEIVED) < 2 * MIB);
    assert!(files.iter().all(|(name, bytes)| owner.read(name) == *bytes));
    wait_for("all of it to be kept", || owner.number("/cache_bytes") == 20 * MIB);
    assert!(owner.number(RECEIVED) < 24 * MIB);
    holders[0].stop();
    owner.restart();
    assert!(files.iter().all(|(name, bytes)| owner.read(name) == *bytes));
}

#[test]
fn on_a_slow_link_nothing_is_fetched_ahead_of_what_is_waited_for() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let files: Vec<_> = (0..768).map(|number| (format!("{number:03}"), noise(number, MIB / 64))).collect();
    for (name, bytes) in &files {
        owner.write(name, bytes);
    }
    owner.sync();
    owner.ok(&["evict", "."]);
    owner.set("network.download_limit", "300kB/s");
    assert!(files[..150].iter().all(|(name, bytes)| owner.read(name) == *bytes));
    assert!(owner.number(RECEIVED) < 4 * MIB, "{}", owner.number(RECEIVED));
}

#[test]
fn files_that_are_read_side_by_side_are_fetched_once() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let contents: Vec<_> = (0..4).map(|seed| noise(seed, 32 * MIB)).collect();
    for (number, bytes) in contents.iter().enumerate() {
        owner.write(&number.to_string(), bytes);
    }
    owner.sync();
    owner.ok(&["evict", "."]);
    let mut files: Vec<_> = (0..4).map(|number| File::open(owner.at(&number.to_string())).unwrap()).collect();
    let mut part = vec![0; MIB / 8];
    for offset in (0..32 * MIB).step_by(part.len()) {
        for (file, bytes) in files.iter_mut().zip(&contents) {
            file.read_exact(&mut part).unwrap();
            assert!(bytes[offset..].starts_with(&part));
        }
    }
    assert!(owner.number(RECEIVED) < 160 * MIB, "{}", owner.number(RECEIVED));
}

#[test]
fn trees_of_small_files_that_are_read_side_by_side_are_fetched_once() {
    const TREES: u64 = 6;
    const FILES: u64 = 256;
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let content = |tree, file| noise(tree * FILES + file, MIB / 16);
    for tree in 0..TREES {
        for file in 0..FILES {
            owner.write(&format!("{tree}/{file:03}"), content(tree, file));
        }
    }
    owner.sync();
    // What is read from a snapshot is never kept, so only the reads themselves fetch anything.
    for file in 0..FILES {
        for tree in 0..TREES {
            assert!(owner.read(&format!(".snapshots/latest/{tree}/{file:03}")) == content(tree, file));
        }
    }
    assert!(owner.number(RECEIVED) < 120 * MIB, "{}", owner.number(RECEIVED));
}

#[test]
fn a_read_from_frozen_holders_fails_while_other_files_stay_usable() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(2, &[]);
    owner.write("evicted", noise(2, MIB));
    owner.sync();
    owner.ok(&["evict", "evicted"]);
    for holder in &holders {
        holder.signal(Signal::STOP);
    }
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| fs::read(owner.at("evicted")));
        for number in 0..200 {
            owner.write(&format!("other{number}"), "x");
        }
        assert!(!reader.is_finished(), "the other files waited for the read");
        assert_eq!(reader.join().unwrap().unwrap_err().raw_os_error(), Some(libc::EIO));
    });
    for holder in &holders {
        holder.signal(Signal::CONT);
    }
    wait_for("the file to be readable again", || {
        fs::read(owner.at("evicted")).is_ok_and(|bytes| bytes == noise(2, MIB))
    });
}

#[test]
fn after_recovery_content_returns_up_to_the_limit_pinned_first() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    for (name, seed) in ["a", "b", "c", "z/pinned"].iter().zip(0..) {
        owner.write(name, noise(seed, 4 * MIB));
    }
    owner.ok(&["pin", "z"]);
    owner.sync();
    owner.destroy();
    let mut heir = scratch.recover("heir", &owner, &holders[0]);
    heir.set("cache.limit", "8MiB");
    heir.start();
    wait_for("content to return", || heir.number("/cache_bytes") == 8 * MIB);
    assert!(heir.number(RECEIVED) < 12 * MIB);
    holders[0].stop();
    assert!(heir.read("z/pinned") == noise(3, 4 * MIB) && heir.read("a") == noise(0, 4 * MIB));
    assert_eq!(fs::read(heir.at("c")).unwrap_err().raw_os_error(), Some(libc::EIO), "unreachable never looks empty");
}

#[test]
fn a_volume_may_be_larger_than_its_disk() {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "disk", 512);
    let (owner, holders) = scratch.circle_around(on_disk(&scratch, &disk), 1, &[]);
    let mebibytes = scale("KITHFS_TEST_LARGE_MIB", 700);
    let mut file = File::create(owner.at("large")).unwrap();
    for seed in 0..mebibytes {
        file.write_all(&noise(seed, MIB)).unwrap();
    }
    drop(file);
    owner.sync();
    let restored = scratch.restored("heir", &owner, &holders[0]).join("large");
    owner.ok(&["import", text(&restored), "imported"]);
    owner.ok(&["evict", "large"]);
    for path in [restored, owner.at("large"), owner.at("imported")] {
        let mut file = File::open(&path).unwrap();
        let mut bytes = vec![0; MIB];
        assert_eq!(file.metadata().unwrap().len(), mebibytes << 20);
        assert!(
            (0..mebibytes).all(|seed| file.read_exact(&mut bytes).is_ok() && bytes == noise(seed, MIB)),
            "{path:?}"
        );
    }
}

#[test]
fn a_full_disk_gives_enospc_and_damages_nothing() {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "disk", 200);
    let (mut owner, _) = scratch.circle_around(on_disk(&scratch, &disk), 0, &[]);
    let is_full = |result: std::io::Result<()>| result.is_err_and(|error| error.raw_os_error() == Some(libc::ENOSPC));
    owner.write("old", noise(4, MIB));
    assert!(is_full(fs::write(owner.at("large"), noise(5, 200 * MIB))));
    assert!(rustix::fs::statvfs(&owner.mount).unwrap().f_bavail * 4096 < 2 * MIB as u64);
    File::open(owner.at("large")).unwrap().sync_all().unwrap();

    // Something else takes the last of it.
    sh(&disk.path, "cat /dev/zero > filler || sync -f .");
    assert!(is_full(fs::write(owner.at("more"), "x")) && owner.read("old") == noise(4, MIB));
    fs::remove_file(owner.at("large")).unwrap();
    wait_for("the space to return", || fs::write(owner.at("more"), noise(6, 20 * MIB)).is_ok());
    owner.restart();
    assert!(owner.read("old") == noise(4, MIB) && owner.read("more") == noise(6, 20 * MIB));
}

#[test]
fn hundreds_of_handles_read_evicted_files_at_random() {
    let scratch = Scratch::new();
    let (owner, _holders) =
        scratch.circle(3, &[("redundancy.needed", "2"), ("redundancy.total", "3"), ("cache.limit", "4MiB")]);
    let contents: Vec<_> = (0..8).map(|seed| noise(seed, 6 * MIB)).collect();
    for (number, bytes) in contents.iter().enumerate() {
        owner.write(&number.to_string(), bytes);
    }
    owner.sync();
    owner.ok(&["evict", "."]);
    let read = |seed: usize| {
        let mut random = rand::rngs::StdRng::seed_from_u64(seed as u64);
        let file = File::open(owner.at(&(seed % 8).to_string())).unwrap();
        for _ in 0..5 {
            let offset = random.random_range(0..6 * MIB - 5000);
            let mut bytes = [0; 5000];
            file.read_exact_at(&mut bytes, offset as u64).unwrap();
            assert!(bytes == contents[seed % 8][offset..][..5000]);
        }
    };
    std::thread::scope(|scope| {
        for seed in 0..300 {
            scope.spawn(move || read(seed));
        }
    });
    wait_for("the cache to be within its limit", || owner.number("/cache_bytes") <= 4 * MIB);
}
