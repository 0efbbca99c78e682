//! The README's first command.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal};

use crate::harness::*;

fn assert_nothing_left(temporary: &Path) {
    assert_eq!(fs::read_dir(temporary).unwrap().count(), 0);
    assert!(!fs::read_to_string("/proc/mounts").unwrap().contains(text(temporary)));
    let commands = fs::read_dir("/proc").unwrap().filter_map(|entry| fs::read(entry.ok()?.path().join("cmdline")).ok());
    assert!(
        !commands
            .map(|line| String::from_utf8_lossy(&line).into_owned())
            .any(|line| line.contains(&format!("{}/kithfs-demo", text(temporary))))
    );
}

#[test]
fn the_demo_tells_its_story_and_cleans_up() {
    let scratch = Scratch::new();
    let temporary = scratch.directory("tmp");
    let outcome = Outcome::of(Command::new(BINARY).arg("demo").env("TMPDIR", &temporary)).expect(0).says("copied into");
    assert_eq!(outcome.stdout.matches("212 files, 36.4 MB. Every byte is identical").count(), 2);
    assert_nothing_left(&temporary);
}

#[test]
fn the_demo_cleans_up_on_ctrl_c() {
    let scratch = Scratch::new();
    let temporary = scratch.directory("tmp");
    let mut demo = Background(
        Command::new(BINARY)
            .args(["demo", "/usr/include"])
            .env("TMPDIR", &temporary)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut story = BufReader::new(demo.0.stdout.take().unwrap());
    story.read_line(&mut String::new()).unwrap();
    rustix::process::kill_process(Pid::from_child(&demo.0), Signal::INT).unwrap();
    assert_eq!(demo.0.wait().unwrap().code(), Some(1));
    assert_nothing_left(&temporary);
}

#[test]
fn without_fuse_the_demo_imports_and_says_so() {
    let scratch = Scratch::new();
    let temporary = scratch.directory("tmp");
    let hide_fuse = "mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && exec \"$0\" demo /usr/include/linux";
    let mut demo = Command::new("unshare");
    demo.args(["--mount", "sh", "-c", hide_fuse, BINARY]).env("TMPDIR", &temporary);
    Outcome::of(&mut demo).expect(0).says("kithfs import").says("/dev/fuse is missing").says("Every byte is identical");
    assert_nothing_left(&temporary);
}
