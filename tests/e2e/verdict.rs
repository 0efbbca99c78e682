//! "Safe" is said only when it is true, and the user is told when it is not.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Stdio;

use crate::harness::*;

/// What `notify.command` has been given.
pub struct Told(PathBuf);

impl Told {
    pub fn listen(scratch: &Scratch, device: &Device) -> Self {
        let file = scratch.path("told");
        device.set("notify.desktop", "false");
        device.set("notify.command", &format!("echo \"$KITHFS_STATE: $KITHFS_SUMMARY\" >> {}", text(&file)));
        for key in ["notify.after", "notify.at_risk_after"] {
            device.set(key, "1s");
        }
        Self(file)
    }

    pub fn count(&self, words: &str) -> usize {
        fs::read_to_string(&self.0).unwrap_or_default().matches(words).count()
    }

    #[track_caller]
    pub fn await_words(&self, words: &str) {
        wait_for(&format!("to be told {words:?}"), || self.count(words) > 0);
    }
}

#[test]
fn with_every_friend_off_it_says_whom_to_ask_and_after_weeks_it_is_no_longer_safe() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(3, &[("redundancy.needed", "2"), ("redundancy.total", "3")]);
    let status = owner.status();
    assert_eq!([&status["confirmed_s"], &status["last_safe"]], [&serde_json::Value::Null; 2]);
    owner.write("evicted", noise(1, MIB));
    owner.write("local", noise(2, MIB));
    owner.sync();
    owner.ok(&["evict", "evicted"]);
    assert_eq!((&owner.status()["readable_now"], owner.number("/remote_only_bytes")), (&true.into(), MIB));

    holders[1..].iter_mut().for_each(Device::stop);
    owner.await_online(2);
    owner
        .run(&["status"])
        .says("Safe.")
        .says("cannot be fetched right now: that takes one more of holder2 and holder3 to be on");
    owner.run(&["metrics"]).says("kithfs_readable_now 0").says("kithfs_remote_only_bytes 1048576");
    holders[0].stop();
    owner.shift_clock(Some("+3d"));
    owner.sync();
    assert!((3 * 86_400..4 * 86_400).contains(&owner.number("/confirmed_s")));
    let last_safe = owner.status()["last_safe"].as_str().unwrap()[..10].to_owned();

    for shift in ["+90d", "-90d"] {
        owner.shift_clock(Some(shift));
        owner.set("cache.limit", "0");
        owner
            .run(&["sync"])
            .expect(1)
            .says("depends on holder1, holder2 and holder3, and was last confirmed 13 weeks ago");
        let status = owner.status();
        assert_eq!(
            (&status["state"], &status["survives"], &status["readable_now"]),
            (&"at-risk".into(), &0.into(), &false.into())
        );
        assert!(status["last_safe"].as_str().unwrap().starts_with(&last_safe) && owner.read("local") == noise(2, MIB));
        owner.run(&["doctor"]).expect(3).says("PROBLEM  Backup").says("to be switched on");
        owner.run(&["metrics"]).says("kithfs_state{state=\"at-risk\"} 1");
    }
    owner.set("cache.limit", "none");
    Told::listen(&scratch, &owner).await_words("at-risk: At risk. The backup depends on");

    // The clock only raised a doubt, so nothing was written off or uploaded again.
    holders[..2].iter_mut().for_each(Device::start);
    owner.await_state("degraded");
    owner.await_warning("holder3 has not confirmed what it holds for 13 weeks");
    holders[2].start();
    owner.await_state("safe");
    assert_eq!((owner.number("/traffic/backup_sent"), owner.number("/survives")), (0, 1));
}

#[test]
fn the_user_is_told_each_time_that_the_backup_survives_fewer_losses() {
    let scratch = Scratch::with(&[("cluster.heartbeat", "1s"), ("repair.typical_downtime", "300ms")]).only_on_request();
    let (owner, mut holders) = scratch.circle(3, &[]);
    owner.write("file", noise(1, MIB));
    owner.sync();
    let told = Told::listen(&scratch, &owner);
    holders[0].destroy();
    told.await_words("safe: The backup now survives the loss of 1 other machine; it used to survive that of 2");
    holders[1].destroy();
    told.await_words("survives the loss of no other machine");
    owner.await_warning("it used to survive that of 2");
    assert_eq!(told.count("1 other machine; it used"), 1);

    holders.extend(["new1", "new2"].map(|name| scratch.holder(name, &owner)));
    owner.sync();
    assert!(!owner.status()["warnings"].to_string().contains("used to survive"));
}

#[test]
fn a_first_import_that_is_cut_short_is_not_safe_and_goes_on_by_itself() {
    let scratch = Scratch::new();
    let (mut owner, _holders) = scratch.circle(2, &[("network.upload_limit", "2MB/s"), ("snapshot.quiet", "200ms")]);
    let source = scratch.directory("Pictures");
    for number in 0..80 {
        fs::write(source.join(format!("{number:03}.jpg")), noise(number, MIB)).unwrap();
    }
    let import = Background(owner.command(&["import", text(&source), "--keep"]).stderr(Stdio::null()).spawn().unwrap());
    wait_for("the first files", || owner.at("Pictures/003.jpg").exists());
    assert_eq!(
        (&owner.status()["state"], owner.status()["sources"][0]["path"].as_str()),
        (&"pending".into(), Some(text(&source)))
    );
    owner.kill();
    drop(import);

    owner.start();
    owner.run(&["sync", "--timeout", "1s"]).expect(1).says("Pictures has not finished");
    owner.set("network.upload_limit", "none");
    owner.await_state("safe");
    assert_eq!(owner.number("/files"), 80);
}

#[test]
fn a_kept_source_is_followed_to_wherever_its_path_leads_now() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let source = scratch.directory("Pictures");
    fs::write(source.join("1"), "1").unwrap();
    owner.ok(&["import", text(&source), "--keep", "--delete"]);
    fs::rename(&source, scratch.path("bigger-disk")).unwrap();
    symlink(scratch.path("bigger-disk"), &source).unwrap();
    fs::write(source.join("2"), "2").unwrap();
    owner.sync();
    assert_eq!(sh(&owner.mount, "cat .snapshots/latest/Pictures/*"), "12");

    // Given as a link, it follows that link too, and one that leads nowhere deletes nothing.
    owner.ok(&["import", text(&source), "--keep", "--delete"]);
    fs::rename(scratch.path("bigger-disk"), scratch.path("biggest-disk")).unwrap();
    owner.run(&["sync"]).expect(1).says("No such file");
    sh(&scratch.path(""), "ln -sfn biggest-disk Pictures && echo -n 3 > Pictures/3");
    owner.sync();
    assert_eq!(sh(&owner.mount, "cat .snapshots/latest/Pictures/*"), "123");
    assert_eq!(owner.status()["sources"].as_array().unwrap().len(), 1);
    owner.ok(&["import", "--forget", text(&source)]);
}

#[test]
fn each_source_and_a_blocked_prune_have_an_alarm_of_their_own() {
    let scratch = Scratch::with(&[("cluster.heartbeat", "1s")]).only_on_request();
    let (mut owner, mut holders) = scratch.circle(2, &[("import.interval", "200ms")]);
    let sources = ["one", "two"].map(|name| scratch.directory(name));
    for source in &sources {
        fs::write(source.join("file"), "x").unwrap();
        owner.ok(&["import", text(source), "--keep"]);
    }
    owner.sync();
    owner.ok(&["prune"]);
    wait_for("the daily prune to have begun counting", || owner.number("/uptime_s") >= 3);
    let told = Told::listen(&scratch, &owner);
    for source in &sources {
        fs::remove_dir_all(source).unwrap();
        told.await_words(&format!("The kept import of {} has a problem", text(source)));
    }
    holders[0].stop();
    owner.shift_clock(Some("+5d"));
    told.await_words("Old snapshots have not been pruned for 5 days: more than half");
    owner.await_warning("have not been pruned");
    assert_eq!(told.count("has a problem"), 2);
    holders[0].start();
    wait_for("the prune to go through", || !owner.status()["warnings"].to_string().contains("pruned"));
}
