//! Nothing drops the last copy: not eviction, an import, a removal, a prune or a stop.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use crate::deleting::keep_only_the_newest;
use crate::harness::*;

#[test]
fn nothing_is_evicted_unless_holders_prove_at_that_moment_that_they_have_it() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(1, &[]);
    let names = ["away", "rotten"];
    let mut fragments = Vec::new();
    for (name, seed) in names.iter().zip(1..) {
        owner.write(name, noise(seed, seed as usize * MIB));
        owner.sync();
        fragments.push(holders[0].fragments().remove(0));
    }
    holders[0].stop();
    owner.run(&["evict", "."]).expect(0).says("Evicted 0 B").says("prove");
    owner.set("cache.limit", "0");
    owner.run(&["sync"]).expect(0).says("cannot be fetched right now: that takes holder1 to be on");
    assert_eq!(owner.number("/cache_bytes"), 3 * MIB);
    owner.set("cache.limit", "none");

    // The holder still lists this fragment, and only reading it shows the damage.
    let mut bytes = fs::read(&fragments[1]).unwrap();
    bytes[MIB] ^= 1;
    fs::write(&fragments[1], bytes).unwrap();
    holders[0].start();
    owner.await_online(2);
    owner.run(&["evict", "rotten"]).expect(0).says("Evicted 0 B");
    owner.run(&["evict", "away"]).expect(0).says("Evicted 1.0 MB");
    owner.sync();
    owner.run(&["evict", "rotten"]).expect(0).says("Evicted 2.1 MB");
    assert!(names.iter().zip(1..).all(|(name, seed)| owner.read(name) == noise(seed, seed as usize * MIB)));
}

#[test]
fn an_import_keeps_its_local_copy_until_the_backup_can_lose_a_holder() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(1, &[]);
    let source = scratch.directory("Pictures");
    fs::write(source.join("a-small"), noise(1, MIB)).unwrap();
    fs::write(source.join("b-large"), noise(2, 12 * MIB)).unwrap();
    owner.ok(&["import", text(&source)]);
    owner.run(&["sync"]).expect(0).says("must not fail together with this one");
    assert_eq!((owner.number("/cache_bytes"), owner.number("/remote_only_bytes")), (13 * MIB, 0));

    holders.push(scratch.holder("second", &owner));
    owner.sync();
    assert_eq!((owner.number("/cache_bytes"), owner.number("/remote_only_bytes")), (0, 13 * MIB));
    holders[0].destroy();
    owner.ok(&["remove", "holder1"]);
    owner.run(&["sync"]).expect(0).says("13.6 MB is only there, so that one must not fail");
    owner.run(&["status"]).says("`kithfs pin /`");
    assert_same(&source, &owner.at("Pictures"));
}

#[test]
fn remove_and_expel_first_take_over_what_only_that_machine_has() {
    for command in ["remove", "expel"] {
        let scratch = Scratch::new().only_on_request();
        let (mut owner, holders) = scratch.circle(1, &[]);
        owner.write("evicted", noise(1, 2 * MIB));
        owner.sync();
        owner.ok(&["evict", "evicted"]);
        owner.run(&[command, "holder1"]).expect(1).says("holder1 has the only copy of 2.1 MB").says("--force");
        assert_eq!(owner.number("/members"), 2);

        // The new machine joins while the owner is off, so nothing has been copied to it when the command runs.
        owner.stop();
        owner.set("cluster.heartbeat", "1h");
        let new = scratch.holder("new", &holders[0]);
        owner.start();
        owner.ok(&["pause"]);
        owner.await_online(3);
        if new.fragments().len() < 3 {
            owner.run(&[command, "holder1"]).expect(1).says("paused");
        }
        owner.ok(&["resume"]);
        owner.ok(&[command, "holder1"]);
        drop(holders);
        assert!(owner.read("evicted") == noise(1, 2 * MIB));
        owner.sync();
        owner.ok(&[command, "new", "--force"]);
    }
}

#[test]
fn a_removal_does_not_rely_on_a_rotten_fragment() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(2, &[]);
    owner.write("evicted", noise(1, MIB));
    owner.sync();
    owner.ok(&["evict", "evicted"]);
    let fragment = holders[1].fragments().remove(0);
    let mut bytes = fs::read(&fragment).unwrap();
    for byte in &mut bytes[4096..] {
        *byte ^= 1;
    }
    fs::write(&fragment, bytes).unwrap();
    owner.ok(&["remove", "holder1"]);
    wait_for("the file to be read", || fs::read(owner.at("evicted")).is_ok_and(|bytes| bytes == noise(1, MIB)));
}

#[test]
fn a_removal_is_refused_while_a_holder_that_is_off_is_needed_to_replace_what_goes() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(3, &[("redundancy.needed", "2"), ("redundancy.total", "3")]);
    owner.write("evicted", noise(1, MIB));
    owner.sync();
    owner.ok(&["evict", "evicted"]);
    holders[1].stop();
    holders[2].destroy();
    owner.await_online(2);
    let _new = scratch.holder("new", &owner);
    owner.run(&["remove", "holder1"]).expect(1).says("holder1 has the only copy");
    holders[1].start();
    owner.await_online(4);
    assert!(owner.read("evicted") == noise(1, MIB));
}

#[test]
fn a_removal_also_saves_the_only_copy_of_a_friends_backup_while_that_friend_is_off() {
    let scratch = Scratch::new().only_on_request();
    let (founder, holders) = scratch.circle(1, &[("store.offer", "0")]);
    let mut friend = scratch.device("friend");
    friend.init();
    friend.start();
    friend.ok(&["join", founder.ok(&["invite"]).trim()]);
    friend.write("file", noise(1, MIB));
    friend.sync();
    friend.destroy();
    founder.run(&["remove", "holder1"]).expect(1).says("of the backup of friend");
    let replacement = scratch.device("replacement");
    replacement.try_replace(&holders[0], &founder).expect(1).says("holder1 is online, and has the only copy");

    founder.set("store.offer", "1GB");
    founder.ok(&["remove", "holder1"]);
    drop(holders);
    assert!(fs::read(scratch.restored("heir", &friend, &founder).join("file")).unwrap() == noise(1, MIB));
}

#[test]
fn what_is_ignored_and_only_on_holders_is_pruned_by_no_device() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let disk = Disk::new(&scratch, "disk", 96);
    let mut owner = scratch.device("owner");
    owner.home = disk.path.join("home");
    let (mut owner, holders) = scratch.circle_around(owner, 1, &[("store.offer", "0")]);
    let source = scratch.directory("Videos");
    fs::write(source.join("wedding"), noise(1, 70 * MIB)).unwrap();
    owner.ok(&["import", text(&source)]);
    owner.write("deleted", noise(2, 6 * MIB));
    owner.sync();
    sh(&owner.mount, "echo /Videos > .kithignore && rm deleted");
    owner.sync();
    owner.await_warning("of ignored files is not on this machine");

    let desk = scratch.sibling("desk", &owner, &holders[0]);
    for pruner in [&desk, &owner] {
        keep_only_the_newest(pruner);
        pruner.ok(&["prune"]);
    }
    wait_for("the deleted file's space", || holders[0].number("/stored_bytes") < 75 * MIB);
    owner.restart();
    assert!(owner.read("Videos/wedding") == noise(1, 70 * MIB));

    fs::remove_dir_all(owner.at("Videos")).unwrap();
    wait_for("the ignored file's space", || {
        owner.sync();
        desk.sync();
        owner.ok(&["prune"]);
        holders[0].number("/stored_bytes") < MIB
    });
}

#[test]
fn a_second_card_replaces_no_photo_unsaid_or_unsaved() {
    let scratch = Scratch::new().only_on_request();
    let (owner, _holders) = scratch.circle(1, &[]);
    let card = scratch.path("card/DCIM");
    // Each card is at the same path, and their photos have the same name, size and time.
    let insert = |photo: &str| {
        sh(
            &scratch.path(""),
            &format!(
                "rm -rf card && mkdir -p card/DCIM && cd card/DCIM && echo {photo} > IMG_0001.JPG && echo both > same && touch -d @1000 *"
            ),
        )
    };
    insert("first");
    owner.ok(&["import", text(&card)]);
    insert("other");
    owner
        .run(&["import", text(&card)])
        .expect(1)
        .says("IMG_0001.JPG: a file in its place came from another source")
        .says("1 path");
    assert_eq!(owner.read("DCIM/IMG_0001.JPG"), b"first\n");

    owner.sync();
    owner
        .run(&["import", text(&card)])
        .expect(0)
        .says("replaced or deleted: DCIM/IMG_0001.JPG")
        .says("warning: 1 file");
    assert_eq!(sh(&owner.mount, "cat DCIM/IMG* .snapshots/latest/DCIM/IMG*"), "other\nfirst\n");
    // Two directories that are made together can have one birth time.
    sh(&scratch.path(""), "mkdir a b && echo a > a/x && echo b > b/x && mv a slot");
    owner.ok(&["import", text(&scratch.path("slot"))]);
    sh(&scratch.path(""), "mv slot a && mv b slot");
    owner.run(&["import", text(&scratch.path("slot"))]).expect(1).says("came from another source");
    sh(&scratch.path(""), "mkdir -p third/DCIM && touch third/DCIM/IMG_0002.JPG");
    owner.run(&["import", text(&scratch.path("third/DCIM")), "--delete"]).expect(1).says("came from another source");
    assert_eq!(owner.read("DCIM/IMG_0001.JPG"), b"other\n");
}

#[test]
fn what_a_mapping_wrote_is_in_the_next_sync_and_outlives_a_clean_stop() {
    const SIZE: usize = 32 * MIB;
    let scratch = Scratch::new();
    let (mut owner, _holders) = scratch.circle(1, &[]);
    owner.write("mapped", vec![1; SIZE]);
    owner.sync();
    let file = File::options().read(true).write(true).open(owner.at("mapped")).unwrap();
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the mapping is of a file of that size, and nothing else in this process refers to it.
    let start = unsafe { libc::mmap(std::ptr::null_mut(), SIZE, protection, libc::MAP_SHARED, file.as_raw_fd(), 0) };
    assert_ne!(start, libc::MAP_FAILED);
    // SAFETY: every offset is within the mapping, which stays until the end of the test.
    let write = |value: u8| {
        for at in (0..SIZE).step_by(8192) {
            unsafe { start.cast::<u8>().add(at).write_volatile(value) };
        }
    };
    let lost = |bytes: Vec<u8>, value: u8| bytes.iter().step_by(8192).filter(|&&byte| byte != value).count();

    write(2);
    owner.sync();
    assert_eq!(lost(owner.read(".snapshots/latest/mapped"), 2), 0);
    write(3);
    owner.stop();
    // SAFETY: it is not used after this.
    assert_eq!(unsafe { libc::munmap(start, SIZE) }, 0);
    owner.start();
    assert_eq!(lost(owner.read("mapped"), 3), 0);
}
