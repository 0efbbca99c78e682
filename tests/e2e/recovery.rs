//! A recovery gets the best that is left, when something else is wrong as well.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::deleting::keep_only_the_newest;
use crate::harness::*;

/// The owner's last snapshot is only on the second holder, and the first has the one before it.
fn circle_with_a_full_friend(scratch: &Scratch) -> (Device, Device, Device) {
    let (owner, mut holders) = scratch.circle(2, &[]);
    owner.write("photos", noise(1, 2 * MIB));
    owner.sync();
    holders[0].fill_up();
    for line in ["one more line", "and another"] {
        owner.write("note", line);
        owner.run(&["sync"]).expect(3);
    }
    let nas = holders.pop().unwrap();
    (owner, holders.pop().unwrap(), nas)
}

#[test]
fn when_the_newest_snapshot_cannot_be_read_the_newest_that_can_comes_back_and_the_rest_follows() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, friend, mut nas) = circle_with_a_full_friend(&scratch);
    let safe = owner.snapshots().remove(0);
    owner.destroy();
    nas.stop();

    let mut heir = scratch.device("heir");
    let recovered = Outcome::of(heir.recover_command(&friend.listen).args(["--json", "--kit", text(&owner.kit)]));
    let recovered = recovered.expect(3).says("which owner made, cannot be read").says("It may be on holder2");
    let report: serde_json::Value = serde_json::from_str(&recovered.stdout).unwrap();
    assert_eq!(report, serde_json::json!({"snapshot": safe, "newest": "unknown"}));
    let target = scratch.path("restored");
    heir.run(&["restore", "--to", text(&target)]).expect(3).says("It may be on holder2").says(&safe);
    assert!(fs::read(target.join("photos")).unwrap() == noise(1, 2 * MIB));

    heir.start();
    assert!(heir.read("photos") == noise(1, 2 * MIB));
    heir.run(&["status"]).says("At risk").says("holder2 to be switched on").says("set aside");
    heir.write("meanwhile", "x");
    nas.start();
    wait_for("the newest snapshot to be merged", || {
        fs::read(heir.at("note")).is_ok_and(|bytes| bytes == b"and another")
    });
    assert_eq!(sh(&heir.mount, "ls"), "meanwhile\nnote\nphotos\n");
}

#[test]
fn a_file_whose_newest_version_is_lost_comes_back_in_the_one_before() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(2, &[]);
    owner.write("work/thesis", noise(1, MIB));
    owner.sync();
    // There is room for the list of files, and not for their content.
    holders[0].set("store.offer", &(holders[0].number("/stored_bytes") + MIB / 4).to_string());
    owner.write("work/thesis", noise(2, MIB));
    owner.run(&["sync"]).expect(3);
    owner.destroy();
    holders[1].stop();

    let heir = scratch.recover("heir", &owner, &holders[0]);
    for (path, target, file) in
        [(".", "all", "work/thesis"), ("work", "some", "work/thesis"), ("work/thesis", "one", "thesis")]
    {
        let target = scratch.path(target);
        let restored = heir.run(&["restore", path, "--to", text(&target)]).expect(3);
        restored.says("restored in an older version: work/thesis").says("may be on holder2");
        assert!(fs::read(target.join(file)).unwrap() == noise(1, MIB));
    }
    holders[1].start();
    heir.ok(&["restore", "--overwrite", "--to", text(&scratch.path("all"))]);
    assert!(fs::read(scratch.path("all/work/thesis")).unwrap() == noise(2, MIB));
}

#[test]
fn a_snapshot_whose_list_of_files_has_rotted_gives_way_to_the_one_before_at_the_first_try() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, holders) = scratch.circle(1, &[]);
    owner.write("old", "1");
    owner.sync();
    let before = holders[0].fragments();
    // Names that do not compress make the new pack of trees the largest new fragment.
    for name in noise(1, 16 * 200).chunks(16) {
        owner.write(&blake3::hash(name).to_hex(), "");
    }
    owner.sync();
    owner.destroy();
    let trees = holders[0].fragments().into_iter().find(|path| !before.contains(path)).unwrap();
    let mut bytes = fs::read(&trees).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&trees, bytes).unwrap();
    let heir = scratch.device("heir");
    heir.try_recover(&owner.kit, &holders[0].listen).expect(3).says("that can be read has 1 file");
}

#[test]
fn a_holder_that_has_lost_its_databases_has_the_heads_and_the_roster_in_its_store() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    for version in ["forgotten", "kept"] {
        owner.write("file", version);
        owner.sync();
    }
    owner.ok(&["forget", &owner.snapshots()[0]]);
    let snapshots = owner.snapshots();
    owner.destroy();
    holders[0].stop();
    holders[0].damage_database("state.redb");
    fs::remove_file(holders[0].home.join("state/essentials")).unwrap();
    holders[0].start();

    // Only a head says that a snapshot is forgotten.
    let heir = scratch.recover("heir", &owner, &holders[0]);
    assert_eq!(heir.snapshots(), snapshots);
    assert_eq!(heir.started().read("file"), b"kept");
}

#[test]
fn a_friend_who_has_reinstalled_serves_from_the_old_store_while_the_owner_is_dead() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[]);
    let mut friend = scratch.device("friend");
    friend.init();
    friend.start();
    friend.ok(&["join", owner.ok(&["invite"]).trim()]);
    for device in [&owner, &friend] {
        device.write("file", &device.name);
        device.sync();
    }
    owner.destroy();
    friend.stop();
    let store = scratch.path("store");
    fs::rename(friend.home.join("store"), &store).unwrap();
    friend.destroy();

    let mut again = scratch.device("friend-again");
    let options = ["--listen", &again.listen, "--mount", text(&again.mount), "--offer", "1GB", "--store", text(&store)];
    let recover =
        [&["recover", "--name", "again", "--replaces", "friend", "--kit", text(&friend.kit)], &options[..]].concat();
    again.run(&recover).expect(3).says("It may be on owner");
    again.start();
    again.await_warning("would look empty");
    assert_eq!(again.status()["mounted"], false);

    let mut heir = scratch.device("heir");
    heir.try_replace(&owner, &again).expect(0);
    assert_eq!(heir.set_and_start("store.offer", "1GB").read("file"), b"owner");
    // The friend's own backup died with the owner's disk, and once that is certain the folder can begin again.
    wait_for("the folder to be mounted", || again.status()["mounted"] == true);
    again.write("new", "x");
    again.sync();
}

#[test]
fn a_recovery_that_has_heard_from_no_holder_is_not_safe_and_shows_no_empty_folder() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    owner.write("file", "precious");
    owner.sync();
    owner.stop();
    holders[0].stop();
    // Only the roster is left in the owner's store.
    let store = scratch.directory("store");
    sh(&owner.home, &format!("cp store/kithfs-store store/*.roster {}", text(&store)));
    owner.destroy();

    let mut heir = scratch.device("heir");
    let place = ["--listen", &heir.listen, "--mount", text(&heir.mount), "--offer", "1GB", "--store", text(&store)];
    let recover = [&["recover", "--name", "heir", "--kit", text(&owner.kit)], &place[..]].concat();
    let recovered = heir.run(&recover).expect(3).says("it may be on holder1");
    assert!(!recovered.stdout.contains("no snapshot"), "{}", recovered.stdout);
    heir.start();
    heir.run(&["status"]).says("At risk").says("holder1 to be switched on").says("would look empty");
    holders[0].start();
    wait_for("the folder", || fs::read(heir.at("file")).is_ok_and(|bytes| bytes == b"precious"));
}

#[test]
fn a_founder_whose_only_holder_is_dead_gets_back_in_by_force_and_removes_it() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    owner.write("file", "lost with the holder");
    owner.sync();
    holders[0].stop();
    let mut late = scratch.holder("late", &owner);
    late.stop();
    owner.destroy();
    // Whatever the owner gave the newcomer in the meantime is lost too.
    late.fragments().iter().for_each(|fragment| fs::remove_file(fragment).unwrap());
    late.start();

    let mut heir = scratch.device("heir");
    heir.try_recover(&owner.kit, &late.listen).expect(1).says("holder1").says("--force");
    let forced = ["--kit", text(&owner.kit), "--replaces", &owner.name, "--force"];
    Outcome::of(heir.recover_command(&late.listen).args(forced)).expect(3);
    heir.start();
    heir.ok(&["remove", "holder1"]);
    let is_mounted = || fs::metadata(&heir.mount).unwrap().dev() != fs::metadata(&heir.home).unwrap().dev();
    wait_for("the folder", is_mounted);
    heir.write("anew", "a new beginning");
    wait_for("a new backup", || heir.run(&["sync"]).code == 0);
}

#[test]
fn a_recovery_fetches_no_more_after_a_long_history_than_after_a_short_one() {
    let scratch = Scratch::with(&[SHORT_GRACE, &[("snapshot.quiet", "1ms")]].concat()).only_on_request();
    let link = Link::new();
    let mut devices = [("owner", 1), ("friend", 2)].map(|(name, port)| link.device(&scratch, 0, name, port));
    for device in &mut devices {
        device.init();
        keep_only_the_newest(device);
        device.start();
    }
    let [owner, friend] = &devices;
    friend.ok(&["join", owner.ok(&["invite"]).trim()]);
    let received = || link.0[1].run("awk '/cable/ { print $2 }' /proc/net/dev").trim().parse::<usize>().unwrap();
    let cost_of_recovery = |name: &str, port: u16| {
        let heir = link.device(&scratch, 1, name, port);
        let before = received();
        heir.try_recover(&owner.kit, &friend.listen).expect(0);
        heir.ok(&["restore", "--to", text(&scratch.path(&format!("{name}-restored")))]);
        received() - before
    };
    for device in &devices {
        device.write("thesis", "precious");
        device.sync();
    }
    let short = cost_of_recovery("early", 1);
    owner.ok(&["remove", "early"]);

    for device in &devices {
        wait_for("a long history", || {
            sh(&device.mount, "for _ in {1..100}; do touch thesis; sleep 0.01; done");
            device.snapshots().len() >= 200
        });
        device.sync();
        device.ok(&["prune"]);
        // The head of a prune lists all that it released, so its size is that of the prune and not of the history.
        fs::rename(device.at("thesis"), device.at("final")).unwrap();
        device.sync();
    }
    wait_for("the grace to end", || devices.iter().all(|device| device.fragments().len() < 15));
    let long = cost_of_recovery("late", 2);
    // The heads alone are about 80 kB for each of the two owners.
    assert!(long < short + 30_000, "{short} bytes before, and {long} after");

    // The daemon gets the rest in the background, and so can prune.
    let heir = link.device(&scratch, 1, "late", 2).started();
    heir.sync();
    heir.ok(&["prune"]);
    assert_eq!(heir.snapshots(), owner.snapshots());
    assert_eq!(heir.snapshots().len(), 2, "the one that the prune kept, and the one after it");
}

#[test]
fn a_second_try_goes_on_from_the_first() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    for number in 0..60 {
        owner.write("file", number.to_string());
        owner.sync();
    }
    owner.destroy();
    holders[0].set("network.upload_limit", "25kB/s");
    let heir = scratch.device("heir");
    let sent =
        || holders[0].number("/traffic/repair_sent") + socket_bytes(&[holders[0].process().unwrap()])[0][0] as usize;
    let first = Background(heir.recover_command(&holders[0].listen).args(["--kit", text(&owner.kit)]).spawn().unwrap());
    wait_for("most of the index to be read", || sent() > 200_000);
    drop(first);
    heir.run(&["status"]).expect(1).says("not set up");

    // Without the newest index files, the second try can only succeed with what the first has read.
    holders[0].stop();
    let mut fragments = holders[0].fragments();
    fragments.sort_by_key(|path| fs::metadata(path).unwrap().modified().unwrap());
    fs::remove_file(fragments.last().unwrap()).unwrap();
    holders[0].set_and_start("network.upload_limit", "none");
    heir.try_recover(&owner.kit, &holders[0].listen).expect(0);
    assert_eq!(heir.snapshots().len(), 60);
    assert!(!heir.home.join("state/.partial-recover").exists());
}

#[test]
fn a_tip_that_is_lost_for_good_is_set_aside_and_merging_and_pruning_go_on() {
    let scratch = Scratch::with(SHORT_GRACE).only_on_request();
    let (mut laptop, mut holders) = scratch.circle(2, &[("store.offer", "0")]);
    laptop.write("old", noise(1, 5 * MIB));
    laptop.sync();
    let mut desks = ["desk", "work"].map(|name| scratch.sibling(name, &laptop, &holders[0]));
    for desk in &mut desks {
        desk.sync();
        desk.stop();
    }
    holders[0].fill_up();
    laptop.write("last", "only on the second holder");
    laptop.run(&["sync"]).expect(3);
    laptop.destroy();
    holders[1].destroy();
    holders[0].set("store.offer", "1GB");
    desks.iter_mut().for_each(Device::start);
    let [desk, work] = &desks;

    // Merging does not even wait for the dead machines to be removed.
    desk.write("from-desk", "d");
    // The two desks publish at once, and each is at risk until it has read the other's newest index file.
    wait_for("the backup to be degraded", || {
        let synced = desk.run(&["sync"]).says("holder2");
        assert_ne!(synced.code, 0, "{}", synced.stdout);
        synced.code == 3
    });
    wait_for("the merge", || work.at("from-desk").exists());
    for name in ["owner", "holder2"] {
        desk.ok(&["remove", name]);
    }
    sh(&work.mount, "echo w > from-work && rm old");
    converge(&[desk, work]);
    assert_eq!(sh(&desk.mount, "ls"), "from-desk\nfrom-work\n");
    desk.await_warning("the last snapshot of owner cannot be read and is set aside");
    desk.run(&["restore", "--to", text(&scratch.path("out"))]).expect(3);

    keep_only_the_newest(desk);
    desk.run(&["prune"]).expect(0).says("the last snapshot of owner is on no machine");
    desk.await_warning("the last snapshot of owner was lost");
    wait_for("the space to be freed", || {
        converge(&[desk, work]);
        desk.ok(&["prune"]);
        holders[0].number("/stored_bytes") < MIB
    });
    assert_same(&desk.mount, &scratch.restored("heir", &laptop, &holders[0]));
}

#[test]
fn an_owner_with_fragments_is_never_told_that_there_is_no_snapshot() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, holders) = scratch.circle(1, &[("network.upload_limit", "8MB/s")]);
    owner.write("large", noise(1, 80 * MIB));
    let sync = Background(owner.command(&["sync"]).spawn().unwrap());
    wait_for("part of the first upload", || {
        !holders[0].fragments().is_empty() && holders[0].number("/stored_bytes") > 16 * MIB
    });
    wait_for("a whole fragment", || !crate::repair::indexes(&holders, "").is_empty());
    owner.destroy();
    drop(sync);
    let heir = scratch.device("heir");
    let recovered = heir.try_recover(&owner.kit, &holders[0].listen).expect(3).says("of this owner's backup");
    assert!(!recovered.stdout.contains("no snapshot"), "{}", recovered.stdout);
    heir.run(&["restore", "--to", text(&scratch.path("out"))]).expect(1).says("of this owner's backup");
}

#[test]
fn content_comes_back_from_its_own_packs_when_the_index_files_that_list_it_are_lost() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    owner.write("photos", noise(1, 5 * MIB));
    owner.sync();
    let index = holders[0].fragments().into_iter().max_by_key(|path| fs::metadata(path).unwrap().modified().unwrap());
    owner.write("note", "later");
    owner.sync();
    owner.destroy();
    holders[0].stop();
    fs::remove_file(index.unwrap()).unwrap();
    holders[0].start();
    assert!(fs::read(scratch.restored("heir", &owner, &holders[0]).join("photos")).unwrap() == noise(1, 5 * MIB));
}
