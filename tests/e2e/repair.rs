//! The cluster heals itself, without the owner and without its keys.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::*;

pub const BRISK: &[(&str, &str)] = &[("cluster.heartbeat", "1s"), ("repair.interval", "500ms")];
pub const TWO_OF_FOUR: &[(&str, &str)] = &[("redundancy.needed", "2"), ("redundancy.total", "4")];
const IMPATIENT: (&str, &str) = ("repair.typical_downtime", "500ms");

fn running(devices: &[Device]) -> impl Iterator<Item = &Device> {
    devices.iter().filter(|device| device.process().is_some())
}

/// For each pack, the distinct indexes of the files with this suffix on the devices that run.
pub fn indexes(devices: &[Device], suffix: &str) -> BTreeMap<String, BTreeSet<u8>> {
    let mut packs = BTreeMap::<_, BTreeSet<_>>::new();
    for path in running(devices).flat_map(Device::fragments) {
        let parsed = text(&path).rsplit('/').next().and_then(|name| name.strip_suffix(suffix)?.split_once('.'));
        if let Some((pack, Ok(index))) = parsed.map(|(pack, index)| (pack, index.parse())) {
            packs.entry(pack.to_owned()).or_default().insert(index);
        }
    }
    packs
}

#[track_caller]
pub fn await_cores(devices: &[Device], packs: usize, each: usize) {
    wait_for(&format!("{packs} packs to have {each} core fragments"), || {
        indexes(devices, "").values().filter(|held| held.len() == each).count() == packs
    });
}

/// Returns the one master that all agree on.
#[track_caller]
pub fn await_master(devices: &[Device]) -> usize {
    let mut master = None;
    wait_for("one master", || {
        let named: BTreeSet<_> =
            running(devices).map(|device| device.status()["master"].as_str().unwrap().to_owned()).collect();
        master = devices.iter().position(|device| {
            named.iter().eq([&device.name]) && device.process().is_some() && device.number("/cluster/passes") > 0
        });
        master.is_some()
    });
    master.unwrap()
}

/// Lets the master think everything over a few more times.
pub fn await_passes(devices: &[Device]) -> usize {
    let mut master = usize::MAX;
    let mut first = 0;
    wait_for("more passes", || {
        let now = await_master(devices);
        let passes = devices[now].number("/cluster/passes");
        if std::mem::replace(&mut master, now) != now {
            first = passes;
        }
        passes >= first + 6
    });
    master
}

fn repair_traffic(devices: &[Device]) -> Vec<usize> {
    devices.iter().map(|device| device.process().map_or(0, |_| device.number("/traffic/repair_sent"))).collect()
}

/// Backs up three packs' worth of data, and destroys the owner. Returns the data and the number of packs.
pub fn orphan(scratch: &Scratch, owner: &mut Device, holders: &[Device]) -> (PathBuf, usize) {
    let data = scratch.directory("data");
    fs::write(data.join("large"), noise(1, 20 * MIB)).unwrap();
    sh(&data, "cp -a /usr/include/linux/netfilter .");
    owner.ok(&["import", text(&data)]);
    owner.sync();
    owner.destroy();
    (data, indexes(holders, "").len())
}

#[test]
fn with_the_owner_destroyed_every_holder_is_replaced_in_turn() {
    let scratch = Scratch::with(&[BRISK, &[IMPATIENT]].concat());
    let (mut owner, mut holders) = scratch.circle(6, FOUR_OF_SIX);
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    let first_master = await_master(&holders);
    holders.swap(0, first_master);
    for turn in 0..6 {
        holders[turn].destroy();
        holders.push(scratch.holder(&format!("new{turn}"), &holders[turn + 1]));
        await_cores(&holders, packs, 6);
    }
    holders[6..8].iter_mut().for_each(Device::destroy);
    assert_same(&data, &scratch.restored("heir", &owner, &holders[11]).join("data"));
}

#[test]
fn a_short_absence_costs_nothing_a_long_one_is_repaired_and_a_return_copies_nothing() {
    let scratch = Scratch::with(&[BRISK, &[("repair.typical_downtime", "1h")]].concat()).only_on_request();
    let (mut owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    let (_, packs) = orphan(&scratch, &mut owner, &holders);
    // At once, so that it may not have reported its last fragments.
    holders[0].kill();
    holders.push(scratch.holder("idle", &holders[1]));
    // New packs are left alone in any case, so the first absence lasts twice as long.
    await_passes(&holders);
    for away in 0..4 {
        holders[away].kill();
        await_passes(&holders);
        assert_eq!((repair_traffic(&holders), holders[4].fragments().len()), (vec![0; 5], 0));
        holders[away].start();
    }

    await_passes(&holders);
    holders[0].stop();
    for holder in &holders {
        holder.set(IMPATIENT.0, IMPATIENT.1);
    }
    await_cores(&holders, packs, 4);
    await_passes(&holders);
    let repaired = repair_traffic(&holders);
    holders[0].start();
    wait_for("the surplus to become spare", || indexes(&holders, ".spare").len() == packs);
    await_passes(&holders);
    assert_eq!(repair_traffic(&holders), repaired);
    await_cores(&holders, packs, 4);

    // The next loss is made good by the spare ones.
    holders[1].destroy();
    await_cores(&holders, packs, 4);
    assert!(repair_traffic(&holders).iter().zip(&repaired).all(|(now, before)| now <= before));
}

#[test]
fn killing_the_master_and_both_successors_loses_nothing() {
    let scratch = Scratch::with(&[BRISK, &[IMPATIENT]].concat()).only_on_request();
    let (mut owner, mut holders) = scratch.circle(8, &[("redundancy.needed", "2"), ("redundancy.total", "5")]);
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    let status = holders[await_passes(&holders)].status();
    let stewards: Vec<_> = status["successors"].as_array().unwrap().iter().chain([&status["master"]]).collect();
    let stewards: Vec<_> = (0..8).filter(|&at| stewards.iter().any(|name| **name == holders[at].name)).collect();
    assert_eq!(stewards.len(), 3);
    for &at in &stewards {
        holders[at].kill();
    }
    await_cores(&holders, packs, 5);
    let master = &holders[await_passes(&holders)];
    assert_eq!(
        (master.number("/cluster/packs"), master.number("/cluster/fragments"), master.number("/cluster/short_packs")),
        (packs, 5 * packs, 0)
    );

    for &at in &stewards {
        holders[at].start();
    }
    wait_for("the hand-back", || stewards.contains(&await_master(&holders)));
    let master = &holders[await_passes(&holders)];
    assert_eq!(
        master.number("/cluster/fragments"),
        holders.iter().map(|holder| holder.fragments().len()).sum::<usize>()
    );
    assert_same(&data, &scratch.restored("heir", &owner, &holders[0]).join("data"));
}

#[test]
fn a_split_cluster_repairs_on_both_sides_and_rejoins_under_one_master() {
    let scratch = Scratch::with(&[BRISK, &[("repair.typical_downtime", "2s")]].concat()).only_on_request();
    let link = Link::new();
    let (mut owner, _) = scratch.circle_around(link.device(&scratch, 0, "owner", 7000), 0, TWO_OF_FOUR);
    let join = |at: u16, inviter: &Device| {
        link.device(&scratch, usize::from(at % 2), &format!("holder{at}"), 7001 + at).joined(inviter)
    };
    let mut holders: Vec<_> = (0..4).map(|at| join(at, &owner)).collect();
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    for at in 4..8 {
        holders.push(join(at, &holders[0]));
    }
    holders.sort_by_key(|holder| holder.listen.clone());
    await_passes(&holders);
    link.set("down");
    for side in holders.chunks(4) {
        await_cores(side, packs, 4);
    }
    link.set("up");
    for holder in &holders {
        holder.await_online(8);
    }
    await_cores(&holders, packs, 4);
    let master = &holders[await_passes(&holders)];
    let is_copied = |holder: &Device| holder.fragments().len() == packs;
    assert!(
        holders.iter().all(is_copied)
            && master.number("/cluster/short_packs") == 0
            && master.number("/cluster/packs") == packs
    );
    assert_eq!(master.number("/cluster/fragments"), 8 * packs);
    let heir = link.device(&scratch, 1, "heir", 7100);
    let target = scratch.path("restored");
    heir.try_recover(&owner.kit, &holders[0].listen).expect(0);
    heir.ok(&["restore", "--to", text(&target)]);
    assert_same(&data, &target.join("data"));
}

#[test]
fn a_master_that_was_suspended_starts_no_repair_storm() {
    let scratch = Scratch::with(&[BRISK, &[("repair.typical_downtime", "2s")]].concat()).only_on_request();
    let (mut owner, mut holders) = scratch.circle(7, TWO_OF_FOUR);
    let (_, packs) = orphan(&scratch, &mut owner, &holders);
    let master = await_passes(&holders);
    holders.swap(0, master);
    holders[0].signal(Signal::STOP);
    await_master(&holders[1..]);
    wait_for("the others to give it up", || {
        holders[1]
            .json(&["peers"])
            .as_array()
            .unwrap()
            .iter()
            .all(|peer| peer["online"] == true || peer["gone_probability"].as_f64() > Some(0.9))
    });
    await_cores(&holders[1..], packs, 4);
    await_passes(&holders[1..]);
    let repaired = repair_traffic(&holders[1..]);
    let files = holders.iter().map(|holder| holder.fragments().len()).collect::<Vec<_>>();
    holders[0].signal(Signal::CONT);
    holders[0].await_online(7);
    await_passes(&holders);
    assert_eq!(
        (repair_traffic(&holders[1..]), holders.iter().map(|holder| holder.fragments().len()).collect()),
        (repaired, files)
    );
}

fn rot(holder: &Device) {
    let fragment = fs::File::options().write(true).open(&holder.fragments()[0]).unwrap();
    fragment.write_all_at(b"rot", fragment.metadata().unwrap().len() / 2).unwrap();
}

fn delete_fragments(holder: &Device) {
    for fragment in holder.fragments().iter().step_by(2) {
        fs::remove_file(fragment).unwrap();
    }
}

fn wipe(holder: &Device) {
    fs::rename(holder.home.join("store"), holder.home.join("wiped")).unwrap();
}

const MISHAPS: [fn(&Device); 3] = [rot, delete_fragments, wipe];

#[test]
fn rot_deleted_fragments_and_a_wiped_store_are_repaired_unasked() {
    let scratch = Scratch::with(&[BRISK, &[("audit.interval", "1s")]].concat()).only_on_request();
    let (mut owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    for (mishap, holder) in MISHAPS.iter().zip(&holders) {
        let contents = || {
            holder
                .fragments()
                .iter()
                .map(|path| (path.clone(), fs::read(path).ok().map(|bytes| blake3::hash(&bytes))))
                .collect::<Vec<_>>()
        };
        mishap(holder);
        let damaged = contents();
        wait_for("the damage to be noticed", || contents() != damaged);
        await_cores(&holders, packs, 4);
    }
    assert!(indexes(&holders, ".damaged").is_empty());
    scratch.recover("witness", &owner, &holders[0]).ok(&["verify", "--full"]);
    holders[2..].iter_mut().for_each(Device::destroy);
    assert_same(&data, &scratch.restored("heir", &owner, &holders[0]).join("data"));
}

#[test]
fn in_a_circle_of_two_the_owner_uploads_again_unasked() {
    let scratch = Scratch::with(&[BRISK, &[("audit.interval", "1s")]].concat());
    let (owner, holders) = scratch.circle(1, &[]);
    owner.write("file", noise(2, 3 * MIB));
    owner.sync();
    for (number, mishap) in MISHAPS.iter().enumerate() {
        let sent = owner.number("/traffic/backup_sent");
        mishap(&holders[0]);
        wait_for("the upload", || {
            owner.number("/traffic/backup_sent") > sent
                && owner.status()["state"] == "safe"
                && owner.run(&["verify"]).code == 0
        });
        assert_same(&owner.mount, &scratch.restored(&format!("heir{number}"), &owner, &holders[0]));
    }
}

#[test]
fn a_minted_fragment_that_is_garbage_harms_no_read_and_is_found_out() {
    let scratch = Scratch::with(&[BRISK, &[IMPATIENT]].concat()).only_on_request();
    let (mut owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    holders[..2].iter_mut().for_each(Device::destroy);
    for number in 0..2 {
        holders.push(scratch.holder(&format!("new{number}"), &holders[2]));
    }
    await_cores(&holders, packs, 4);

    // As if a repairer had got it past the holder: other bytes, with a label that fits them.
    let path = holders[4].fragments()[0].clone();
    let mut bytes = fs::read(&holders[4].fragments()[0]).unwrap();
    let start = 4 + u32::from_le_bytes(bytes[..4].try_into().unwrap()) as usize;
    let right = bytes.clone();
    let garbage = noise(3, bytes.len() - start);
    bytes[start - 32..].copy_from_slice(&[blake3::hash(&garbage).as_bytes(), &garbage[..]].concat());
    fs::write(&path, &bytes).unwrap();
    holders[2].stop();
    assert_same(&data, &scratch.restored("heir", &owner, &holders[4]).join("data"));
    holders[2].start();

    await_cores(&holders, packs, 4);
    await_passes(&holders);
    let path = holders[4].fragments()[0].clone();
    bytes[start - 33] = fs::read(&path).unwrap()[start - 33];
    fs::write(&path, &bytes).unwrap();
    for holder in running(&holders) {
        holder.set("audit.interval", "200ms");
    }
    wait_for("an audit to find it", || fs::read(&path).ok().as_ref() != Some(&bytes));
    await_cores(&holders, packs, 4);
    assert_eq!(fs::read(&holders[4].fragments()[0]).unwrap().len(), right.len());
    scratch.recover("witness", &owner, &holders[3]).ok(&["verify", "--full"]);
}

#[test]
fn proactive_repair_keeps_to_its_budget_and_its_cap() {
    const BUDGET: u64 = 64 << 10;
    let seconds = scale("KITHFS_TEST_BUDGET_SECONDS", 20);
    let scratch = Scratch::with(&[("cluster.heartbeat", "10s"), ("repair.interval", "1m")]).only_on_request();
    let (mut owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    for seed in 0..seconds / 2 {
        owner.write("file", noise(seed, MIB + seed as usize * 9000));
        owner.sync();
    }
    owner.destroy();
    for number in 0..3 {
        holders.push(scratch.holder(&format!("idle{number}"), &holders[0]));
    }
    // The sources last, or the first two could be given all the work.
    for holder in holders.iter().rev() {
        holder.set("repair.budget", &format!("{BUDGET}B/s"));
    }
    wait_for("work to begin", || holders[4..].iter().all(|holder| holder.number("/traffic/proactive_received") > 0));

    let processes = holders.iter().filter_map(Device::process).collect::<Vec<_>>();
    let started = Instant::now();
    let mut samples = Vec::new();
    while started.elapsed().as_secs() <= seconds {
        samples.push((Instant::now(), socket_bytes(&processes), Instant::now()));
        std::thread::sleep(Duration::from_secs(1));
    }
    let window = Duration::from_secs(seconds.min(60) - 2);
    let mut most = 0.0f64;
    let mut least = f64::MAX;
    for (at, (from, before, _)) in samples.iter().enumerate() {
        let Some((_, after, to)) = samples[at..].iter().find(|(time, ..)| *time - *from >= window) else { break };
        let share = |device: usize, way: usize| {
            (after[device][way] - before[device][way]) as f64 / (*to - *from).as_secs_f64() / BUDGET as f64
        };
        most = (0..7).flat_map(|device| [share(device, 0), share(device, 1)]).fold(most, f64::max);
        least = (4..7).map(|device| share(device, 0).max(share(device, 1))).fold(least, f64::min);
    }
    println!(
        "in any {window:?}, the busiest device used {:.0}% of its budget, and the idlest repairer {:.0}%",
        most * 100.0,
        least * 100.0
    );
    assert!(most > 0.0 && most <= 1.1, "{most}");

    for holder in &holders {
        holder.set("repair.budget", "50MB/s");
    }
    // Trees need one fragment, so their four are above their cap. Each data pack gets two spare ones.
    wait_for("the cap", || {
        indexes(&holders, ".spare").values().filter(|spares| spares.len() >= 2).count() as u64 == seconds / 2
    });
    assert_eq!(holders[4..].iter().map(|holder| holder.fragments().len() as u64).sum::<u64>(), seconds);
    holders[..3].iter_mut().for_each(Device::destroy);
    let last = seconds / 2 - 1;
    assert!(
        fs::read(scratch.restored("heir", &owner, &holders[3]).join("file")).unwrap()
            == noise(last, MIB + last as usize * 9000)
    );
}

#[test]
fn killing_the_repairer_in_the_middle_loses_nothing_and_leaves_no_litter() {
    let scratch = Scratch::with(&[BRISK, &[IMPATIENT]].concat()).only_on_request();
    let (mut owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    holders.push(scratch.holder("repairer", &holders[1]));
    // At this rate the repair takes most of a minute at least, and each kill comes about a second into it.
    holders[4].set("network.download_limit", "250kB/s");
    holders[0].destroy();
    for _ in 0..2 {
        // Only the packs of data are this large, and the count starts from zero with each daemon.
        wait_for("a repair to be under way", || holders[4].number("/traffic/repair_received") > MIB / 4);
        holders[4].kill();
        assert!(holders[4].fragments().len() < packs, "the repair had finished before the kill");
        holders[4].start();
    }

    // At full speed, a kill may also fall while a fragment is being minted or written.
    holders[4].set("network.download_limit", "none");
    for milliseconds in [0, 5, 20, 50] {
        wait_for("a repair to begin", || {
            holders[4].number("/traffic/repair_received") > 0 || holders[4].fragments().len() == packs
        });
        std::thread::sleep(Duration::from_millis(milliseconds));
        holders[4].kill();
        holders[4].start();
    }
    await_cores(&holders, packs, 4);
    assert_eq!(holders[4].fragments().len(), packs);
    wait_for("no unfinished file to be left", || {
        !files_below(&holders[4].home).iter().any(|path| text(path).contains(".partial"))
    });
    holders[1..3].iter_mut().for_each(Device::destroy);
    assert_same(&data, &scratch.restored("heir", &owner, &holders[4]).join("data"));
}

#[test]
fn a_master_that_loses_its_store_is_replaced_and_repaired() {
    let scratch = Scratch::with(&[BRISK, &[IMPATIENT]].concat()).only_on_request();
    let disk = Disk::new(&scratch, "disk", 256);
    let (mut owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    holders[0].stop();
    holders[0].set("store.path", text(&disk.path.join("store")));
    holders[0].start();
    owner.await_online(5);
    let (_, packs) = orphan(&scratch, &mut owner, &holders);
    holders.push(scratch.holder("idle", &holders[1]));
    wait_for("the oldest holder to be the master", || await_master(&holders) == 0);
    disk.unmount();
    await_cores(&holders[1..], packs, 4);
}

#[test]
fn a_new_friend_does_not_bring_dead_holders_back_to_life() {
    let scratch = Scratch::with(&[IMPATIENT]).only_on_request();
    let (owner, mut holders) = scratch.circle(2, &[]);
    owner.write("file", noise(4, MIB));
    owner.sync();
    holders.iter_mut().for_each(Device::destroy);
    owner.await_state("at-risk");
    let friend = scratch.holder("friend", &owner);
    owner.sync();
    assert_same(&owner.mount, &scratch.restored("heir", &owner, &friend));
}

#[test]
fn a_spare_twin_of_a_core_fragment_is_replaced_and_not_promoted() {
    let scratch = Scratch::new().only_on_request();
    let (owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    owner.write("file", noise(1, MIB));
    owner.sync();
    holders[0].stop();
    let own = holders[0].fragments().remove(0);
    let other = holders[1].fragments().remove(0);
    fs::copy(&other, own.with_file_name(other.file_name().unwrap()).with_added_extension("spare")).unwrap();
    fs::remove_file(own).unwrap();
    holders[0].start();
    owner.sync();
    assert_eq!(owner.number("/survives"), 2);
}
