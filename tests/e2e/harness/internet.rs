//! A small internet of network namespaces, with homes behind routers that forget.

use std::fs;
use std::process::Command;

use super::{Background, Device, Scratch, sh, wait_for};

pub struct Namespace(Background);

impl Namespace {
    pub fn new() -> Self {
        let made = Self(Background(Command::new("unshare").args(["--net", "sleep", "7200"]).spawn().unwrap()));
        let name = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
        wait_for("the namespace", || name(&made.id().to_string()) != name("self"));
        made.run("ip link set lo up");
        made
    }

    pub fn id(&self) -> u32 {
        self.0.0.id()
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        sh("/".as_ref(), &format!("nsenter --net=/proc/{}/ns/net bash -e <<'END'\n{script}\nEND", self.id()))
    }

    /// The device is not set up yet. It listens as a new user's does, unless `listen` says otherwise.
    pub fn device(&self, scratch: &Scratch, name: &str, listen: &str) -> Device {
        let mut device = scratch.device(name);
        device.namespace = Some(self.id());
        device.listen = listen.into();
        device
    }
}

/// Its own machines are at 203.0.113.1.
pub struct Internet(pub Namespace);

pub struct Home {
    pub router: Namespace,
    pub inside: Namespace,
}

impl Internet {
    pub fn new() -> Self {
        let internet = Namespace::new();
        internet.run("ip link add hub type bridge; ip address add 203.0.113.1/24 dev hub; ip link set hub up");
        Self(internet)
    }

    /// A machine with its own public address.
    pub fn host(&self, number: u8) -> Namespace {
        let host = Namespace::new();
        self.0.run(&format!(
            "ip link add name port{number} type veth peer name wan netns {}; ip link set port{number} master hub up",
            host.id()
        ));
        host.run(&format!(
            "sysctl -qw net.ipv6.conf.wan.disable_ipv6=1; ip address add 203.0.113.{number}/24 dev wan; ip link set wan up"
        ));
        host
    }

    /// `options` are those of nftables' `masquerade`.
    pub fn home(&self, number: u8, options: &str) -> Home {
        let home = Home { router: self.host(number), inside: Namespace::new() };
        home.router.run(&format!(
            "sysctl -qw net.ipv4.ip_forward=1
            nft 'table ip t {{
                counter outward {{}}
                counter inward {{}}
                chain post {{ type nat hook postrouting priority 100; oifname wan masquerade {options}; }}
                chain own {{ type filter hook input priority 0; iifname wan ct state new,invalid drop; }}
                chain through {{
                    type filter hook forward priority 0; ct state invalid drop;
                    oifname wan counter name outward; iifname wan counter name inward;
                }}
            }}'
            sysctl -qw net.netfilter.nf_conntrack_tcp_loose=0"
        ));
        home.plug(&home.inside, number);
        home
    }
}

impl Home {
    /// Connects a machine to this home's router.
    pub fn plug(&self, machine: &Namespace, number: u8) {
        self.router.run(&format!(
            "ip link add name lan{number} type veth peer name home netns {}
            ip address add 192.168.{number}.1/24 dev lan{number}; ip link set lan{number} up",
            machine.id()
        ));
        machine.run(&format!(
            "ip address add 192.168.{number}.2/24 dev home; ip link set home up; ip route add default via 192.168.{number}.1"
        ));
    }

    pub fn forget_after(&self, seconds: u32) {
        for name in ["tcp_timeout_established", "udp_timeout_stream", "udp_timeout"] {
            self.router.run(&format!("sysctl -qw net.netfilter.nf_conntrack_{name}={seconds}"));
        }
    }

    /// The packets so far in both directions, and the bytes outward.
    pub fn counts(&self) -> (u64, u64) {
        let listed = self.router.run("nft list counter ip t outward; nft list counter ip t inward");
        let numbers: Vec<u64> = listed.split_whitespace().filter_map(|word| word.parse().ok()).collect();
        (numbers[0] + numbers[2], numbers[1])
    }
}
