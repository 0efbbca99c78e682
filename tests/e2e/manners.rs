//! Limits, pauses, metered connections, and repair that leaves the link to others.

use std::time::{Duration, Instant};

use crate::harness::*;

/// The bytes a second over a stretch in the middle of a transfer, by the kernel's count.
fn rate(device: &Device, direction: usize, is_under_way: impl FnMut() -> bool) -> f64 {
    wait_for("the transfer to begin", is_under_way);
    let count = || socket_bytes(&[device.process().unwrap()])[0][direction];
    let started = Instant::now();
    let before = count();
    std::thread::sleep(Duration::from_secs(10));
    (count() - before) as f64 / started.elapsed().as_secs_f64()
}

#[test]
fn limits_hold_in_both_directions() {
    let scratch = Scratch::new();
    let (owner, holders) =
        scratch.circle(2, &[("network.upload_limit", "1MB/s 00:00-24:00, none"), ("snapshot.quiet", "1s")]);
    owner.write("file", noise(1, 20 * MIB));
    let sent = rate(&owner, 0, || owner.number("/traffic/backup_sent") > 2 * MIB);
    owner.set("network.upload_limit", "none");
    owner.sync();
    let mut heir = scratch.recover("heir", &owner, &holders[0]);
    heir.set("network.download_limit", "1MB/s");
    heir.start();
    let received = rate(&heir, 1, || heir.number("/traffic/restore_received") > 2 * MIB);
    eprintln!("with limits of 1,000,000 bytes a second, {sent:.0} were sent and {received:.0} received");
    assert!(sent < 1.1e6 && received < 1.1e6 && sent > 0.0 && received > 0.0);
}

#[test]
fn a_pause_outlasts_a_restart_and_leaves_the_folder_readable() {
    let scratch = Scratch::new();
    let (mut owner, holders) = scratch.circle(1, &[("cache.limit", "0")]);
    owner.write("old", noise(1, MIB));
    owner.sync();
    owner.run(&["pause", "soon"]).expect(2).says("a duration");
    owner.ok(&["pause"]);
    owner.restart();
    owner.write("new", "x");
    owner.run(&["sync"]).expect(1).says("`kithfs resume`");
    assert!(owner.read("old") == noise(1, MIB) && owner.number("/traffic/backup_sent") == 0);
    owner.ok(&["resume"]);
    holders[0].run(&["pause", "10", "s"]).expect(0).says("for 10 seconds");
    assert_eq!(holders[0].status()["network"]["paused"], true);
    owner.sync();
    assert_eq!(holders[0].status()["network"]["paused"], false);
}

#[test]
fn a_metered_connection_carries_no_bulk_unless_asked() {
    let scratch = Scratch::new();
    let mut owner = scratch.device("owner");
    let tools = scratch.directory("tools");
    // It does not answer the first time, as on a machine that is just waking.
    let script = r#"mkdir "$0.asked" && exec sleep 60; [ "$6" = Metered ] && echo u 3"#;
    sh(&tools, &format!("echo '#!/bin/sh\n{script}' > busctl && chmod +x busctl"));
    owner.environment.push(("PATH", format!("{}:/usr/bin:/bin", text(&tools))));
    let (owner, _holders) = scratch.circle_around(owner, 1, &[]);
    owner.await_warning("metered");
    owner.write("file", "x");
    owner.run(&["sync"]).expect(1).says("network.use_metered");
    owner.set("network.use_metered", "true");
    owner.sync();
}

#[test]
fn repair_with_a_large_budget_leaves_a_slow_link_responsive() {
    let scratch = Scratch::with(crate::repair::BRISK).only_on_request();
    let link = Link::new();
    let code = [("redundancy.needed", "1"), ("redundancy.total", "1"), ("store.offer", "0")];
    let (owner, _) = scratch.circle_around(link.device(&scratch, 0, "owner", 1), 0, &code);
    let near = link.device(&scratch, 0, "near", 2).joined(&owner);
    owner.write("file", noise(1, 120 * MIB));
    owner.sync();
    let far = link.device(&scratch, 1, "far", 1).joined(&owner);
    for side in link.0.iter() {
        side.run("tc qdisc add dev cable root tbf rate 10mbit burst 32k latency 400ms");
    }
    for device in [&near, &far] {
        device.set("repair.budget", "100MB/s");
    }
    let moved = || far.number("/traffic/repair_received");
    wait_for("repair to reach its pace", || moved() > 4 * MIB);
    let before = moved();
    let pings = link.0[0].run("ping -c 50 -i 0.2 10.0.0.2 | sed -n 's/.*time=//p' | sort -n");
    let median = pings.lines().nth(25).unwrap().trim_end_matches(" ms").parse::<f64>().unwrap();
    let bytes = moved() - before;
    eprintln!("the median ping was {median} ms while repair moved {} kB a second", bytes / 10_000);
    assert!(median < 50.0 && bytes > 0);
}
