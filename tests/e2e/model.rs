//! Random operations on the folder and on a plain directory must give the same answers and the same tree, through
//! snapshots, eviction, restarts and recovery.
//!
//! This test has a seed where others have proptest. Shrinking would need hundreds of runs with fresh daemons and a fresh
//! disk, and a failure depends on when the background snapshots fall, so a shorter run that passes would prove nothing.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::fs::{CWD, FallocateFlags, OFlags, RenameFlags, XattrFlags};

use crate::harness::*;

#[derive(Debug)]
enum Operation {
    Write { offset: u64, length: usize, seed: u64 },
    Read { offset: u64, length: usize },
    Truncate(u64),
    Punch { offset: u64, length: u64 },
    Directory,
    Symlink,
    Link(PathBuf),
    Rename(PathBuf, RenameFlags),
    Remove,
    RemoveDirectory,
    Chmod(u32),
    Xattr(Option<u8>),
}

/// Few names, so that operations meet.
fn path(random: &mut StdRng) -> PathBuf {
    let depth = random.random_range(0..3);
    let directories: PathBuf = (0..depth).map(|_| ["d", "e"].choose(random).unwrap()).collect();
    directories.join(["a", "b", "c", "d", "e"].choose(random).unwrap())
}

fn size(random: &mut StdRng) -> u64 {
    let limit = *[10, 10_000, 3_000_000].choose(random).unwrap();
    random.random_range(0..limit)
}

fn operation(random: &mut StdRng, path: &Path) -> Operation {
    let is_for_directories = path.ends_with("d") || path.ends_with("e");
    match random.random_range(0..24) {
        0..12 if is_for_directories => Operation::Directory,
        0..8 => {
            Operation::Write { offset: size(random), length: size(random) as usize, seed: random.random_range(0..4) }
        }
        8..10 => Operation::Read { offset: size(random), length: size(random) as usize },
        10 => Operation::Truncate(size(random)),
        11 => Operation::Punch { offset: size(random), length: 1 + size(random) },
        12 if !is_for_directories => Operation::Symlink,
        12..15 => Operation::Link(self::path(random)),
        15..18 => Operation::Rename(
            self::path(random),
            *[RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE].choose(random).unwrap(),
        ),
        18..21 => Operation::Remove,
        21 => Operation::RemoveDirectory,
        22 => Operation::Chmod(random.random_range(0..0o10000)),
        _ => Operation::Xattr(random.random::<bool>().then(|| random.random())),
    }
}

fn apply(root: &Path, path: &Path, operation: &Operation) -> io::Result<blake3::Hash> {
    let path = root.join(path);
    let open = |more| {
        rustix::fs::open(&path, OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC | more, 0o644.into()).map(File::from)
    };
    let mut read = Vec::new();
    match *operation {
        Operation::Write { offset, length, seed } => {
            open(OFlags::CREATE)?.write_all_at(&noise(seed, length), offset)?
        }
        Operation::Read { offset, length } => {
            read.resize(length, 0);
            let length = open(OFlags::empty())?.read_at(&mut read, offset)?;
            read.truncate(length);
        }
        Operation::Truncate(size) => open(OFlags::empty())?.set_len(size)?,
        Operation::Punch { offset, length } => {
            rustix::fs::fallocate(
                open(OFlags::empty())?,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                length,
            )?;
        }
        Operation::Directory => fs::create_dir(&path)?,
        Operation::Symlink => std::os::unix::fs::symlink("nowhere", &path)?,
        Operation::Link(ref to) => fs::hard_link(&path, root.join(to))?,
        Operation::Rename(ref to, flags) => rustix::fs::renameat_with(CWD, &path, CWD, root.join(to), flags)?,
        Operation::Remove => fs::remove_file(&path)?,
        Operation::RemoveDirectory => fs::remove_dir(&path)?,
        Operation::Chmod(mode) => fs::set_permissions(&path, Permissions::from_mode(mode))?,
        Operation::Xattr(Some(byte)) => rustix::fs::lsetxattr(&path, "user.x", &[byte], XattrFlags::empty())?,
        Operation::Xattr(None) => rustix::fs::lremovexattr(&path, "user.x")?,
    }
    Ok(blake3::hash(&read))
}

fn run(seed: u64) {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "ext4", 512);
    let reference = scratch.directory("ext4/reference");
    let (mut device, holders) = scratch.circle(1, &[("snapshot.max_delay", "200ms")]);
    let kit = device.kit.clone();
    let mut random = StdRng::seed_from_u64(seed);
    let mut successes = 0;
    let compare = |copy: &Path, step| {
        assert_eq!(
            describe(&reference, Times::Ignored),
            describe(copy, Times::Ignored),
            "seed {seed}, step {step}, {copy:?}"
        )
    };
    for step in 1..=3000 {
        let path = path(&mut random);
        let operation = operation(&mut random, &path);
        let [expected, actual] = [&reference, &device.mount]
            .map(|root| apply(root, &path, &operation).map_err(|error| error.raw_os_error()));
        assert_eq!(expected, actual, "seed {seed}, step {step}: {operation:?} on {path:?}");
        if expected.is_ok() {
            successes += 1;
        }
        match random.random_range(0..300) {
            0..6 => {
                device.sync();
                device.ok(&["evict", "."]);
            }
            6 => compare(&device.mount, step),
            7 => device.restart(),
            8 => {
                File::open(&device.mount).unwrap().sync_all().unwrap();
                device.kill();
                device.start();
            }
            _ => {}
        }
        if step % 750 == 0 {
            device.sync();
            compare(&device.at(".snapshots/latest"), step);
            device.destroy();
            device = scratch.device(&format!("heir{step}"));
            device.try_recover(&kit, &holders[0].listen).expect(0);
            device.ok(&["restore", "--to", text(&scratch.path(&format!("restored{step}")))]);
            compare(&scratch.path(&format!("restored{step}")), step);
            device.set("snapshot.max_delay", "200ms");
            device.set("cache.limit", "2MiB");
            device.start();
        }
    }
    compare(&device.mount, 0);
    assert!(successes > 500, "only {successes} operations did anything");
    drop(disk);
}

#[test]
fn random_operations_match_ext4() {
    let first = scale("KITHFS_TEST_SEED", 1);
    (first..first + scale("KITHFS_TEST_MODEL_SEEDS", 2)).for_each(run);
}
