//! Snapshots: when they are taken, what they show, and how to reach the old ones.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn old_versions_are_in_the_folder_unlisted_and_read_only() {
    let scratch = Scratch::new().only_on_request();
    let (owner, _holders) = scratch.circle(1, &[]);
    assert_eq!(sh(&owner.mount, "ls .snapshots"), "");
    sh(&owner.mount, "mkdir d && echo 1 > d/f && echo x > gone && echo x > mode && echo 1 > h && mkdir l && ln h l/h");
    owner.sync();
    assert_eq!(sh(&owner.mount, "cat .snapshots/latest/d/f; ls .snapshots | wc -l"), "1\n2\n");
    sh(&owner.mount, "echo 2 > d/f && rm gone && chmod 600 mode && echo 2 > h && mkdir new && : > new/$'a\\e[2J'");
    owner.sync();
    sh(&owner.mount, "echo 3 > other");
    owner.sync();

    let ids = owner.snapshots();
    assert_eq!(
        sh(&owner.mount, &format!("cat .snapshots/*_{}/d/f .snapshots/latest/d/f; ls .snapshots | wc -l", ids[0])),
        "1\n2\n4\n"
    );
    assert!(!sh(&owner.mount, "ls -a; find .").contains("snapshots"));
    let refusals = [
        fs::write(owner.at(".snapshots/latest/d/f"), "x"),
        fs::remove_file(owner.at(".snapshots/latest/h")),
        fs::create_dir(owner.at(".snapshots/x")),
        fs::remove_dir(owner.at(".snapshots")),
    ];
    assert!(
        refusals.iter().all(|refusal| refusal.as_ref().unwrap_err().raw_os_error() == Some(libc::EROFS)),
        "{refusals:?}"
    );

    assert_eq!(
        owner.ok(&["diff", &ids[0], &ids[1][..8]]),
        "M d/f\n- gone\nM h\nM l/h\nA mode\n+ new/\n+ new/a\\u{1b}[2J\n"
    );
    assert_eq!(
        owner.json(&["diff", &ids[1]]),
        serde_json::json!([{ "change": "added", "path": "other", "directory": false }])
    );
    assert_eq!(owner.json(&["snapshots", "gone"])[1]["deleted"], true);
    owner.run(&["diff", &ids[0], &ids[1], "never"]).expect(1).says("neither");
    for (path, expected) in [
        ("d/f", &ids[..2]),
        (text(&owner.at("l")), &ids[..2]),
        ("gone", &ids[..2]),
        ("other", &ids[2..]),
        ("never", &[]),
    ] {
        let listed = owner.json(&["snapshots", path]);
        assert!(
            listed.as_array().unwrap().iter().map(|row| row["id"].as_str().unwrap()).eq(expected),
            "{path}: {listed}"
        );
    }
}

#[test]
fn a_clock_too_early_for_certificates_is_named() {
    let scratch = Scratch::new();
    let (mut owner, _holders) = scratch.circle(1, &[]);
    owner.shift_clock(Some("@1970-01-02 00:00:00"));
    owner.await_warning("before 1975");
    owner.write("file", "x");
    owner.shift_clock(Some("@1975-01-02 00:00:00"));
    owner.sync();
}

#[test]
fn clocks_name_snapshots_but_do_not_order_them() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, holders) = scratch.circle(1, &[]);
    for (shift, version) in
        [(Some("-3d"), "three days ago"), (Some("-1d"), "yesterday"), (Some("+20y"), "future"), (None, "now")]
    {
        owner.shift_clock(shift);
        owner.write("file", version);
        owner.sync();
    }
    let times: Vec<_> = owner
        .json(&["snapshots"])
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row["time"].as_str().unwrap().to_owned())
        .collect();
    assert!(times.len() == 4 && times[2] > times[3], "{times:?}");
    assert_eq!(sh(&scratch.restored("heir", &owner, &holders[0]), "cat file"), "now");
    owner.ok(&["restore", "file", "--at", "2 days ago", "--to", text(&scratch.path("then"))]);
    assert_eq!(sh(&scratch.path("then"), "cat file"), "three days ago");
    owner
        .run(&["restore", "--at", "1 week ago", "--to", text(&scratch.path("then"))])
        .expect(1)
        .says("no snapshot is from");
}

#[test]
fn a_snapshot_is_one_point_in_time_and_an_open_file_is_not_left_behind() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[("snapshot.max_delay", "600ms")]);
    sh(&owner.mount, "mkdir -p a/moving z && echo x > a/moving/file && truncate -s 8M a/counter z/counter");
    owner.write("a/counter", noise(1, 8 * MIB));
    // The counters are raised in this order, so at any one moment they fall by at most one along it.
    let places = [("a/counter", 0), ("a/counter", 8 * MIB as u64 - 8), ("z/counter", 4096)];
    let files = places.map(|(path, offset)| (File::options().write(true).open(owner.at(path)).unwrap(), offset));
    let raise = |count: u64| {
        for (file, offset) in &files {
            file.write_all_at(&count.to_le_bytes(), *offset).unwrap();
        }
    };
    raise(0);
    owner.sync();
    let before = owner.snapshots().len();
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            wait_for("snapshots without a quiet moment", || {
                let rows = owner.json(&["snapshots"]).as_array().unwrap()[before..].to_vec();
                rows.len() >= 6 && rows.iter().filter(|row| row["checkpoint"] == false).count() >= 2
            });
            is_done.store(true, Ordering::Relaxed);
        });
        for count in (1..).take_while(|_| !is_done.load(Ordering::Relaxed) && !watcher.is_finished()) {
            raise(count);
            let [from, to] = if count % 2 == 1 { ["a/moving", "z/moving"] } else { ["z/moving", "a/moving"] };
            fs::rename(owner.at(from), owner.at(to)).unwrap();
        }
    });
    let mut seen = Vec::new();
    for row in owner.json(&["snapshots"]).as_array().unwrap()[before..].iter().filter(|row| row["checkpoint"] == false)
    {
        let root = owner.at(sh(&owner.mount, &format!("ls -d .snapshots/*_{}", row["id"].as_str().unwrap())).trim());
        let counts = places.map(|(path, offset)| {
            let mut bytes = [0; 8];
            File::open(root.join(path)).unwrap().read_exact_at(&mut bytes, offset).unwrap();
            u64::from_le_bytes(bytes)
        });
        assert!(counts.is_sorted_by(|a, b| a >= b) && counts[0] - counts[2] <= 1, "{counts:?}");
        assert_eq!(sh(&root, "cat */moving/file"), "x\n");
        seen.push(counts[0]);
    }
    assert!(seen.len() >= 2 && seen.is_sorted() && seen[0] < seen[seen.len() - 1], "{seen:?}");
}

#[test]
fn sync_is_not_failed_by_the_snapshots_that_follow_its_own() {
    let scratch = Scratch::new();
    let code = [("redundancy.needed", "1"), ("redundancy.total", "3"), ("snapshot.max_delay", "20ms")];
    let (owner, _holders) = scratch.circle(3, &code);
    owner.await_online(4);
    std::thread::scope(|scope| {
        let syncing = scope.spawn(|| {
            for _ in 0..40 {
                owner.sync();
            }
        });
        for count in (0..).take_while(|_| !syncing.is_finished()) {
            owner.write("file", noise(count, 1000));
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    });
}

#[test]
fn a_long_first_upload_is_useful_before_it_ends() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, holders) = scratch.circle(1, &[]);
    owner.write("a-large", noise(2, 400 * MIB));
    owner.write("z-letter", "dear");
    owner.set("snapshot.max_delay", "300ms");
    // The holder runs only now and then, which makes the upload long.
    while !owner.status()["summary"].to_string().contains("the last snapshot is from") {
        for (signal, milliseconds) in [(Signal::CONT, 10), (Signal::STOP, 50)] {
            holders[0].signal(signal);
            std::thread::sleep(std::time::Duration::from_millis(milliseconds));
        }
    }
    owner.kill();
    holders[0].signal(Signal::CONT);
    assert_eq!(sh(&scratch.restored("rescue", &owner, &holders[0]), "ls; cat z-letter"), "z-letter\ndear");
    owner.start();
    let first = owner.json(&["snapshots"])[0].clone();
    assert_eq!((&first["checkpoint"], &first["files"]), (&true.into(), &1.into()));
    owner.sync();
    assert!(holders[0].number("/stored_bytes") < 440 * MIB, "the upload began again");
    owner.destroy();
    let heir = scratch.recover("heir", &owner, &holders[0]);
    let target = scratch.path("restored");
    heir.run(&["restore", "--snapshot", first["id"].as_str().unwrap(), "--to", text(&target)])
        .expect(0)
        .says("long upload");
    assert_eq!(sh(&target, "ls; cat z-letter"), "z-letter\ndear");
}

#[test]
fn ignored_files_stay_local_until_the_rule_goes() {
    let scratch = Scratch::new();
    let (mut owner, _holders) = scratch.circle(1, &[("cache.limit", "0")]);
    owner.write("p/.kithignore", "/target/\n*.o\n!keep.o\n");
    owner.write("p/target/deep/out", noise(3, MIB));
    sh(
        &owner.mount,
        "cd p && mkdir src && echo -n 1 | tee src/a.o src/keep.o > src/a.c && ln src/a.c target/a.c && ln target/deep/out target/out",
    );
    owner.sync();
    let listing = |owner: &Device| {
        sh(&owner.at(".snapshots/latest/p"), "find . -type f -printf '%P:%n ' | tr ' ' '\\n' | LC_ALL=C sort | xargs")
    };
    assert_eq!(listing(&owner), ".kithignore:1 src/a.c:1 src/keep.o:1\n");
    assert_eq!(
        (&owner.status()["state"], owner.number("/ignored_bytes"), owner.number("/pending_bytes")),
        (&"safe".into(), MIB + 1, 0)
    );
    owner.write("p/target/deep/more", "22");
    owner.run(&["evict", "p"]).expect(0).says("pinned or ignored");
    owner.restart();
    assert_eq!((&owner.status()["state"], owner.number("/ignored_bytes")), (&"safe".into(), MIB + 3));

    sh(&owner.mount, "mv p/target/deep p/rescued && mv p/src p/target/src");
    owner.sync();
    assert_eq!(listing(&owner), ".kithignore:1 rescued/more:1 rescued/out:1\n");
    fs::remove_file(owner.at("p/.kithignore")).unwrap();
    owner.sync();
    assert_eq!(owner.number("/ignored_bytes"), 0);
    assert_same(&owner.mount, &owner.at(".snapshots/latest"));
}
