//! The folder behaves like a local disk.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{AtFlags, CWD, FallocateFlags, Mode, OFlags, SeekFrom};

use crate::harness::*;

fn suite(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/suites/bin").join(name);
    assert!(path.exists(), "{name} is not installed; run scripts/test");
    path
}

#[test]
fn pjdfstest_has_no_failure() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[("mount.allow_other", "true"), ("snapshot.max_delay", "1s")]);
    let settings = "[features]\nposix_fallocate = {}\nutimensat = {}\nutime_now = {}\nrename_ctime = {}\n\
        [settings]\nnaptime = 0.02\n[dummy_auth]\nentries = [[\"nobody\", \"nogroup\"], [\"daemon\", \"daemon\"]]\n";
    fs::write(scratch.path("pjdfstest.toml"), settings).unwrap();
    let outcome = Outcome::of(
        Command::new(suite("pjdfstest")).arg("-c").arg(scratch.path("pjdfstest.toml")).arg("-p").arg(&owner.mount),
    );
    let summary = outcome.expect(0).says("0 failed").stdout.lines().last().unwrap().to_owned();
    println!("{summary}");
    let passed: u32 = summary.split(", ").find_map(|part| part.strip_suffix(" passed")).unwrap().parse().unwrap();
    assert!(passed >= 380, "{summary}");
}

#[test]
fn fsx_finds_no_wrong_byte_during_snapshots_and_eviction() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[("snapshot.max_delay", "300ms"), ("cache.limit", "0")]);
    // fsx never unmaps after a mapped read, and a process may have 65,530 mappings.
    // It also takes the EINVAL that POSIX demands for an empty `posix_fallocate` as a failure.
    let settings = "flen = 4194304\nnomsyncafterwrite = true\n[opsize]\nmin = 1\n[weights]\nclose_open = 1\nread = 10\nwrite = 10\nmapread = 1.5\nmapwrite = 10\ninvalidate = 1\ntruncate = 0.2\n\
        fsync = 0.1\nfdatasync = 0.1\nposix_fallocate = 1\npunch_hole = 1\nsendfile = 1\nposix_fadvise = 1\ncopy_file_range = 1\n";
    fs::write(scratch.path("fsx.toml"), settings).unwrap();
    let [operations, seed] =
        [scale("KITHFS_TEST_FSX_OPERATIONS", 20_000), scale("KITHFS_TEST_SEED", 1)].map(|number| number.to_string());
    let mut fsx = Command::new(suite("fsx"));
    fsx.args([
        "-N",
        &operations,
        "-S",
        &seed,
        "-f",
        text(&scratch.path("fsx.toml")),
        "-P",
        text(&scratch.directory("artifacts")),
    ]);
    let mut fsx = Background(fsx.arg(owner.at("file")).stdout(Stdio::null()).spawn().unwrap());
    while fsx.0.try_wait().unwrap().is_none() {
        owner.sync();
        owner.ok(&["evict", "."]);
    }
    assert!(fsx.0.wait().unwrap().success());
    owner.sync();
    let snapshots = owner.snapshots().len();
    let fetched = owner.number("/traffic/restore_received");
    println!("{operations} operations, {snapshots} snapshots, {fetched} bytes fetched back");
    assert!(snapshots > 3 && fetched > 0);
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}

#[test]
fn entries_that_go_while_they_are_listed_are_listed_once() {
    let scratch = Scratch::new();
    let (owner, _) = scratch.circle(0, &[]);
    sh(&owner.mount, "mkdir d && cd d && seq 10000 | xargs touch");
    let mut renamed = 0;
    for entry in fs::read_dir(owner.at("d")).unwrap().map(Result::unwrap) {
        fs::rename(entry.path(), entry.path().with_added_extension("x")).unwrap();
        renamed += 1;
    }
    let removed =
        fs::read_dir(owner.at("d")).unwrap().map(|entry| fs::remove_file(entry.unwrap().path()).unwrap()).count();
    assert_eq!((renamed, removed), (10_000, 10_000));
    fs::remove_dir(owner.at("d")).unwrap();
}

#[test]
fn nameless_files_holes_locks_and_mappings() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let open = |name| File::options().create(true).truncate(false).read(true).write(true).open(owner.at(name)).unwrap();

    let mut unlinked = open("unlinked");
    let mut text = String::new();
    unlinked.write_all(b"before ").unwrap();
    owner.sync();
    owner.ok(&["evict", "unlinked"]);
    fs::remove_file(owner.at("unlinked")).unwrap();
    unlinked.write_all(b"after").and_then(|()| unlinked.rewind()).unwrap();
    unlinked.read_to_string(&mut text).unwrap();
    assert_eq!(text, "before after");

    let mut nameless = File::from(
        rustix::fs::open(&owner.mount, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR).unwrap(),
    );
    nameless.write_all(b"named").unwrap();
    rustix::fs::linkat(
        CWD,
        format!("/proc/self/fd/{}", nameless.as_raw_fd()),
        CWD,
        owner.at("named"),
        AtFlags::SYMLINK_FOLLOW,
    )
    .unwrap();

    let holey = open("holey");
    holey.write_all_at(&[1; 3 * 4096], 4096).unwrap();
    rustix::fs::fallocate(&holey, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 8192, 4096).unwrap();
    let seeks =
        [SeekFrom::Data(0), SeekFrom::Hole(4096), SeekFrom::Data(8192), SeekFrom::Hole(12288), SeekFrom::Data(16384)];
    assert_eq!(
        seeks.map(|seek| rustix::fs::seek(&holey, seek).ok()),
        [Some(4096), Some(8192), Some(12288), Some(16384), None]
    );
    holey.lock().unwrap();
    assert!(open("holey").try_lock().is_err());

    // SAFETY: the file is longer than the mapping, which nothing else uses.
    let mapping =
        unsafe { libc::mmap(std::ptr::null_mut(), 4096, libc::PROT_WRITE, libc::MAP_SHARED, holey.as_raw_fd(), 0) };
    assert_ne!(mapping, libc::MAP_FAILED);
    unsafe { mapping.cast::<u8>().write_volatile(9) };
    owner.sync();
    assert_eq!((owner.read(".snapshots/latest/holey")[0], owner.read(".snapshots/latest/named")), (9, b"named".into()));
    unsafe { libc::munmap(mapping, 4096) };
}

#[test]
fn other_users_get_what_modes_and_acls_allow() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[("mount.allow_other", "true")]);
    sh(
        &owner.mount,
        "echo x | tee open granted setid > closed && chmod 600 closed granted && setfacl -m u:65534:r granted && chmod 6777 setid",
    );
    let as_nobody = |script: &str| {
        Outcome::of(Command::new("setpriv").args([
            "--reuid=65534",
            "--regid=65534",
            "--clear-groups",
            "sh",
            "-c",
            script,
        ]))
    };
    let reads = |owner: &Device| {
        ["open", "granted", "closed"].map(|name| as_nobody(&format!("cat {}", text(&owner.at(name)))).code == 0)
    };
    assert_eq!(reads(&owner), [true, true, false]);
    as_nobody(&format!("echo y >> {}", text(&owner.at("setid")))).expect(0);
    assert_eq!(sh(&owner.mount, "stat -c %a setid"), "777\n");
    owner.set("mount.allow_other", "false");
    owner.restart();
    assert_eq!(reads(&owner), [false; 3]);
}
