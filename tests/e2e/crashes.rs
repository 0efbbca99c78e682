//! Kills and power cuts.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

const RECORD: usize = 5000;

/// What `fsync` has acknowledged: the length of a log, and the least version of each file that is saved by renaming.
#[derive(Default)]
struct Promised {
    records: u64,
    versions: BTreeMap<String, u64>,
    last_version: u64,
}

fn version(number: u64) -> Vec<u8> {
    [&number.to_le_bytes()[..], &noise(number, (number * 7919 % 900_000) as usize)].concat()
}

fn write_until_it_fails(folder: &Path, promised: &mut Promised, steps: &AtomicU64) -> io::Result<()> {
    let log = File::options().create(true).write(true).truncate(false).open(folder.join("log"))?;
    loop {
        log.write_all_at(&noise(promised.records, RECORD), promised.records * RECORD as u64)?;
        log.sync_data()?;
        promised.records += 1;
        promised.last_version += 1;
        let name = format!("file{}", promised.last_version % 7);
        fs::write(folder.join("never-synced"), version(promised.last_version + 1))?;
        let mut file = File::create(folder.join("new"))?;
        file.write_all(&version(promised.last_version))?;
        file.sync_all()?;
        fs::rename(folder.join("new"), folder.join(&name))?;
        File::open(folder)?.sync_all()?;
        promised.versions.insert(name, promised.last_version);
        steps.fetch_add(1, Ordering::Relaxed);
    }
}

fn check(folder: &Path, promised: &Promised) {
    let log = fs::read(folder.join("log")).unwrap();
    assert!((0..promised.records).all(|record| {
        log.get(record as usize * RECORD..).is_some_and(|rest| rest.starts_with(&noise(record, RECORD)))
    }));
    for (name, &least) in &promised.versions {
        let bytes = fs::read(folder.join(name)).unwrap();
        let found = u64::from_le_bytes(bytes[..8].try_into().unwrap());
        assert!(
            found >= least && bytes == version(found),
            "{name} is version {found}, or not even that; {least} was synced"
        );
    }
    describe(folder, Times::Included);
}

#[test]
fn power_cuts_lose_nothing_that_was_fsynced() {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "disk", 1024);
    let mut owner = scratch.device("owner");
    owner.home = disk.path.join("home");
    let (mut owner, holders) =
        scratch.circle_around(owner, 1, &[("snapshot.max_delay", "150ms"), ("cache.limit", "1MiB")]);
    let mut promised = Promised::default();
    let mut random = StdRng::seed_from_u64(scale("KITHFS_TEST_SEED", 1));
    for _ in 0..scale("KITHFS_TEST_POWER_CUTS", 10) {
        let folder = owner.mount.clone();
        let steps = AtomicU64::new(0);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| write_until_it_fails(&folder, &mut promised, &steps));
            wait_for("the writer to start", || steps.load(Ordering::Relaxed) > 0 || writer.is_finished());
            std::thread::sleep(Duration::from_micros(random.random_range(0..600_000)));
            assert!(!writer.is_finished(), "the writer failed before the cut: {:?}", writer.join());
            disk.cut_power();
            owner.kill();
        });
        disk.unmount();
        disk.mount();
        owner.start();
        check(&owner.mount, &promised);
    }
    owner.sync();
    owner.ok(&["verify", "--full"]);
    check(&scratch.restored("heir", &owner, &holders[0]), &promised);
}

#[test]
fn a_holder_has_synced_what_it_acknowledged() {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "disk", 512);
    let (mut owner, _) = scratch.circle(0, &[]);
    let mut holder = scratch.device("holder");
    holder.home = disk.path.join("home");
    let mut holder = holder.joined(&owner);
    owner.write("file", noise(1, 20 * MIB));
    owner.sync();
    disk.cut_power();
    holder.kill();
    owner.destroy();
    disk.unmount();
    disk.mount();
    holder.start();
    assert!(fs::read(scratch.restored("heir", &owner, &holder).join("file")).unwrap() == noise(1, 20 * MIB));
}

#[test]
fn kills_during_transfers_lose_nothing_and_leave_no_litter() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(3, &[("redundancy.needed", "2"), ("redundancy.total", "3")]);
    let mut random = StdRng::seed_from_u64(scale("KITHFS_TEST_SEED", 1));
    for round in 0..8 {
        owner.write(&format!("file{round}"), noise(round, 24 * MIB));
        File::open(&owner.mount).unwrap().sync_all().unwrap();
        let sent = owner.number("/traffic/backup_sent");
        let _sync = Background(owner.command(&["sync"]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        wait_for("the transfer to begin", || owner.number("/traffic/backup_sent") > sent);
        std::thread::sleep(Duration::from_micros(random.random_range(0..80_000)));
        let victim = if round % 2 == 0 { &mut owner } else { &mut holders[random.random_range(0..3)] };
        victim.kill();
        // As after a kill in the middle of a save, which chance alone seldom hits.
        fs::write(victim.home.join("state/.partial-save"), "x").unwrap();
        victim.start();
        owner.sync();
    }
    wait_for("no unfinished file to be left", || {
        let mut everything = [&owner].into_iter().chain(&holders).flat_map(|device| files_below(&device.home));
        !everything.any(|path| text(&path).contains(".partial"))
    });
    owner.destroy();
    holders[0].destroy();
    let restored = scratch.restored("heir", &owner, &holders[1]);
    assert!((0..8).all(|round| fs::read(restored.join(format!("file{round}"))).unwrap() == noise(round, 24 * MIB)));
}

#[test]
fn it_mounts_again_after_a_stop_or_a_kill_with_files_open() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[]);
    for end in [Device::stop, Device::kill] {
        let mut open = File::create(owner.at("open")).unwrap();
        let mut unlinked = File::create(owner.at("unlinked")).unwrap();
        fs::remove_file(owner.at("unlinked")).unwrap();
        unlinked.write_all(&noise(2, MIB)).unwrap();
        open.write_all(b"kept").and_then(|()| open.sync_all()).unwrap();
        end(&mut owner);
        owner.start();
        assert_eq!(sh(&owner.mount, "ls; cat open"), "open\nkept");
        assert!(open.write_all(b"lost").is_err(), "a write through the old mount must not seem to work");
        wait_for("the unlinked file's space to return", || files_below(&owner.home.join("state/content")).len() == 1);
    }
}
