//! A circle of several clusters. `scripts/campus` runs the first test with a hundred daemons.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::harness::*;
use crate::repair::{BRISK, TWO_OF_FOUR, await_cores, await_master, indexes};

fn founder(scratch: &Scratch) -> Device {
    let founder = scratch.device("member0");
    founder.init_without_mount();
    founder.started()
}

/// Each is invited by the one before.
fn grow(scratch: &Scratch, members: &mut Vec<Device>, to: usize) {
    for number in members.len()..to {
        members.push(scratch.holder(&format!("member{number}"), &members[number - 1]));
    }
    for member in members {
        wait_for("the roster to spread", || member.number("/members") == to);
    }
}

fn back_up(scratch: &Scratch, owner: &Device, seed: usize) -> PathBuf {
    let data = scratch.directory(&format!("{}-files/data", owner.name));
    fs::write(data.join("file"), noise(seed as u64, 300_000)).unwrap();
    owner.ok(&["import", text(&data)]);
    owner.sync();
    data
}

/// Prints the median device's traffic and memory.
fn idle(members: &[Device], seconds: u64) {
    std::thread::sleep(Duration::from_secs(seconds / 2));
    let processes: Vec<_> = members.iter().filter_map(Device::process).collect();
    let before = socket_bytes(&processes);
    let started = Instant::now();
    std::thread::sleep(Duration::from_secs(seconds));
    let after = socket_bytes(&processes);
    let passed = started.elapsed().as_secs();
    let median = |mut all: Vec<u64>| *all.select_nth_unstable(processes.len() / 2).1;
    let moved = before.iter().zip(&after).map(|(old, new)| (new[0] + new[1]).saturating_sub(old[0] + old[1]));
    let resident = |process: &u32| sh("/".as_ref(), &format!("ps -o rss= -p {process}")).trim().parse().unwrap();
    let traffic = median(moved.collect()) / passed;
    let memory = median(processes.iter().map(resident).collect());
    println!("{} daemons: the median one moves {traffic} B/s and has {memory} KiB", members.len());
}

#[test]
fn clusters_back_up_lose_a_tenth_with_a_master_repair_and_recover_through_each_other() {
    let count = scale("KITHFS_TEST_DAEMONS", 14) as usize;
    let seconds = scale("KITHFS_TEST_REST_SECONDS", 0);
    let (size, pace) = if count > 40 { ("20", "10s") } else { ("7", "1s") };
    let settings = ["cluster.heartbeat", "repair.interval", "repair.typical_downtime"].map(|key| (key, pace));
    let scratch =
        Scratch::with(&[&settings[..], TWO_OF_FOUR, &[("cluster.max_size", size)]].concat()).only_on_request();
    let size = size.parse().unwrap();
    let mut members = vec![founder(&scratch)];
    let mut data = Vec::new();
    for stage in [size, count] {
        grow(&scratch, &mut members, stage);
        data.extend((data.len()..stage).map(|at| back_up(&scratch, &members[at], at)));
        if seconds > 0 {
            idle(&members, seconds);
        }
    }
    let packs = indexes(&members, "").len();
    let clusters = count / size;
    let acquainted: Vec<_> = members.iter().map(|member| member.json(&["peers"]).as_array().unwrap().len()).collect();
    assert!(
        members.iter().all(|member| (member.number("/clusters"), member.number("/cluster_size")) == (clusters, size))
    );
    assert!(acquainted[..size].contains(&(size - 1)), "those that are not lent know only their own: {acquainted:?}");

    // A pack survives two, so no cluster loses more, and none that is lent goes but the master.
    let master = size + await_master(&members[size..2 * size]);
    let is_lent = |at: usize| {
        members[at].json(&["peers"]).as_array().unwrap().iter().filter(|peer| peer["same_cluster"] == false).count() > 8
    };
    let of = |cluster: usize| (cluster * size..(cluster + 1) * size).filter(|&at| at != master && !is_lent(at));
    let others = (0..clusters).flat_map(|cluster| of(cluster).take(if cluster == 1 { 1 } else { 2 }));
    let lost: Vec<_> = [master].into_iter().chain(others).take(count.div_ceil(10)).collect();
    for &at in &lost {
        members[at].destroy();
    }
    await_cores(&members, packs, 4);
    for (number, &at) in lost.iter().enumerate() {
        let far = (0..count)
            .filter(|other| other / size != at / size && !lost.contains(other))
            .min_by_key(|&other| acquainted[other])
            .unwrap();
        assert_same(&data[at], &scratch.restored(&format!("heir{number}"), &members[at], &members[far]).join("data"));
    }
}

#[test]
fn a_cluster_of_one_borrows_holders_who_repair_its_packs_when_it_is_gone() {
    let settings = [("cluster.max_size", "8"), ("repair.typical_downtime", "1s")];
    let scratch = Scratch::with(&[BRISK, TWO_OF_FOUR, &settings].concat()).only_on_request();
    let mut members = vec![founder(&scratch)];
    grow(&scratch, &mut members, 9);
    let mut loner = members.pop().unwrap();
    let data = back_up(&scratch, &loner, 1);
    let packs = indexes(&members, "").len();
    let lenders = loner.json(&["peers"]);
    assert_eq!((loner.number("/cluster_size"), lenders.as_array().unwrap().len()), (1, 5));
    assert!(lenders.as_array().unwrap().iter().all(|lender| lender["same_cluster"] == false));
    let far = members.iter().position(|member| loner.peer(member).is_null()).unwrap();
    loner.destroy();
    for _ in 0..3 {
        let is_due = |member: &&mut Device| {
            member.process().is_some() && member.fragments().len() > 1 && member.name != format!("member{far}")
        };
        members.iter_mut().find(is_due).unwrap().destroy();
        await_cores(&members, packs, 4);
    }
    assert_same(&data, &scratch.restored("heir", &loner, &members[far]).join("data"));
}

#[test]
fn the_last_member_of_a_cluster_finds_holders_in_another() {
    let settings = [("redundancy.total", "1"), ("cluster.max_size", "3"), ("repair.typical_downtime", "500ms")];
    let scratch = Scratch::with(&[BRISK, &settings].concat()).only_on_request();
    let mut members = vec![founder(&scratch)];
    grow(&scratch, &mut members, 6);
    let survivor = (0..3).find(|&at| members[at].json(&["peers"]).as_array().unwrap().len() == 2).unwrap();
    for at in (0..3).filter(|&at| at != survivor) {
        members[at].destroy();
    }
    wait_for("a lender", || members[3..].iter().any(|other| members[survivor].peer(other)["online"] == true));
    let data = back_up(&scratch, &members[survivor], 1);
    members[survivor].destroy();
    assert_same(&data, &scratch.restored("heir", &members[survivor], &members[5]).join("data"));
}
