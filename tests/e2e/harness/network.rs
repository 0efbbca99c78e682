//! A link that can be cut, and the kernel's count of what a process has sent.

use std::fs;
use std::process::Command;

use super::{Background, Device, Scratch, sh, wait_for};

/// Two network namespaces, joined by a cable.
pub struct Link([Background; 2]);

impl Link {
    pub fn new() -> Self {
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
        let link =
            Self([0; 2].map(|_| Background(Command::new("unshare").args(["--net", "sleep", "3600"]).spawn().unwrap())));
        wait_for("the namespaces", || {
            link.0.iter().all(|side| namespace(&side.0.id().to_string()) != namespace("self"))
        });
        link.on(0, &format!("ip link add cable type veth peer name cable netns {}", link.0[1].0.id()));
        for side in 0..2 {
            link.on(
                side,
                &format!(
                    "ip address add 10.0.0.{}/24 dev cable && ip link set lo up && ip link set cable up",
                    side + 1
                ),
            );
        }
        link
    }

    fn on(&self, side: usize, script: &str) {
        sh("/".as_ref(), &format!("nsenter --net=/proc/{}/ns/net sh -c '{script}'", self.0[side].0.id()));
    }

    pub fn device(&self, scratch: &Scratch, side: usize, name: &str, port: u16) -> Device {
        let mut device = scratch.device(name);
        (device.namespace, device.listen) = (Some(self.0[side].0.id()), format!("/ip4/10.0.0.{}/tcp/{port}", side + 1));
        device
    }

    pub fn set(&self, state: &str) {
        self.on(0, &format!("ip link set cable {state}"));
    }
}

/// The bytes that each process has sent and received on its open TCP connections.
pub fn socket_bytes(processes: &[u32]) -> Vec<[u64; 2]> {
    let sockets = sh("/".as_ref(), "ss --tcp --info --processes --numeric --oneline --no-header");
    let sum = |process: u32, field: &str| {
        let lines = sockets.lines().filter(|line| line.contains(&format!("(\"kithfs\",pid={process},")));
        lines.flat_map(str::split_whitespace).filter_map(|word| word.strip_prefix(field)?.parse::<u64>().ok()).sum()
    };
    processes.iter().map(|&process| [sum(process, "bytes_sent:"), sum(process, "bytes_received:")]).collect()
}
