//! The main job: out to the holders, and back after a loss.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::harness::*;

/// A real tree and a large file, copied into the folder as `data`.
fn fill(scratch: &Scratch, owner: &Device) -> PathBuf {
    let data = scratch.directory("data");
    fs::write(data.join("a-telling-name.bin"), noise(1, 40 * MIB)).unwrap();
    sh(
        &data,
        &format!(
            "cp -a /usr/include/linux . && ln -s linux/fs.h link && : > empty && cp -a . {}",
            text(&owner.at("data"))
        ),
    );
    owner.sync();
    data
}

fn flip_bytes(fragment: &Path) {
    let mut bytes = fs::read(fragment).unwrap();
    let half = bytes.len() / 2;
    for byte in bytes[half..].iter_mut().step_by(97) {
        *byte ^= 1;
    }
    fs::write(fragment, bytes).unwrap();
}

#[test]
fn everything_comes_back_without_the_owner_and_two_holders() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(6, FOUR_OF_SIX);
    let data = fill(&scratch, &owner);
    let status = owner.status();
    assert_eq!(
        (&status["state"], &status["survives"], &status["pending_bytes"]),
        (&"safe".into(), &2.into(), &0.into())
    );
    assert_eq!((&status["members"], &status["online"]), (&7.into(), &7.into()));
    // Holders that are new count as 90% available, and four of six of those are online 98.4% of the time.
    assert!(matches!(&status["warnings"].as_array().unwrap()[..], [only] if only.to_string().contains("about 98%")));
    owner.run(&["verify", "--full"]).expect(0).says("Intact");
    let stored: usize = holders.iter().map(|holder| holder.number("/stored_bytes")).sum();
    assert!((60 * MIB..66 * MIB).contains(&stored), "4-of-6 stored {stored} bytes");

    let secrets = [&b"a-telling-name"[..], b"videodev2.h", b"SPDX-License", &noise(1, 32)];
    holders.iter_mut().for_each(Device::stop);
    for file in holders.iter().flat_map(|holder| files_below(&holder.home)) {
        let bytes = fs::read(&file).unwrap();
        assert!(secrets.iter().all(|secret| memchr::memmem::find(&bytes, secret).is_none()), "{file:?} has plaintext");
    }

    owner.destroy();
    holders[..2].iter_mut().for_each(Device::destroy);
    holders[2..].iter_mut().for_each(Device::start);
    assert_same(&data, &scratch.restored("rescue", &owner, &holders[5]).join("data"));
    assert_same(&data, &scratch.recover("laptop", &owner, &holders[4]).started().at("data"));
}

#[test]
fn with_three_holders_destroyed_restore_brings_what_it_can_and_names_the_rest() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(6, &[("redundancy.needed", "2"), ("redundancy.total", "6")]);
    owner.write("sturdy", noise(2, MIB));
    owner.sync();
    owner.set("redundancy.needed", "4");
    let data = fill(&scratch, &owner);
    owner.destroy();
    holders[..3].iter_mut().for_each(Device::destroy);

    let heir = scratch.recover("heir", &owner, &holders[5]);
    let target = scratch.path("restored");
    let outcome = heir.run(&["restore", "--to", text(&target)]).expect(1).says("not restored: data/a-telling-name.bin");
    assert_eq!(fs::read(target.join("sturdy")).unwrap(), noise(2, MIB));
    let expected = describe(&data, Times::Included);
    let restored = describe(&target.join("data"), Times::Included);
    assert!(restored.iter().all(|(name, facts)| expected.get(name) == Some(facts)), "something wrong was restored");
    for name in expected.keys().filter(|name| !restored.contains_key(*name)) {
        assert!(outcome.stderr.contains(&format!("not restored: data/{}:", name.display())), "{name:?} is not named");
    }
    heir.run(&["verify"]).expect(1).says("affected: data/a-telling-name.bin");
}

#[test]
fn a_lost_holder_and_a_corrupt_one_are_routed_around_and_verify_names_it() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(6, FOUR_OF_SIX);
    let data = fill(&scratch, &owner);
    owner.destroy();
    holders[0].destroy();
    for fragment in holders[1].fragments().iter() {
        flip_bytes(fragment);
    }

    let heir = scratch.recover("heir", &owner, &holders[1]);
    let target = scratch.path("restored");
    heir.ok(&["restore", "--to", text(&target)]);
    assert_same(&data, &target.join("data"));
    let verdict = heir.run(&["verify"]).expect(3).says("corrupt: holder2");
    assert_eq!(verdict.stdout.matches("corrupt:").count(), 1, "{}", verdict.stdout);
}

#[test]
fn a_zeroed_fragment_a_truncated_one_and_one_of_another_pack_give_the_right_bytes() {
    let scratch = Scratch::new();
    let (mut owner, holders) = scratch.circle(6, &[("redundancy.needed", "3"), ("redundancy.total", "6")]);
    let data = fill(&scratch, &owner);
    owner.destroy();
    for fragment in holders[0].fragments() {
        fs::write(&fragment, vec![0; fs::metadata(&fragment).unwrap().len() as usize]).unwrap();
    }
    for fragment in holders[1].fragments() {
        fs::File::options()
            .write(true)
            .open(&fragment)
            .unwrap()
            .set_len(fs::metadata(&fragment).unwrap().len() / 2)
            .unwrap();
    }
    let swapped = holders[2].fragments();
    for fragment in &swapped[1..] {
        fs::copy(&swapped[0], fragment).unwrap();
    }
    assert_same(&data, &scratch.restored("heir", &owner, &holders[0]).join("data"));
}

#[test]
fn a_frozen_holder_is_routed_around() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(3, &[("redundancy.needed", "2"), ("redundancy.total", "3")]);
    owner.write("file", noise(3, 40 * MIB));
    owner.sync();
    owner.ok(&["evict", "file"]);
    holders[0].signal(Signal::STOP);
    assert!(owner.read("file") == noise(3, 40 * MIB));
}

#[test]
fn verify_asks_the_holders_not_the_cache_and_the_damage_is_repaired() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(3, &[]);
    owner.write("file", noise(4, 3 * MIB));
    owner.sync();
    owner.ok(&["evict", "file"]);
    owner.read("file");
    let fragment = fs::File::options().write(true).open(&holders[2].fragments()[0]).unwrap();
    fragment.write_all_at(b"rot", fragment.metadata().unwrap().len() - 100).unwrap();
    owner.run(&["verify"]).expect(3).says("corrupt: holder3 had 1 damaged");
    owner.await_state("safe");
    owner.ok(&["verify", "--full"]);
}

#[test]
fn only_what_is_new_is_uploaded() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, _holders) = scratch.circle(6, FOUR_OF_SIX);
    let data = fill(&scratch, &owner);
    let first = owner.number("/traffic/backup_sent");
    owner.restart();
    sh(&data, &format!("cp -a . {}", text(&owner.at("again"))));
    owner.sync();
    let again = owner.number("/traffic/backup_sent");
    assert!(again < first / 50, "the copy took {again} bytes, the original {first}");

    let mut longer = noise(1, 40 * MIB);
    longer.insert(17 * MIB, 7);
    owner.write("data/a-telling-name.bin", &longer);
    owner.sync();
    assert!(owner.number("/traffic/backup_sent") - again < 10 * MIB);
    let snapshots = owner.snapshots();
    owner.sync();
    assert_eq!(owner.snapshots(), snapshots, "nothing changed, so there is nothing to publish");
}

#[test]
fn a_file_is_backed_up_under_its_last_name_and_with_its_last_bytes() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[]);
    sh(&owner.mount, "echo whole > a.part && mv a.part a && echo old > b && touch -d @1000 b");
    owner.sync();
    sh(&owner.mount, "echo new | dd of=b conv=notrunc status=none && touch -d @1000 b");
    owner.sync();
    assert_eq!(sh(&scratch.restored("heir", &owner, &holders[0]), "ls -A; cat a b"), "a\nb\nwhole\nnew\n");
}

#[test]
fn it_snapshots_by_itself_and_resumes_after_a_restart() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, holders) = scratch.circle(2, &[]);
    owner.write("file", noise(5, 5 * MIB));
    assert_eq!((&owner.status()["state"], owner.number("/pending_bytes")), (&"pending".into(), 5 * MIB));
    owner.stop();
    owner.set("snapshot.quiet", "100ms");
    owner.start();
    owner.await_state("safe");
    owner.write("later", "more");
    owner.await_state("safe");
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &holders[0]));
}

#[test]
fn recovering_without_a_holder_of_the_snapshot_fails_and_leaves_nothing() {
    let scratch = Scratch::new();
    let (mut owner, mut holders) = scratch.circle(2, &[]);
    holders[1].stop();
    owner.write("file", "precious");
    owner.run(&["sync"]).expect(3);
    owner.destroy();
    holders[0].stop();
    holders[1].start();
    let heir = scratch.device("heir");
    heir.try_recover(&owner.kit, &holders[1].listen)
        .expect(1)
        .says("no member that answered has a snapshot")
        .says("holder1");
    assert!(!heir.home.exists());

    // Now the second holder has the head, but none of the fragments.
    holders[0].start();
    scratch.recover("witness", &owner, &holders[0]);
    wait_for("the news to spread", || holders[1].number("/members") == 4);
    holders[0].stop();
    heir.try_recover(&owner.kit, &holders[1].listen).expect(1).says("holder1");
    holders[0].start();
    assert_eq!(scratch.recover("heir", &owner, &holders[1]).started().read("file"), b"precious");
}

#[test]
fn a_recovered_machine_carries_on_the_history() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, holders) = scratch.circle(2, &[]);
    sh(&owner.mount, "mkdir -p a/b c && echo 1 > a/b/one && echo 2 > c/two && ln c/two a/two");
    owner.sync();
    owner.destroy();
    let mut heir = scratch.device("heir");
    Outcome::of(heir.recover_command(&holders[0].listen).args(["--replaces", "owner", "--kit", text(&owner.kit)]))
        .expect(0);
    heir.start();
    heir.sync();
    assert_eq!((heir.snapshots().len(), heir.number("/members")), (1, 3));
    sh(&heir.mount, "echo 3 >> a/two && mv a/b c/b");
    heir.sync();
    assert_eq!((heir.snapshots().len(), &heir.status()["warnings"]), (2, &serde_json::json!([])));
    assert_same(&heir.mount, &scratch.restored("third", &owner, &holders[1]));
}

#[test]
fn an_old_copy_of_the_state_overwrites_no_newer_snapshot() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(2, &[]);
    owner.write("old", "1");
    owner.sync();
    owner.stop();
    sh(&owner.home, "cp -a state last-week");
    owner.start();
    owner.write("newer", "2");
    owner.sync();
    let newer = owner.snapshots().pop().unwrap();
    owner.stop();
    sh(&owner.home, "rm -r state && mv last-week state");
    holders.iter_mut().for_each(Device::stop);
    owner.start();
    owner.write("stale", "3");
    holders.iter_mut().for_each(Device::start);
    owner.sync();
    assert_eq!(sh(&owner.mount, "cat old newer stale"), "123");
    let heir = scratch.recover("heir", &owner, &holders[0]);
    let target = scratch.path("restored");
    heir.ok(&["restore", "--snapshot", &newer, "--to", text(&target)]);
    assert_eq!((sh(&target, "cat old newer"), heir.snapshots().len()), ("12".into(), 3));
}

#[test]
fn holders_learn_no_name_and_no_content() {
    let scratch = Scratch::new();
    let (owner, mut holders) = scratch.circle(1, &[]);
    let content = noise(1, 100_000);
    owner.write("a-telling-directory/a-telling-name", &content);
    owner.sync();
    holders[0].stop();
    let kept: Vec<u8> = files_below(&holders[0].home).iter().flat_map(|path| std::fs::read(path).unwrap()).collect();
    let has = |bytes: &[u8]| memchr::memmem::find(&kept, bytes).is_some();
    assert!(has(b"age-encryption.org") && !has(b"a-telling") && !has(&content[5000..5016]));
    assert!(!has(blake3::hash(&content).as_bytes()));
}
