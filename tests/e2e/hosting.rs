//! A host stays in charge of its disk and its leaving, and the circle loses nothing by it.

use std::collections::BTreeSet;

use crate::harness::*;
use crate::repair::{BRISK, TWO_OF_FOUR, await_cores, await_passes, indexes, orphan};

#[test]
fn a_full_store_evicts_spare_fragments_never_core_ones_and_the_owner_is_told() {
    let scratch = Scratch::with(BRISK).only_on_request();
    let (owner, mut holders) = scratch.circle(3, &[("redundancy.needed", "2"), ("redundancy.total", "3")]);
    owner.write("first", noise(1, 8 * MIB));
    owner.sync();
    holders.push(scratch.holder("small", &owner));
    holders[3].set("store.offer", "7MiB");
    for holder in &holders {
        holder.set("repair.budget", "50MB/s");
    }
    wait_for("a spare fragment", || indexes(&holders[3..], ".spare").len() == 1);

    holders[0].stop();
    owner.write("second", noise(2, 8 * MIB));
    owner.sync();
    let cores = indexes(&holders[3..], "");
    assert!(cores.len() == 3 && indexes(&holders[3..], ".spare").is_empty());
    owner.write("third", noise(3, 8 * MIB));
    owner.run(&["sync"]).expect(3).says("the circle is out of room");
    owner.ok(&["remove", "holder1"]);
    let mut everyone = holders;
    everyone[0] = owner;
    wait_for("the master to see it too", || everyone[await_passes(&everyone)].number("/cluster/crowded_packs") > 0);
    assert!(everyone[3].number("/stored_bytes") <= 7 * MIB);
    assert!(cores.keys().all(|pack| indexes(&everyone[3..], "").contains_key(pack)));
}

#[test]
fn one_owners_share_leaves_room_for_the_others() {
    let scratch = Scratch::new();
    let (owner, holders) = scratch.circle(1, &[("store.offer", "0")]);
    holders[0].set("store.per_owner", "3MiB");
    owner.write("file", noise(4, 2 * MIB));
    owner.sync();
    owner.write("more", noise(5, 2 * MIB));
    owner.await_refusal("out of room");
    let mut other = scratch.device("other");
    other.init();
    other.set("store.offer", "0");
    other.start();
    other.ok(&["join", owner.ok(&["invite"]).trim()]);
    other.write("file", noise(6, 2 * MIB));
    other.sync();

    let entry = |device: &Device, name: &str, field: &str| {
        device.json(&["peers"]).as_array().unwrap().iter().find(|peer| peer["name"] == name).unwrap()[field]
            .as_u64()
            .unwrap() as usize
            / MIB
    };
    assert_eq!(
        [
            entry(&other, "holder1", "holds_bytes"),
            entry(&other, "holder1", "held_bytes"),
            entry(&holders[0], "owner", "held_bytes")
        ],
        [2, 0, 2]
    );
}

#[test]
fn lowering_the_offer_and_leaving_move_fragments_away_first() {
    let scratch = Scratch::new().only_on_request();
    let (mut owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    holders[0].run(&["leave"]).expect(1).says("no other holder that is online can take");
    assert_eq!((holders[0].fragments().len(), holders[1].number("/members")), (packs, 5));
    for number in 0..2 {
        holders.push(scratch.holder(&format!("new{number}"), &holders[1]));
    }
    for holder in &holders {
        holder.await_online(6);
    }
    holders[0].ok(&["leave"]);
    assert_eq!((holders[0].fragments().len(), holders[1].number("/members")), (0, 6));
    assert!(indexes(&holders, "").values().all(|indexes| indexes.len() == 4));

    holders[1].set("store.offer", "3MB");
    wait_for("the store to shrink", || holders[1].number("/leaving_bytes") == 0);
    assert!((1..=3_000_000).contains(&holders[1].number("/stored_bytes")));
    assert!(indexes(&holders, "").values().all(|indexes| indexes.len() == 4));
    holders[2..4].iter_mut().for_each(Device::destroy);
    assert_same(&data, &scratch.restored("heir", &owner, &holders[4]).join("data"));
}

#[test]
fn a_machine_leaves_although_it_can_dial_no_member() {
    let scratch = Scratch::new();
    let (reachable, mut others) = scratch.circle(1, &[]);
    others[0].stop();
    others[0].set_and_start("network.listen", "").await_online(2);
    reachable.await_online(2);
    reachable.ok(&["leave"]);
    assert_eq!(others[0].number("/members"), 1);
}

#[test]
fn a_machine_whose_files_are_only_on_holders_does_not_leave() {
    let scratch = Scratch::new();
    let (owner, _holders) = scratch.circle(1, &[]);
    owner.write("file", noise(7, MIB));
    owner.sync();
    owner.ok(&["evict", "file"]);
    owner.run(&["leave"]).expect(1).says("kithfs pin");
    owner.ok(&["pin", "/"]);
    owner.ok(&["leave"]);
    assert!(owner.read("file") == noise(7, MIB) && owner.status()["state"] != "safe");
    owner.run(&["sync"]).expect(1);
}

#[test]
fn remove_starts_repair_at_once_and_shuts_the_device_out() {
    let scratch = Scratch::with(&[("cluster.heartbeat", "1s")]).only_on_request();
    let (owner, mut holders) = scratch.circle(4, TWO_OF_FOUR);
    owner.write("file", noise(8, MIB));
    owner.sync();
    holders.push(scratch.holder("new", &holders[1]));
    let mut twin = scratch.device("twin");
    twin.name = "holder1".into();
    let twin = twin.joined(&owner);
    holders[1].run(&["remove", "holder3"]).expect(1).says("only its owner");
    owner.run(&["remove", "nobody"]).expect(1).says("holder2 (");
    let refusal = owner.run(&["remove", "Holder1"]).expect(1).says("several machines");
    let id = twin.json(&["peers"]).as_array().unwrap().iter().find(|peer| peer["name"] == "holder1").unwrap()["id"]
        .as_str()
        .unwrap()
        .to_owned();
    drop(twin);
    refusal.says(&id);
    owner.ok(&["remove", &id]);
    await_cores(&holders[1..], 3, 4);
    holders[0].await_online(1);
    holders[0].restart();
    holders[0].await_warning("removed from the circle");
    holders[0].await_state("at-risk");
    holders[0].run(&["sync"]).expect(1).says("was removed");
    owner.await_state("safe");
}

#[test]
fn repair_spreads_over_sites() {
    let scratch = Scratch::with(&[BRISK, &[("repair.typical_downtime", "500ms")]].concat()).only_on_request();
    let (mut owner, mut holders) = scratch.circle(6, &[("redundancy.needed", "1"), ("redundancy.total", "2")]);
    for (holder, site) in holders.iter().zip(["a", "a", "a", "a", "b", "b"]) {
        holder.set("node.site", site);
    }
    wait_for("the labels to spread", || {
        owner.json(&["peers"]).as_array().unwrap().iter().all(|peer| peer["site"].is_string())
    });
    let (_, packs) = orphan(&scratch, &mut owner, &holders);
    assert_eq!(indexes(&holders[4..], "").len(), packs);
    let busiest = if holders[4].fragments().is_empty() { 5 } else { 4 };
    holders[busiest].destroy();
    await_cores(&holders, packs, 2);
    assert_eq!((indexes(&holders[..4], "").len(), indexes(&holders[4..], "").len()), (packs, packs));
}

#[test]
fn old_packs_gain_when_the_circle_grows_without_their_owner() {
    let scratch = Scratch::with(BRISK).only_on_request();
    let (mut owner, mut holders) = scratch.circle(1, &[]);
    let (data, packs) = orphan(&scratch, &mut owner, &holders);
    for number in 0..2 {
        holders.push(scratch.holder(&format!("new{number}"), &holders[0]));
    }
    await_cores(&holders, packs, 3);
    assert_eq!(holders.iter().map(|holder| holder.fragments().len()).collect::<BTreeSet<_>>(), [packs].into());
    holders[..2].iter_mut().for_each(Device::destroy);
    assert_same(&data, &scratch.restored("heir", &owner, &holders[2]).join("data"));
}
