//! Mistakes get a message that names the cause, and change nothing.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::harness::*;

fn words(device: &Device) -> Vec<String> {
    let script = format!("grep -oE '[0-9]+\\. [a-z]+' {} | cut -d' ' -f2", text(&device.kit));
    sh("/".as_ref(), &script).lines().map(Into::into).collect()
}

#[test]
fn a_phrase_is_read_as_people_write_it_and_mistakes_are_named() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[]);
    owner.write("file", "x");
    owner.sync();
    let heir = scratch.device("heir");
    let words = words(&owner);
    let typed = |phrase: &str| {
        fs::write(scratch.path("typed"), phrase).unwrap();
        Outcome::of(heir.recover_command(&holders[0].listen).stdin(File::open(scratch.path("typed")).unwrap()))
    };
    let mut mistyped = words.clone();
    mistyped[6] = "abandn".into();
    typed(&mistyped.join(" ")).expect(1).says("word 7, \"abandn\"").says("\"abandon\"");
    typed(&words[1..].join(" ")).expect(1).says("has 23");
    let stranger = scratch.device("stranger");
    stranger.init_without_mount();
    heir.try_recover(&stranger.kit, &holders[0].listen).expect(1).says("does not know it");
    heir.try_recover(&owner.kit, &stranger.listen).expect(1).says("cannot be reached").says("refused");
    assert!(!heir.home.exists() && holders[0].number("/members") == 2);

    let numbered = words.iter().enumerate().map(|(at, word)| format!("{}) {}\r\n", at + 1, word.to_uppercase()));
    typed(&numbered.collect::<String>()).expect(0);
    heir.try_recover(&owner.kit, &holders[0].listen).expect(1).says("already set up");
    assert!(!format!("{}{}", owner.log(), holders[0].log()).contains(&words[..2].join(" ")));
}

#[test]
fn an_invitation_works_once_whole_and_in_time() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[]);
    let [first, second] = ["first", "second"].map(|name| {
        scratch.device(name).init_without_mount();
        let device = scratch.device(name);
        device.set("network.listen", &device.listen);
        device.started()
    });
    let token = owner.ok(&["invite"]).trim().to_owned();
    owner.run(&["join", &token]).expect(1).says("this machine made that invitation");
    first.run(&["join", &token[..token.len() - 9]]).expect(1).says("truncated");
    first.run(&["join", owner.ok(&["invite", "--expires", "1ns"]).trim()]).expect(1).says("expired");
    assert_eq!((first.number("/members"), owner.number("/members")), (1, 1));

    owner.restart();
    first.ok(&["join", &token[..40].to_uppercase(), &token[40..]]);
    second.run(&["join", &token]).expect(1).says("already used");
    first.run(&["join", second.ok(&["invite"]).trim()]).expect(1).says("already in a circle");
    let late = owner.ok(&["invite"]);
    owner.stop();
    second.run(&["join", late.trim()]).expect(1).says("cannot be reached");
    assert_eq!((second.number("/members"), first.number("/members")), (1, 2));
    assert!(!owner.log().contains(&token));

    // Any member can invite, and the founder learns of it on its return.
    second.ok(&["join", first.ok(&["invite"]).trim()]);
    owner.start();
    owner.await_online(3);
}

#[test]
fn a_mount_point_with_files_in_it_is_never_covered() {
    let scratch = Scratch::new();
    let mut owner = scratch.device("owner");
    owner.write("mine", "x");
    owner
        .run(&["init", "--name", "a", "--listen", &owner.listen, "--mount", text(&owner.mount)])
        .expect(1)
        .says("not empty")
        .says("mine");
    assert!(!owner.home.exists());
    fs::remove_file(owner.at("mine")).unwrap();
    owner.init();
    owner.start();
    owner.kill();
    rustix::mount::unmount(&owner.mount, rustix::mount::UnmountFlags::DETACH).unwrap();
    assert_eq!(fs::metadata(&owner.mount).unwrap().permissions().mode() & 0o222, 0, "only root can write there now");
    owner.write("stray", "x");
    owner.run(&["daemon"]).expect(1).says("stray");
}

#[test]
fn a_strict_umask_shuts_the_user_out_of_nothing() {
    let scratch = Scratch::new();
    let (user, place) = scratch.ordinary("user");
    let init = format!("umask 277; ./kithfs --home a/home init --name a --no-mount --listen {} --kit kit", user.listen);
    sh(&place, &format!("setpriv --reuid=65534 --regid=65534 --clear-groups sh -c '{init}'"));
    assert_eq!(sh(&place, "find a -type d ! -perm 700"), "");
}

#[test]
fn a_folder_that_cannot_be_mounted_takes_no_files() {
    let scratch = Scratch::new();
    let (user, _) = scratch.ordinary("user");
    let foreign = scratch.directory("foreign");
    user.run(&["init", "--name", "a", "--listen", &user.listen, "--mount", text(&foreign)])
        .expect(1)
        .says("belongs to another user");

    let owner = scratch.device("owner");
    owner.init();
    let hide_fuse = "mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && exec \"$0\" --home \"$1\" daemon";
    let mut daemon = Command::new("unshare");
    daemon.args(["--mount", "sh", "-c", hide_fuse, BINARY, text(&owner.home)]);
    Outcome::of(&mut daemon).expect(1).says("/dev/fuse is missing");
    assert_eq!(fs::metadata(&owner.mount).unwrap().permissions().mode() & 0o222, 0);
}

#[test]
fn a_broken_settings_file_is_named_by_its_line() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[]);
    let path = owner.home.join("config.toml");
    let good = format!("# mine\n{}", fs::read_to_string(&path).unwrap());
    let broken = format!("{good}[cache]\nlimt = \"1GB\"\n");
    fs::write(&path, &broken).unwrap();
    owner.await_warning("cache.limit");
    owner.stop();
    for command in [&["daemon"][..], &["config", "get", "store.offer"], &["config", "set", "store.offer", "1GB"]] {
        owner.run(command).expect(1).says(&format!("line {}", broken.lines().count())).says("\"cache.limit\"");
    }
    assert_eq!(fs::read_to_string(&path).unwrap(), broken);
    fs::write(&path, &good).unwrap();
    owner.run(&["config", "set", "cache.limit", "plenty"]).expect(1).says("a size");
    owner.set("cache.limit", "1.5 GiB");
    assert_eq!(owner.ok(&["config", "get", "cache.limit"]), "1.5 GiB\n");
    assert!(fs::read_to_string(&path).unwrap().starts_with("# mine\n"));
}

#[test]
fn a_home_has_one_identity_one_daemon_and_one_user() {
    let scratch = Scratch::new();
    let mut owner = scratch.device(&"long-name-".repeat(6));
    owner.home = owner.home.join("deep".repeat(20));
    owner.run(&["status"]).expect(1).says("not set up");
    owner.init_without_mount();
    owner.run(&["status"]).expect(1).says("daemon`");
    owner.run(&["sync", "--timeout", "soon"]).expect(2).says("a duration");
    let identity = fs::read(owner.home.join("state/identity")).unwrap();
    owner.run(&["init", "--name", "again", "--no-mount", "--listen", &owner.listen]).expect(1).says("already set up");
    assert_eq!(fs::read(owner.home.join("state/identity")).unwrap(), identity);
    owner.start();
    owner.run(&["daemon"]).expect(1).says("already running");
    assert_eq!(sh(&owner.home, "stat -c %a control.sock state state/identity"), "600\n700\n600\n");

    let other = scratch.device("other");
    other
        .run(&["init", "--name", "b", "--no-mount", "--listen", &other.listen, "--kit", text(&owner.kit)])
        .expect(1)
        .says("exists");
    other
        .run(&["init", "--name", "b", "--no-mount", "--listen", &owner.listen, "--offer", "900PB"])
        .expect(0)
        .says("more than");
    other.run(&["daemon"]).expect(1).says("cannot listen");
}
