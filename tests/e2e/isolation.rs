//! One problem stops one thing: it is named by the user's own path, and the rest goes on.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{Mode, OFlags, mkdirat, openat};
use rustix::process::{Pid, Signal, kill_process};

use crate::deleting::keep_only_the_newest;
use crate::harness::*;
use crate::verdict::Told;

/// A mount whose server can be made to hang.
struct Share {
    point: PathBuf,
    server: Background,
}

impl Share {
    fn new(content: &Path, point: PathBuf) -> Self {
        let server = Background(Command::new("bindfs").arg("-f").arg(content).arg(&point).spawn().unwrap());
        wait_for("the share", || Command::new("mountpoint").arg("-q").arg(&point).status().unwrap().success());
        Self { point, server }
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.server.0), signal).unwrap();
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        rustix::mount::unmount(&self.point, rustix::mount::UnmountFlags::DETACH).unwrap();
    }
}

#[test]
fn a_share_that_hangs_is_named_and_stops_nothing_else() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let server = scratch.directory("server");
    fs::write(server.join("file"), "remote").unwrap();
    let shares = ["home/excluded", "home/nas", "whole"].map(|point| Share::new(&server, scratch.directory(point)));
    let [home, whole, work] = ["home", "whole", "work"].map(|name| scratch.directory(name));
    owner.ok(&["import", text(&home), "--keep", "--delete", "--exclude", "excluded"]);
    for source in [&whole, &work] {
        owner.ok(&["import", text(source), "--keep"]);
    }
    owner.sync();

    for share in &shares {
        share.signal(Signal::STOP);
    }
    for source in [&home, &work] {
        fs::write(source.join("z-new"), "new").unwrap();
    }
    let synced = owner.run(&["sync"]).expect(1);
    let synced = synced
        .says(&format!("{}/nas: it does not answer", text(&home)))
        .says(&format!("{}: it does not answer", text(&whole)));
    assert!(!synced.stderr.contains("excluded"), "{}", synced.stderr);
    assert_eq!(
        sh(&owner.at(".snapshots/latest"), "cat home/z-new work/z-new home/nas/file whole/file"),
        "newnewremoteremote"
    );
    assert_eq!(owner.status()["state"], "pending");
    Told::listen(&scratch, &owner).await_words("whole: it does not answer");
    owner.ok(&["import", "--forget", text(&whole)]);

    shares[1].signal(Signal::CONT);
    wait_for("the share to be read again", || owner.run(&["sync"]).code == 0);
}

#[test]
fn a_lost_content_file_is_fetched_again_or_named_and_the_rest_is_backed_up() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    let source = scratch.directory("source");
    owner.write("saved", noise(1, MIB));
    owner.write("work/edited", "first");
    owner.sync();
    owner.write("work/edited", "second");
    fs::write(source.join("imported"), "from the source").unwrap();
    owner.ok(&["import", text(&source), "--keep"]);
    owner.stop();
    for file in files_below(&owner.home.join("state/content")).iter() {
        fs::remove_file(file).unwrap();
    }
    owner.start();

    owner.write("thesis", "new work");
    let path = format!("{} is not backed up", text(&owner.at("work/edited")));
    owner.run(&["sync"]).expect(1).says(&path);
    owner.await_warning(&path);
    assert_eq!(
        sh(&owner.at(".snapshots/latest"), "cat thesis work/edited source/imported"),
        "new workfirstfrom the source"
    );
    assert_eq!(fs::read(owner.at("work/edited")).unwrap_err().raw_os_error(), Some(libc::EIO));
    wait_for("what holders have to be fetched unasked", || owner.number("/remote_only_bytes") == 0);
    owner.write("work/edited", "third");
    owner.sync();

    // A file that is merely cut short is noticed when it is read.
    owner.stop();
    let largest =
        files_below(&owner.home.join("state/content")).into_iter().max_by_key(|file| file.metadata().unwrap().len());
    fs::File::options().write(true).open(largest.unwrap()).unwrap().set_len(1000).unwrap();
    owner.start();
    assert!(owner.read("saved") == noise(1, MIB));
    holders[0].stop();
}

#[test]
fn a_path_past_the_limit_of_depth_is_named_and_the_rest_is_backed_up_and_pruned() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let mut directory: OwnedFd = fs::File::open(&owner.mount).unwrap().into();
    for _ in 0..4100 {
        mkdirat(&directory, "d", Mode::RWXU).unwrap();
        directory = openat(&directory, "d", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).unwrap();
    }
    drop(directory);
    owner.write("thesis", "precious");
    owner.run(&["sync"]).expect(1).says(text(&owner.at("d/d/d"))).says("nested more than 4096 deep");
    assert_eq!(owner.read(".snapshots/latest/thesis"), b"precious");
    owner.ok(&["prune"]);
    owner.ok(&["verify"]);
}

#[test]
fn a_full_circle_records_a_deletion_beside_new_files_that_do_not_fit_and_frees_its_space() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (owner, holders) = scratch.circle(1, &[]);
    // One pack has both, so its space is freed only by writing the smaller one again.
    owner.write("a-video", noise(1, 12 * MIB));
    owner.write("b-thesis", noise(2, MIB));
    owner.sync();
    holders[0].set("store.offer", "10MiB");
    owner.write("new", noise(3, 5 * MIB));
    owner.await_refusal("out of room");
    let before = holders[0].number("/stored_bytes");
    assert_eq!(owner.snapshots().len(), 1, "the reserve is only for deletions");

    fs::remove_file(owner.at("a-video")).unwrap();
    owner.ok(&["forget", &owner.snapshots()[0]]);
    assert_eq!(sh(&owner.mount, "ls .snapshots/latest/"), "b-thesis\n");
    assert!(holders[0].number("/stored_bytes") < before + MIB / 8);
    owner.run(&["prune"]).expect(0).says("1 of them after repacking");
    wait_for("room", || holders[0].number("/stored_bytes") < 8 * MIB);
    owner.sync();
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));

    // A deletion alone is safe at once.
    holders[0].set("store.offer", "1MB");
    fs::remove_file(owner.at("new")).unwrap();
    owner.sync();
}

#[test]
fn old_snapshots_that_died_with_a_friend_stop_no_prune() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    for version in 0..3 {
        owner.write("file", version.to_string());
        owner.sync();
    }
    holders[0].destroy();
    owner.run(&["remove", "holder1"]).expect(0).says("it had the only copy");
    let _new = scratch.holder("new", &owner);
    wait_for("the upload to be repeated", || owner.run(&["sync"]).code == 0);
    owner.stop();
    fs::remove_dir_all(owner.home.join("cache")).unwrap();
    owner.start();
    owner.run(&["prune"]).expect(0).says("lost part of 2 snapshots");
    owner.run(&["snapshots", "file"]).expect(3).says("cannot be compared");
    keep_only_the_newest(&owner);
    owner.ok(&["prune"]);
    assert_eq!(owner.snapshots().len(), 1);
    owner.ok(&["verify", "--full"]);
}

#[test]
fn a_prune_spares_the_old_snapshots_on_a_friend_who_was_only_taken_for_gone() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut owner, mut holders) = scratch.circle(1, &[("repair.typical_downtime", "300ms")]);
    for version in 0..2 {
        owner.write("file", noise(version, MIB));
        owner.sync();
    }
    holders[0].stop();
    let new = scratch.holder("new", &owner);
    wait_for("the upload to be repeated", || owner.run(&["sync"]).code == 0 && new.number("/stored_bytes") > MIB);
    owner.stop();
    fs::remove_dir_all(owner.home.join("cache")).unwrap();
    owner.start();
    owner.await_online(2);
    owner.run(&["prune"]).expect(0).says("lost part of 1 snapshot");

    holders[0].start();
    owner.await_online(3);
    owner.sync();
    owner.ok(&["restore", "--snapshot", &owner.snapshots()[0], "--to", text(&scratch.path("first"))]);
    assert!(fs::read(scratch.path("first/file")).unwrap() == noise(0, MIB));
    owner.run(&["verify"]).says("Intact");
}

#[test]
fn a_database_of_another_file_format_is_left_as_it_is_with_what_is_pending() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[]);
    owner.write("pending", "only here");
    owner.stop();
    let path = owner.home.join("state/volume.redb");
    let sound = fs::read(&path).unwrap();
    let mut other = sound.clone();
    for at in [64, 192] {
        other[at] = 4;
    }
    fs::write(&path, &other).unwrap();
    owner.run(&["daemon"]).expect(1).says("file format 4");
    assert!(fs::read(&path).unwrap() == other && !owner.home.join("state/damaged").exists());
    fs::write(&path, sound).unwrap();
    assert_eq!(owner.started().read("pending"), b"only here");
}
