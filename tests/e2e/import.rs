//! `import`, once and kept.

use std::fs;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::harness::*;

#[test]
fn an_import_is_faithful_keeps_no_copy_and_repeats_only_what_changed() {
    let scratch = Scratch::new().only_on_request();
    let (owner, holders) = scratch.circle(2, &[]);
    let source = scratch.directory("source");
    sh(&source, crate::restore::ODDITIES);
    fs::write(source.join("large"), noise(1, 5 * MIB)).unwrap();
    sh(&source, "echo old > sly && touch -d @1000 sly");
    assert!(!owner.at("source").exists());
    let import = ["import", text(&source), "--delete", "--exclude", "*.tmp"];
    owner.ok(&import);
    wait_for("a repeat to read nothing", || owner.ok(&import).starts_with("Imported 0 files"));
    owner.sync();
    assert_eq!((owner.number("/cache_bytes"), owner.number("/pending_bytes")), (0, 0));
    assert_same(&source, &owner.at("source"));

    sh(
        &source,
        "echo new > sly && touch -d @1000 sly && echo more >> one/a && rm -r shared fifo && mkdir fifo && echo x > a.tmp",
    );
    owner.run(&import).expect(0).says("16 B");
    sh(&source, "rm a.tmp");
    assert_same(&source, &owner.at("source"));
    owner.sync();
    assert_same(&source, &scratch.restored("heir", &owner, &holders[0]).join("source"));

    owner.ok(&["import", text(&source.join("sly")), "deep/er/name"]);
    assert_eq!(owner.read("deep/er/name"), b"new\n");
    owner.write("source/sly", "edited");
    owner.write("source/mine", "precious");
    owner.run(&import).expect(1).says("source/sly: a file in its place").says("source/mine: a file in its place");
    assert_eq!(sh(&owner.at("source"), "cat sly mine"), "editedprecious");
    owner.sync();
    owner.ok(&import);
    assert_same(&source, &owner.at("source"));
    owner.run(&["import", text(&owner.at("deep"))]).expect(1).says("belongs to kithfs");
    owner.run(&["import", text(&source), ".snapshots"]).expect(1).says("taken");
}

/// Enough to go straight to holders.
fn large_source(scratch: &Scratch) -> std::path::PathBuf {
    let source = scratch.directory("source");
    fs::write(source.join("0-large"), noise(1, 40 * MIB)).unwrap();
    sh(&source, crate::restore::ODDITIES);
    sh(&source, "mkdir -p many/below && for n in {1..600}; do echo $n > many/$n; done && touch many/below/empty");
    sh(&source, "echo a > holes && truncate -s 9M holes && echo b >> holes && truncate -s 20M holes");
    source
}

#[test]
fn a_large_import_passes_the_local_disk_by_and_leaves_ignored_files_here() {
    let scratch = Scratch::new().only_on_request();
    let (owner, holders) = scratch.circle(2, &[]);
    let source = large_source(&scratch);
    sh(&source, "mkdir project && echo build > project/.kithignore");
    fs::write(source.join("project/build"), noise(2, 10 * MIB)).unwrap();
    owner.await_online(3);
    owner.ok(&["import", text(&source)]);
    assert_eq!((owner.number("/cache_bytes"), owner.number("/pending_bytes") / MIB), (0, 10));
    assert_eq!(owner.number("/traffic/backup_sent") / MIB, 2 * 40);
    owner.ok(&["prune"]);
    owner.sync();
    assert_eq!(owner.number("/traffic/backup_sent") / MIB, 2 * 40);
    assert_same(&source, &owner.at("source"));
    sh(&source, "touch -r project ../time && rm project/build && touch -r ../time project");
    assert_same(&source, &scratch.restored("heir", &owner, &holders[0]).join("source"));
}

#[test]
fn a_large_import_that_loses_a_holder_keeps_what_is_not_safe() {
    let scratch = Scratch::new();
    let settings = [("redundancy.needed", "1"), ("redundancy.total", "2"), ("network.upload_limit", "16MB/s")];
    let (owner, mut holders) = scratch.circle(2, &settings);
    let source = large_source(&scratch);
    owner.await_online(3);
    holders[1].signal(rustix::process::Signal::STOP);
    let mut import = owner.command(&["import", text(&source)]).spawn().unwrap();
    wait_for("the upload to begin", || owner.number("/traffic/backup_sent") > 0);
    holders[1].kill();
    assert!(import.wait().unwrap().success());
    holders[0].stop();
    assert_same(&source, &owner.at("source"));
    holders.iter_mut().for_each(Device::start);
    owner.sync();
    assert_same(&source, &scratch.restored("heir", &owner, &holders[0]).join("source"));
}

#[test]
fn files_get_their_names_while_a_large_one_follows_and_a_kill_leaves_no_half() {
    let scratch = Scratch::new();
    let (mut owner, _holders) = scratch.circle(1, &[("network.upload_limit", "2MB/s")]);
    let source = scratch.directory("source");
    sh(&source, "perl -e 'for (1 .. 17000) { open(F, \">\", $_) or die; print F $_ }'");
    fs::write(source.join("large"), noise(1, 100 * MIB)).unwrap();
    owner.await_online(2);
    let mut import = owner.command(&["import", text(&source)]).spawn().unwrap();
    wait_for("the first turn's files", || owner.at("source/5000").exists());
    sh(&owner.mount, "sync .");
    owner.kill();
    assert!(!import.wait().unwrap().success());
    owner.start();
    assert!(!owner.at("source/large").exists());
    assert_eq!(owner.read("source/5000"), b"5000");
}

#[test]
fn unreadable_files_are_reported_and_the_rest_goes_in() {
    let scratch = Scratch::new();
    let (mut owner, place) = scratch.ordinary("owner");
    sh(&place, "mkdir -p s/closed && echo x | tee s/a s/secret > s/z && chmod 700 s/secret s/closed");
    owner.init_without_mount();
    owner.start();
    owner
        .run(&["import", text(&place.join("s"))])
        .expect(1)
        .says("Imported 2 files")
        .says("s/secret: Permission denied")
        .says("s/closed: Permission denied");
    let _holder = scratch.holder("holder", &owner);
    owner.sync();
    owner.ok(&["restore", "s", "--to", text(&place.join("out"))]);
    assert_eq!(sh(&place, "ls out/s"), "a\nz\n", "what could not be read looks empty");

    let disk = Disk::new(&scratch, "disk", 16);
    sh(&disk.path, "echo x > photo && mkdir -p old/lost+found && chmod 700 old/lost+found");
    let import = ["import", text(&disk.path), "--keep"];
    owner.run(&import).expect(1).says("old/lost+found: Permission denied");
    sh(&disk.path, "rmdir old/lost+found");
    owner.run(&import).expect(0);
}

#[test]
fn a_kept_source_stays_current_and_its_absence_is_no_deletion() {
    let scratch = Scratch::new();
    let source = scratch.directory("source");
    let disk = Disk::new(&scratch, "source/disk", 16);
    let (mut owner, _holders) = scratch.circle(1, &[("import.interval", "100ms")]);
    sh(&source, "echo 1 > first && echo 2 > disk/photo");
    owner.ok(&["import", text(&source), "copy", "--keep", "--delete"]);
    owner.run(&["import", text(&scratch.directory("other/copy"))]).expect(1).says("is the kept copy of");
    owner.restart();
    sh(&source, "rm first && echo 3 > second");
    wait_for("the copy to follow", || sh(&owner.at("copy"), "ls") == "disk\nsecond\n");
    assert!(owner.status()["sources"][0]["age_s"].is_u64());

    disk.unmount();
    owner.await_warning("no disk is mounted");
    owner.run(&["sync"]).expect(1).says(&format!("`kithfs import --forget` for {},", text(&source)));
    let blank = Disk::new(&scratch, "blank", 16);
    sh(&blank.path, &format!("mount --bind . {}", text(&disk.path)));
    owner.await_warning("disk: it is empty");
    disk.unmount();
    fs::rename(&source, scratch.path("elsewhere")).unwrap();
    owner.await_warning("No such file");
    fs::create_dir(&source).unwrap();
    owner.await_warning("it is empty");
    owner.ok(&["import", "--forget", text(&source)]);
    assert_eq!(
        (&owner.status()["sources"], sh(&owner.at("copy"), "cat second disk/photo")),
        (&serde_json::json!([]), "3\n2\n".into())
    );
}

#[test]
fn a_kept_source_that_keeps_failing_is_not_safe_and_is_told() {
    let scratch = Scratch::new();
    let source = scratch.directory("source");
    let told = scratch.path("told");
    let command = format!("echo $KITHFS_STATE: $KITHFS_SUMMARY >> {}", text(&told));
    let (owner, mut holders) = scratch.circle(1, &[("notify.desktop", "false"), ("notify.command", &command)]);
    fs::write(source.join("file"), "x").unwrap();
    owner.ok(&["import", text(&source), "--keep"]);
    owner.sync();
    fs::rename(&source, scratch.path("away")).unwrap();
    owner.run(&["sync"]).expect(1);
    owner.run(&["status"]).says("Pending. The kept import of");
    assert!(owner.status()["sources"][0]["problem"].as_str().unwrap().contains("No such file"));
    owner.set("notify.after", "1s");
    let await_told = |words| wait_for(words, || fs::read_to_string(&told).is_ok_and(|lines| lines.contains(words)));
    await_told("pending: The kept import of");
    owner.run(&["doctor"]).expect(3).says("ok       Redundancy");

    holders[0].stop();
    owner.write("new", "abc");
    await_told("not backed up yet");
    holders[0].start();
    owner.await_online(2);
    fs::rename(scratch.path("away"), &source).unwrap();
    owner.sync();
    owner.await_state("safe");
}

#[test]
fn sync_takes_in_a_kept_source_and_that_makes_good_what_holders_lost() {
    let scratch = Scratch::new();
    let source = scratch.directory("source");
    let (owner, mut holders) = scratch.circle(2, &[]);
    let import = ["import", text(&source), "--keep"];
    fs::write(source.join("large"), noise(1, 9 * MIB)).unwrap();
    owner.ok(&import);
    sh(&source, "echo 1 > later && ln later twin");
    owner.sync();
    assert_eq!(owner.read(".snapshots/latest/source/later"), b"1\n");

    wait_for("a repeat to read nothing", || owner.ok(&import).starts_with("Imported 0 files"));
    owner.sync();
    assert_eq!(owner.number("/cache_bytes"), 0);
    holders.iter_mut().for_each(Device::stop);
    for holder in &holders {
        wipe(&holder.home.join("store"));
    }
    holders.iter_mut().for_each(Device::start);
    owner.sync();
    assert_same(&source, &scratch.restored("heir", &owner, &holders[0]).join("source"));
}

#[test]
fn what_is_deleted_from_a_source_while_it_is_read_is_no_problem() {
    let scratch = Scratch::new();
    let source = scratch.directory("source");
    let (owner, _) = scratch.circle(0, &[]);
    let at = |number: u64| source.join(format!("{number:09}"));
    for number in 0..20 {
        fs::create_dir(at(number)).unwrap();
    }
    std::thread::scope(|scope| {
        let importing = scope.spawn(|| {
            for _ in 0..40 {
                owner.ok(&["import", text(&source), "--delete"]);
            }
        });
        for number in (0..).take_while(|_| !importing.is_finished()) {
            fs::create_dir(at(number + 20)).unwrap();
            fs::remove_dir(at(number)).unwrap();
        }
    });
    owner.ok(&["import", text(&source), "--delete"]);
    assert_same(&source, &owner.at("source"));
}

#[test]
fn a_file_that_is_renamed_while_an_import_replaces_it_shows_what_it_holds() {
    let scratch = Scratch::new();
    let source = scratch.directory("source");
    let (owner, _) = scratch.circle(0, &[]);
    let import = |name: &str, version: &str| {
        fs::write(source.join("file"), version).unwrap();
        owner.ok(&["import", text(&source.join("file")), name]);
    };
    for name in ["a", "b"] {
        import(name, "first");
    }
    for version in (0..100).map(|round| format!("version {round}")) {
        std::thread::scope(|scope| {
            let importing = scope.spawn(|| import("a", &version));
            while !importing.is_finished() {
                renameat_with(CWD, owner.at("a"), CWD, owner.at("b"), RenameFlags::EXCHANGE).unwrap();
            }
        });
        let shown = ["a", "b"].map(|name| String::from_utf8(owner.read(name)).unwrap());
        assert!(shown.contains(&version), "{version} is not among {shown:?}");
    }
}
