//! Members behind routers: reaching them, keeping in touch quietly, and noticing when they go.

use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::{Multiaddr, Swarm, Transport, identity, ping, quic, swarm};
use rustix::process::Signal;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::harness::*;

const DEFAULT: &str = "";
const TCP_ONLY: &str = "/ip4/0.0.0.0/tcp/7465";
const QUIC_ONLY: &str = "/ip4/0.0.0.0/udp/7465/quic-v1";
/// Four probes of 4 s each.
const RESENDS: Duration = Duration::from_secs(16);

fn server(scratch: &Scratch, internet: &Internet, listen: &str) -> Device {
    let server = internet.0.device(scratch, "server", listen);
    server.init_without_mount();
    server.set("store.offer", "0");
    server.started()
}

fn member(scratch: &Scratch, place: &Namespace, name: &str, inviter: &Device) -> Device {
    welcomed(place.device(scratch, name, DEFAULT), inviter)
}

fn welcomed(member: Device, inviter: &Device) -> Device {
    member.init();
    let member = member.started();
    member.ok(&["join", inviter.ok(&["invite"]).trim()]);
    member
}

fn await_relay(device: &Device) {
    wait_for("a relay", || device.status()["addresses"][0].as_str().unwrap().contains("p2p-circuit"));
}

fn back_up_across(options: &str, path: &str) {
    let scratch = Scratch::new();
    let internet = Internet::new();
    let homes = [11, 12].map(|number| internet.home(number, options));
    let server = server(&scratch, &internet, DEFAULT);
    let mut ann = member(&scratch, &homes[0].inside, "ann", &server);
    await_relay(&ann);
    let ben = member(&scratch, &homes[1].inside, "ben", &ann);
    wait_for("the best way", || ann.peer(&ben)["path"] == path && ben.peer(&ann)["path"] == path);
    let mebibytes = scale("KITHFS_TEST_NAT_MIB", 40) as usize;
    for (device, seed) in [(&ann, 1), (&ben, 2)] {
        device.write("file", noise(seed, mebibytes * MIB));
        device.sync();
    }
    assert_eq!(ann.peer(&ben)["path"], path);
    assert_eq!(server.number("/stored_bytes"), 0);
    ben.run(&["doctor"]).says("others reach this machine through server");

    ann.destroy();
    await_relay(&ben);
    let heir = homes[0].inside.device(&scratch, "heir", DEFAULT);
    let target = scratch.path("restored");
    heir.try_recover(&ann.kit, ben.status()["addresses"][0].as_str().unwrap()).expect(0);
    heir.ok(&["restore", "--to", text(&target)]);
    assert!(std::fs::read(target.join("file")).unwrap() == noise(1, mebibytes * MIB));
}

#[test]
fn nat_members_punch_a_hole_where_they_can() {
    back_up_across("", "direct");
}

#[test]
fn nat_members_try_for_a_hole_again_after_failing() {
    let scratch = Scratch::new();
    let internet = Internet::new();
    let homes = [11, 12].map(|number| internet.home(number, ""));
    let block =
        |verb| [0, 1].map(|at| homes[at].inside.run(&format!("ip route {verb} prohibit 203.0.113.{}", 12 - at)));
    block("add");
    let server = server(&scratch, &internet, DEFAULT);
    // Over TCP alone, libp2p's own tries fail at once.
    let [ann, ben] = [0, 1].map(|at| {
        let member = welcomed(homes[at].inside.device(&scratch, ["ann", "ben"][at], TCP_ONLY), &server);
        await_relay(&member);
        member
    });
    wait_for("the relayed connection", || ann.peer(&ben)["path"] == "relay");
    ann.write("file", noise(1, MIB));
    ann.sync();
    block("del");
    wait_for("a direct connection", || ann.peer(&ben)["path"] == "direct" && ben.peer(&ann)["path"] == "direct");
}

#[test]
fn nat_members_use_the_relay_where_they_cannot() {
    back_up_across("fully-random", "relay");
}

#[test]
fn a_relay_keeps_its_own_limit() {
    let scratch = Scratch::new();
    let internet = Internet::new();
    let homes = [11, 12].map(|number| internet.home(number, "fully-random"));
    let server = server(&scratch, &internet, DEFAULT);
    let [ann, ben] = [0, 1].map(|at| member(&scratch, &homes[at].inside, ["ann", "ben"][at], &server));
    wait_for("the relayed connection", || ann.peer(&ben)["online"] == true);
    server.set("network.upload_limit", "1MiB/s");
    ann.write("file", noise(1, 6 * MIB));
    let started = Instant::now();
    ann.sync();
    assert!(started.elapsed() > Duration::from_secs(5));
}

fn learned(device: &Device, transport: &str) -> Option<u64> {
    device.status()["network"][format!("{transport}_timeout_s")].as_u64()
}

fn await_learned(device: &Device, timeout: u64, mut meanwhile: impl FnMut()) {
    let deadline = Instant::now() + Duration::from_secs(120 + 15 * timeout);
    while ["tcp", "quic"].iter().any(|transport| learned(device, transport).is_none_or(|found| found > timeout)) {
        assert!(Instant::now() < deadline, "{}", device.status());
        meanwhile();
        std::thread::sleep(Duration::from_millis(500));
    }
    for transport in ["tcp", "quic"] {
        let found = learned(device, transport).unwrap();
        eprintln!("a timeout of {timeout} s was learned as {found} s over {transport}");
        assert!(found * 10 >= timeout * 8);
    }
}

#[test]
fn nat_timeouts_are_learned_beside_the_live_connection_and_again_when_they_shrink() {
    let scratch = Scratch::new();
    let internet = Internet::new();
    let timeout = scale("KITHFS_TEST_NAT_TIMEOUT", 8);
    let home = internet.home(11, "");
    home.forget_after(timeout as u32);
    let server = server(&scratch, &internet, DEFAULT);
    let mut ann = member(&scratch, &home.inside, "ann", &server);
    await_relay(&ann);
    let connections = || {
        let listed = home.inside.run("ss --tcp --numeric --no-header state established");
        listed.lines().map(|line| line.split_whitespace().nth(2).unwrap().to_owned()).collect::<Vec<_>>()
    };
    let mut lasting = connections();
    await_learned(&ann, timeout, || {
        let now = connections();
        lasting.retain(|port| now.contains(port));
        assert!(!lasting.is_empty() && server.peer(&ann)["online"] == true, "the live connection dropped");
    });
    assert!(ann.peer(&server)["keepalive_s"].as_u64().unwrap() <= timeout);
    let outsider = member(&scratch, &internet.host(12), "outsider", &ann);
    drop(outsider);

    ann.restart();
    wait_for("the timeout to be remembered", || ann.peer(&server)["nat_timeout_s"].is_u64());
    home.forget_after(timeout as u32 * 5 / 8);
    await_learned(&ann, timeout * 5 / 8, || {});
    assert_eq!(server.peer(&ann)["online"], true);
}

/// The member has settled on an interval of about 6 s when `shrink` has its router forget after 4.
fn adapt_to_a_forgetful_router(transport: &str, listen: &str, shrink: impl FnOnce(&Home, &mut Device)) {
    let scratch = Scratch::new();
    let internet = Internet::new();
    let home = internet.home(11, "");
    let server = server(&scratch, &internet, listen);
    let mut ann = member(&scratch, &home.inside, "ann", &server);
    ann.set("keepalive.max", "6s");
    wait_for("the search to settle", || learned(&ann, transport) > Some(6));
    shrink(&home, &mut ann);
    wait_for("the shorter timeout", || learned(&ann, transport).is_some_and(|found| found <= 4));
}

#[test]
fn a_remembered_nat_timeout_is_checked_soon_after_a_start() {
    // Each probe over QUIC opens the way again, so the live connection shows nothing.
    adapt_to_a_forgetful_router("quic", QUIC_ONLY, |home, ann| {
        ann.stop();
        home.forget_after(4);
        ann.start();
    });
}

#[test]
fn a_reset_from_a_router_that_has_forgotten_begins_the_search_again() {
    adapt_to_a_forgetful_router("tcp", TCP_ONLY, |home, _| {
        home.router.run("nft insert rule ip t through ct state invalid meta l4proto tcp reject with tcp reset");
        home.forget_after(4);
    });
}

/// libp2p as it comes: QUIC with its keep-alive, and ping. It runs until the sender is dropped.
fn stock_peer(place: &Namespace, address: &str, listens: bool) -> tokio::sync::oneshot::Sender<()> {
    let namespace = File::open(format!("/proc/{}/ns/net", place.id())).unwrap();
    let (stop, stopped) = tokio::sync::oneshot::channel();
    let address: Multiaddr = address.parse().unwrap();
    std::thread::spawn(move || {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let keys = identity::Keypair::generate_ed25519();
            let transport = quic::tokio::Transport::new(quic::Config::new(&keys))
                .map(|(peer, muxer), _| (peer, libp2p::core::muxing::StreamMuxerBox::new(muxer)));
            let config = swarm::Config::with_tokio_executor().with_idle_connection_timeout(Duration::from_secs(7200));
            let mut swarm =
                Swarm::new(transport.boxed(), ping::Behaviour::default(), keys.public().to_peer_id(), config);
            if listens {
                swarm.listen_on(address).map(drop).unwrap()
            } else {
                swarm.dial(address).unwrap()
            }
            tokio::select! { _ = stopped => {}, _ = async { while swarm.next().await.is_some() {} } => {} }
        });
    });
    stop
}

#[test]
fn an_idle_member_sends_a_fraction_of_what_stock_libp2p_does() {
    let seconds = scale("KITHFS_TEST_IDLE_SECONDS", 85);
    let longest = scale("KITHFS_TEST_IDLE_INTERVAL", 45);
    // The shorter interval lets it settle sooner, and only makes it louder.
    let transports = [QUIC_ONLY, DEFAULT].into_iter().take(if longest > 60 { 2 } else { 1 });
    std::thread::scope(|scope| {
        for listen in transports {
            scope.spawn(move || {
                let scratch = Scratch::new();
                let internet = Internet::new();
                let homes = [11, 12].map(|number| internet.home(number, ""));
                let server = server(&scratch, &internet, listen);
                let stock = "/ip4/203.0.113.1/udp/9/quic-v1";
                let _stock = [stock_peer(&internet.0, stock, true), stock_peer(&homes[1].inside, stock, false)];
                let ann = member(&scratch, &homes[0].inside, "ann", &server);
                ann.set("keepalive.max", &format!("{longest}s"));
                let deadline = Instant::now() + Duration::from_secs(60 + 6 * longest);
                while learned(&ann, "quic").is_none() || ann.peer(&server)["nat_timeout_s"].is_null() {
                    assert!(Instant::now() < deadline, "{}", ann.status());
                    std::thread::sleep(Duration::from_secs(1));
                }
                // The stewards compare their maps once, when a newcomer has been there for a heartbeat.
                while longest > 60 && ann.number("/uptime_s") < 330 {
                    std::thread::sleep(Duration::from_secs(1));
                }
                let count = || {
                    let (packets, bytes) = homes[0].counts();
                    let (stock_packets, _) = homes[1].counts();
                    [packets, bytes, stock_packets, ann.number("/traffic/keepalive_sent") as u64]
                };
                let before = count();
                std::thread::sleep(Duration::from_secs(seconds));
                let after = count();
                let [packets, bytes, stock, reported] = std::array::from_fn(|at| after[at] - before[at]);
                eprintln!(
                    "{}: {packets} packets against {stock}; {bytes} bytes out, {reported} reported",
                    ann.peer(&server)["transport"]
                );
                assert!(packets > 0 && 5 * packets <= stock && reported <= 2 * bytes && bytes <= 2 * reported);
            });
        }
    });
}

#[test]
fn a_member_that_vanishes_is_noticed_by_all_and_a_false_report_takes_nobody_offline() {
    let scratch = Scratch::with(&[("keepalive.schedule", "fixed"), ("keepalive.budget", "1B/s")]);
    let internet = Internet::new();
    let hosts = [11, 12, 13].map(|number| internet.host(number));
    let hasty = server(&scratch, &internet, "/ip4/203.0.113.1/tcp/1");
    let start =
        |at: usize| hosts[at].device(&scratch, &format!("member{at}"), &format!("/ip4/203.0.113.{}/tcp/1", 11 + at));
    let [victim, one, other] = [0, 1, 2].map(|at| start(at).joined(&hasty));
    for device in [&hasty, &victim, &one, &other] {
        device.await_online(4);
    }
    hasty.set("keepalive.max", "3s");
    let cut = |addresses: &str| {
        hosts[0].run(&format!(
            "nft 'table ip t {{ chain c {{ type filter hook input priority 0; ip saddr {addresses} drop; }}; }}'"
        ))
    };
    cut("203.0.113.1");
    wait_for("the false verdict", || {
        assert!([&one, &other].iter().all(|device| device.peer(&victim)["online"] == true));
        // It may be back at once, through a relay.
        hasty.peer(&victim)["path"] != "direct"
    });
    hosts[0].run("nft delete table ip t");
    hasty.ok(&["sync"]);
    hasty.await_online(4);

    // The others' own intervals have grown by now, so only the report can tell them in time.
    wait_for("long intervals", || {
        [&one, &other].iter().all(|device| device.peer(&victim)["keepalive_s"].as_u64() > Some(14))
    });
    cut("203.0.113.0/24");
    let started = Instant::now();
    wait_for("all to notice", || [&hasty, &one, &other].iter().all(|device| device.peer(&victim)["online"] == false));
    eprintln!("all had noticed after {:?}, with an interval of 3 s and resends of {RESENDS:?}", started.elapsed());
    one.run(&["doctor"]).expect(3).says("member0 cannot be reached").says("it does not answer");
}

#[test]
fn a_laptop_is_found_again_after_moving_and_after_sleeping() {
    let scratch = Scratch::new();
    let internet = Internet::new();
    let homes = [11, 12, 13].map(|number| internet.home(number, ""));
    let server = server(&scratch, &internet, DEFAULT);
    let [ann, ben] = [0, 1].map(|at| member(&scratch, &homes[at].inside, ["ann", "ben"][at], &server));
    ann.await_online(3);
    homes[0].inside.run("ip link delete home");
    homes[2].plug(&homes[0].inside, 20);
    let started = Instant::now();
    let is_in_touch = || ann.number("/online") == 3 && ben.number("/online") == 3 && ann.run(&["sync"]).code == 0;
    ann.write("moved", "x");
    wait_for("the laptop to be back", is_in_touch);
    eprintln!("backed up again {:?} after moving", started.elapsed());

    ann.signal(Signal::STOP);
    for device in [&server, &ben] {
        device.set("keepalive.max", "1s");
    }
    for device in [&server, &ben] {
        device.await_online(2);
    }
    ann.signal(Signal::CONT);
    let started = Instant::now();
    ann.write("woken", "x");
    wait_for("the laptop to be back", is_in_touch);
    eprintln!("backed up again {:?} after waking", started.elapsed());
}

#[test]
fn members_on_one_lan_find_each_other_and_are_told_that_nobody_else_can() {
    let scratch = Scratch::new();
    let link = Link::new();
    let [mut ann, mut ben] = [0, 1].map(|side| link.0[side].device(&scratch, ["ann", "ben"][side], DEFAULT));
    ann.init_without_mount();
    ann.start();
    ann.run(&["invite"]).expect(0).says("forward TCP and UDP port 7465");
    ann.run(&["doctor"]).expect(3).says("small server");
    ben = ben.joined(&ann);
    [&mut ann, &mut ben].into_iter().for_each(Device::stop);
    for (side, number) in link.0.iter().zip(1..) {
        side.run(&format!("ip address flush dev cable; ip address add 10.9.9.{number}/24 dev cable"));
    }
    [&mut ann, &mut ben].into_iter().for_each(Device::start);
    ann.await_online(2);
}

#[test]
fn members_meet_over_ipv6_and_by_name() {
    let scratch = Scratch::new();
    let link = Link::new();
    for (side, number) in link.0.iter().zip(1..) {
        side.run(&format!("ip address add 2001:db8::{number}/64 dev cable nodad"));
    }
    let (ann, _) = scratch.circle_around(link.0[0].device(&scratch, "ann", "/ip6/2001:db8::1/udp/1/quic-v1"), 0, &[]);
    let ben = link.0[1].device(&scratch, "ben", "/ip4/127.0.0.1/tcp/1").joined(&ann);
    ann.write("file", noise(1, 20 * MIB));
    ann.sync();
    assert_eq!(ann.peer(&ben)["transport"], "quic");
    let heir = link.0[1].device(&scratch, "heir", "/ip4/127.0.0.1/tcp/2");
    heir.try_recover(&ann.kit, "localhost:1").expect(0).says("has 1 file");
}
