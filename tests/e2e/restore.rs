//! What comes back is what went in, by every route, and nothing else is touched.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal};

use crate::harness::*;

pub const ODDITIES: &str = r#"
    long=$(printf 'x%.0s' {1..255})
    for name in $'n\xe8' $'n\xe9' $'new\nline' "$long"; do echo "$name" > "$name"; ln -s "$name" "to-${name:0:200}"; done
    truncate -s 1G sparse && echo -n x | dd of=sparse bs=1 seek=536870912 conv=notrunc status=none
    mkdir one two empty shared && echo linked > one/a && ln one/a two/b
    mkfifo fifo && ln fifo two/fifo && mknod null c 1 3 && mknod loop b 7 300 && ln -s nowhere dangling
    perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(Local => "socket", Listen => 1) or die'
    echo x > modes && chown 1234:5678 modes && chown -h 12:34 dangling && chmod 3750 modes shared
    setfattr -n user.binary -v 0x00ff0a00 modes && setfattr -n user.empty empty
    setfacl -m u:1234:rw one/a && setfacl -d -m g:5678:rx shared && echo x > shared/inherits && mkdir shared/below
    touch -d @-1.5 before && touch -d @2147483648.000000001 after
"#;

#[test]
fn oddities_come_back_by_every_route() {
    let scratch = Scratch::new();
    let (mut owner, holders) = scratch.circle(1, &[]);
    let reference = scratch.directory("reference");
    fs::create_dir(owner.at("odd")).unwrap();
    sh(&reference, ODDITIES);
    sh(&owner.at("odd"), ODDITIES);
    assert_eq!(
        describe(&reference, Times::Ignored),
        describe(&owner.at("odd"), Times::Ignored),
        "the mount differs from the local disk"
    );
    sh(&owner.mount, "touch -d @284958777600 year-11000");
    owner.sync();

    let heir = scratch.recover("heir", &owner, &holders[0]);
    heir.ok(&["restore", "--to", text(&scratch.path("whole"))]);
    heir.ok(&["restore", "odd", "--to", text(&scratch.path("part"))]);
    let heir = heir.started();
    owner.restart();
    for copy in [scratch.path("whole/odd"), scratch.path("part/odd"), heir.at("odd"), owner.at(".snapshots/latest/odd")]
    {
        assert_same(&owner.at("odd"), &copy);
        assert!(fs::metadata(copy.join("sparse")).unwrap().blocks() <= 16, "{copy:?} is not sparse");
        assert_eq!(sh(&copy, "stat -c %.9Y before after"), "-1.500000000\n2147483648.000000001\n");
    }
    assert_eq!(fs::metadata(heir.at("year-11000")).unwrap().mtime(), 284_958_777_600);
    assert!(fs::metadata(scratch.path("whole/year-11000")).unwrap().mtime() > 1 << 33);
}

#[test]
fn an_ordinary_user_restores_what_it_cannot_write_to() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[]);
    sh(
        &owner.mount,
        "mkdir d && echo x > d/f && ln d/f g && setfattr -n user.a -v b d/f d && setfacl -m u:7:r d/f && chmod 400 d/f && chmod 500 d",
    );
    owner.sync();
    let (heir, place) = scratch.ordinary("heir");
    sh(&place, &format!("install -o 65534 {} kit", text(&owner.kit)));
    heir.try_recover(&heir.kit, &holders[0].listen).expect(0);
    heir.ok(&["restore", "--to", text(&place.join("out"))]);
    sh(&place, "rm out/d/f && touch -r ../owner-folder/d out/d");
    heir.run(&["restore", "--to", text(&place.join("out"))]).expect(0);
    assert_eq!(
        sh(&place, "find out ! -user 65534; chown -R 0:0 out"),
        "",
        "what was the owner's is the restoring user's"
    );
    assert_same(&owner.mount, &place.join("out"));
}

#[test]
fn a_users_home_comes_back_as_theirs_whether_they_or_root_restore_it() {
    let scratch = Scratch::new();
    let (mut owner, place) = scratch.ordinary("owner");
    sh(&place, "mkdir -p ann/d homes/ann && echo x | tee ann/a ann/tool > ann/foreign && ln ann/a ann/d/b");
    sh(&place, "chown -R 65534:65534 ann homes/ann && chown 1234:5678 ann/foreign && chmod 6755 ann/tool");
    owner.init_without_mount();
    owner.start();
    let _holder = scratch.holder("holder", &owner);
    owner.ok(&["import", text(&place.join("ann"))]);
    owner.sync();
    // Only root may write in `homes`.
    owner.ok(&["restore", "ann", "--to", text(&place.join("homes"))]);
    assert_eq!(sh(&place.join("homes/ann"), "ls -A; stat -c %h d/b"), "a\nd\nforeign\ntool\n2\n");
    // The other way round.
    sh(&place, "chown 65534 homes && chown 0 homes/ann && rm homes/ann/d/b");
    owner.run(&["restore", "ann", "--to", text(&place.join("homes"))]).says("Restored");
    assert_eq!(sh(&place.join("homes"), "ls -A; stat -c %h ann/d/b"), "ann\n2\n");

    owner.user = None;
    owner.ok(&["restore", "ann", "--to", text(&place.join("by-root"))]);
    assert_same(&place.join("ann"), &place.join("by-root/ann"));
    assert_eq!(sh(&place, "stat -c '%u:%g %a' by-root/ann/tool"), "65534:65534 6755\n");
}

#[test]
fn nothing_that_is_restored_inherits_an_acl() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let target = scratch.directory("target");
    sh(&owner.mount, "mkdir -p d/below && echo x > d/private && mkfifo d/fifo && ln -s private d/link");
    owner.sync();
    sh(&target, "setfacl -d -m u:1234:rwx .");
    owner.ok(&["restore", "d", "--to", text(&target)]);
    assert_eq!(sh(&target, "getfacl --recursive --skip-base d"), "");
    assert_same(&owner.at("d"), &target.join("d"));

    sh(&target, "setfacl -m u:1:- d");
    owner.ok(&["restore", "d", "--to", text(&target)]);
    assert!(sh(&target, "getfacl --numeric d").contains("user:1:---"), "one that was set by hand is gone");
}

#[test]
fn on_a_disk_that_ignores_case_no_file_replaces_another() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let disk = Disk::exfat(&scratch, "disk", 16);
    sh(
        &owner.mount,
        "mkdir -p c/D c/d && echo first | tee c/D/f c/plain > c/README && echo second | tee c/d/f > c/Readme",
    );
    owner.sync();
    for _ in 0..2 {
        let restore = ["restore", "c", "--to", text(&disk.path), "--overwrite"];
        owner.run(&restore).expect(1).says("c/Readme: ").says("c/d/f: ");
        assert_eq!(sh(&disk.path, "cat c/README c/D/f c/plain; echo changed > c/plain"), "first\n".repeat(3));
    }
}

#[test]
fn restore_overwrites_nothing_unasked_and_follows_no_link() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    sh(&owner.mount, "mkdir d && echo backup | tee d/f same differs linked pointer > new && touch -d @1000 differs");
    owner.sync();
    let target = scratch.directory("target");
    let outside = scratch.directory("outside");
    sh(
        &target,
        "echo theirs > ../outside/file && ln -s ../outside d && ln -s ../outside/file pointer && ln ../outside/file linked",
    );
    sh(
        &target,
        "echo backup > same && echo BACKUP > differs && touch -d @1000 differs && echo mine > unrelated && chmod 711 .",
    );
    let restore = ["restore", "--to", text(&target)];
    let outcome =
        owner.run(&restore).expect(1).says("left as it is: differs").says("left as it is: d:").says("--overwrite");
    assert!(!outcome.stderr.contains("same"));
    assert_eq!(sh(&target, "cat differs new linked; stat -c %a ."), "BACKUP\nbackup\ntheirs\n711\n");

    owner.ok(&[&restore[..], &["--overwrite"]].concat());
    assert_eq!(sh(&outside, "ls -A; cat file"), "file\ntheirs\n");
    assert_eq!(sh(&target, "cat unrelated; rm unrelated"), "mine\n");
    assert_same(&owner.mount, &target);
    owner.run(&["restore", "../etc", "--to", text(&target)]).expect(1).says("out of the volume");
    owner.run(&["restore", "nothing", "--to", text(&target)]).expect(1).says("not in snapshot");
}

#[test]
fn an_interrupted_restore_fetches_only_the_rest() {
    let scratch = Scratch::new();
    let (mut owner, _holders) = scratch.circle(1, &[]);
    owner.write("a/first", noise(1, 20 * MIB));
    owner.write("b/large", noise(2, 200 * MIB));
    owner.sync();
    let target = scratch.path("target");
    let written = || {
        files_below(&target.join("b"))
            .iter()
            .filter_map(|path| fs::metadata(path).ok())
            .map(|found| found.len() as usize)
            .sum::<usize>()
    };
    let restore = ["restore", "--to", text(&target)];
    let mut first = Background(owner.command(&restore).stdout(Stdio::null()).spawn().unwrap());
    // It runs in slices, so that it cannot finish between two looks.
    while written() < 60 * MIB {
        for signal in [Signal::CONT, Signal::STOP] {
            rustix::process::kill_process(Pid::from_child(&first.0), signal).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        assert!(first.0.try_wait().unwrap().is_none());
    }
    drop(first);
    assert!(File::open(target.join("b/large")).is_err(), "half a file has its name");
    let missing = 200 * MIB - written();
    owner.restart();
    owner.ok(&restore);
    assert!(owner.number("/traffic/restore_received") < missing + 4 * MIB);
    assert_same(&owner.mount, &target);
}

#[test]
fn a_restore_onto_a_full_disk_stops_and_names_only_whole_files() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    let disk = Disk::new(&scratch, "disk", 64);
    let files: Vec<_> =
        (0..12).map(|seed| (format!("{seed:02}"), noise(seed, [3 * MIB, 19 * MIB][seed as usize % 2]))).collect();
    for (name, bytes) in &files {
        owner.write(name, bytes);
    }
    owner.sync();
    let target = disk.path.join("out");
    owner.run(&["restore", "--to", text(&target)]).expect(1).says("No space left");
    let named: Vec<_> =
        files.iter().filter_map(|(name, bytes)| Some(fs::read(target.join(name)).ok()? == *bytes)).collect();
    assert!((1..12).contains(&named.len()) && !named.contains(&false), "{named:?}");
}
