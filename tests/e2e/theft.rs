//! A stolen device, and an owner who is no longer welcome.

use crate::deleting::keep_only_the_newest;
use crate::harness::*;

#[test]
fn revoking_a_stolen_device_voids_its_deletions_and_locks_it_out_of_what_is_new() {
    let scratch = Scratch::with(&[("cluster.heartbeat", "1s")]).only_on_request();
    let (mut stolen, holders) = scratch.circle(1, &[]);
    stolen.set("store.offer", "0");
    stolen.write("photo", noise(1, 3 * MIB));
    stolen.sync();
    let desk = scratch.sibling("desk", &stolen, &holders[0]);
    let spare = scratch.sibling("spare", &stolen, &holders[0]);
    let good = stolen.snapshots().remove(0);
    stolen.write("photo", "gone");
    converge(&[&stolen, &desk, &spare]);
    keep_only_the_newest(&stolen);
    wait_for("the others to let go of the snapshot", || stolen.run(&["prune"]).expect(0).stderr.is_empty());
    stolen.stop();
    desk.sync();
    assert!(!desk.snapshots().contains(&good));

    desk.run(&["revoke", "owner", "--kit", text(&holders[0].kit)]).expect(1).says("not that of this machine's owner");
    desk.run(&["revoke", "holder1", "--kit", text(&stolen.kit)]).expect(1).says("no other machine is called");
    desk.run(&["revoke", "owner", "--kit", text(&stolen.kit)]).expect(0).says("1 snapshot that it forgot came back");
    holders[0].set("store.grace", "0");
    desk.write("secret", "new");
    converge(&[&desk, &spare]);
    spare.ok(&["prune"]);
    let heir = scratch.recover("heir", &stolen, &holders[0]);
    heir.ok(&["restore", "--snapshot", &good, "--to", text(&scratch.path("old"))]);
    assert!(std::fs::read(scratch.path("old/photo")).unwrap() == noise(1, 3 * MIB));
    heir.ok(&["restore", "--to", text(&scratch.path("new"))]);
    assert_same(&desk.mount, &scratch.path("new"));

    stolen.start();
    stolen.run(&["sync"]).expect(1).says("removed");
    // Even with all that a member knows and every fragment, its own keys open nothing new.
    let mut thief = scratch.device("thief");
    sh(
        &scratch.path(""),
        "mkdir -p thief/state && cp heir/state/state.redb owner/state/identity thief/state && cp -a holder1/store thief",
    );
    thief.set("mount.path", "none");
    thief.set("network.listen", &thief.listen);
    thief.start();
    thief.run(&["restore", "secret", "--to", text(&scratch.path("loot"))]).expect(1);
}

#[test]
fn an_expelled_owner_can_read_through_the_grace_and_then_the_space_is_free() {
    let scratch = Scratch::with(&[("cluster.heartbeat", "1s")]);
    let (founder, holders) = scratch.circle(1, &[]);
    let guest = scratch.device("guest");
    guest.init();
    let guest = guest.started();
    guest.ok(&["join", founder.ok(&["invite"]).trim()]);
    guest.write("file", noise(1, 2 * MIB));
    guest.sync();
    holders[0].run(&["expel", "guest"]).expect(1).says("only whoever invited");
    founder.run(&["expel", "guest"]).expect(0).says("is expelled");
    guest.await_state("at-risk");
    guest.run(&["sync"]).expect(1).says("expelled");
    guest.run(&["invite"]).expect(1).says("expelled");
    assert_same(&guest.mount, &scratch.restored("heir", &guest, &holders[0]));

    founder.run(&["expel", "guest", "--undo"]).expect(0).says("a member again");
    guest.write("more", "x");
    wait_for("the guest to be safe again", || guest.run(&["sync"]).code == 0);
    founder.ok(&["expel", "guest"]);
    for holder in [&founder, &holders[0]] {
        assert!(holder.number("/stored_bytes") > 2 * MIB);
        holder.set("store.grace", "1s");
        wait_for("the space to be free", || holder.fragments().is_empty());
    }
}
