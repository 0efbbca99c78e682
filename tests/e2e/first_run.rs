//! The guided `init`, and the drill that shows that its phrase works.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use crate::harness::*;

#[test]
fn on_a_terminal_init_asks_and_writes_nothing_until_the_phrase_is_confirmed() {
    let scratch = Scratch::new();
    let device = scratch.device("laptop");
    let line = format!("{BINARY} --home {} init --name laptop --listen {}", text(&device.home), device.listen);
    let mut terminal = Command::new("script");
    terminal.args(["-qec", &line, "/dev/null"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut terminal = Background(terminal.spawn().unwrap());
    let mut keys = terminal.0.stdin.take().unwrap();
    let mut screen = terminal.0.stdout.take().unwrap();
    let mut read_to = |end: &str| {
        let mut shown = Vec::new();
        let mut byte = [0];
        while !shown.ends_with(end.as_bytes()) {
            screen.read_exact(&mut byte).unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&shown)));
            shown.push(byte[0]);
        }
        String::from_utf8(shown).unwrap()
    };
    fs::write(scratch.directory("full").join("photo"), "x").unwrap();
    for (question, answer) in [
        ("Which folder", text(&scratch.path("full"))),
        ("it is not empty", text(&device.mount)),
        ("may friends use?", "lots"),
        ("must be a size", "2 gb"),
    ] {
        read_to(question);
        writeln!(keys, "{answer}").unwrap();
    }
    for is_right in [false, true] {
        let shown = read_to("Press Enter");
        let shown: Vec<_> = shown.split_whitespace().collect();
        writeln!(keys).unwrap();
        for _ in 0..if is_right { 3 } else { 1 } {
            read_to("What is word ");
            assert!(!device.home.join("state/identity").exists());
            let number = read_to("?").replace('?', ".");
            let word = shown[shown.iter().position(|word| *word == number).unwrap() + 1];
            writeln!(keys, " {}{}", word.to_uppercase(), if is_right { "" } else { "s" }).unwrap();
        }
    }
    read_to("service install");
    assert!(terminal.0.wait().unwrap().success());
    assert_eq!(device.ok(&["config", "get", "mount.path"]).trim(), text(&device.mount));
    assert_eq!(device.ok(&["config", "get", "store.offer"]).trim(), "2 gb");
}

#[test]
fn a_drill_checks_the_phrase_and_the_holders_alone_and_changes_nothing() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(2, &[]);
    let drill = |kit: &std::path::Path| owner.run(&["drill", "--kit", text(kit)]);
    drill(&owner.kit).expect(1).says("no snapshot yet");
    for seed in 0..5 {
        owner.write(&format!("{}/{seed}", seed % 2), noise(seed, 1_000_000));
    }
    owner.sync();
    let state = || (holders[0].number("/members"), owner.number("/members"), owner.snapshots(), holders[0].fragments());
    let before = state();
    drill(&holders[0].kit).expect(1).says("not the one for this machine");
    drill(&owner.kit).expect(0).says("5 files (5.0 MB)");
    let elsewhere = scratch.device("elsewhere");
    elsewhere.ok(&["drill", "--kit", text(&owner.kit), "--peer", &holders[1].listen]);
    assert!(state() == before && !elsewhere.home.exists());

    holders[1].stop();
    fs::write(&holders[0].fragments()[0], "rot").unwrap();
    drill(&owner.kit).expect(1).says("not restored: 0/2");
}

#[test]
fn completions_and_man_pages_name_the_commands() {
    let scratch = Scratch::new();
    let device = scratch.device("none");
    let pages = scratch.directory("man");
    fs::write(scratch.path("script"), device.ok(&["completions", "bash"])).unwrap();
    let complete =
        "set +u; . ../script; COMP_WORDS=(kithfs dri) COMP_CWORD=1; _kithfs kithfs dri kithfs; echo $COMPREPLY";
    assert_eq!(sh(&pages, complete), "drill\n");
    device.ok(&["manual", text(&pages)]);
    assert!(fs::read_to_string(pages.join("kithfs-recover.1")).unwrap().contains("replaces"));
}
