//! What earlier releases wrote opens, whole. The archives in `tests/fixtures` are never changed.

use crate::harness::*;

#[test]
fn format_version_1_opens() {
    let scratch = Scratch::new();
    let network = Namespace::new();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.tar.gz");
    sh(&scratch.path(""), &format!("tar --extract --xattrs --acls --file '{archive}'"));
    let device = |name| network.device(&scratch, name, "/ip4/127.0.0.1/tcp/7100");
    let mut owner = device("owner");
    let mut holders = ["holder1", "holder2", "holder3"].map(device);
    owner.set("mount.path", text(&owner.mount));
    holders[1..].iter_mut().for_each(Device::start);

    // From the kit and two of the three stores.
    let heir = device("heir");
    heir.try_recover(&scratch.path("kit.txt"), "127.0.0.1:7002").expect(0);
    let snapshots = heir.snapshots();
    assert_eq!(snapshots.len(), 3);
    for (expected, id) in [("first", &snapshots[0]), ("last", &snapshots[2])] {
        let target = scratch.path(&format!("{expected}-restored"));
        heir.ok(&["restore", "--snapshot", id, "--to", text(&target)]);
        assert_same(&scratch.path(expected), &target);
    }

    holders[0].start();
    owner.start();
    assert_same(&scratch.path("live"), &owner.mount);
    owner.sync();
    owner.ok(&["verify", "--full"]);
    assert!(holders.iter().chain([&owner]).all(|device| !device.home.join("state/damaged").exists()));
}
