//! A link that can be cut, and the kernel's count of what a process has sent.

use super::{Device, Namespace, Scratch, sh};

/// Two network namespaces, joined by a cable.
pub struct Link(pub [Namespace; 2]);

impl Link {
    pub fn new() -> Self {
        let link = Self([Namespace::new(), Namespace::new()]);
        link.0[0].run(&format!("ip link add cable type veth peer name cable netns {}", link.0[1].id()));
        for (side, number) in link.0.iter().zip(1..) {
            side.run(&format!("ip address add 10.0.0.{number}/24 dev cable; ip link set cable up"));
        }
        link
    }

    pub fn device(&self, scratch: &Scratch, side: usize, name: &str, port: u16) -> Device {
        self.0[side].device(scratch, name, &format!("/ip4/10.0.0.{}/tcp/{port}", side + 1))
    }

    pub fn set(&self, state: &str) {
        self.0[0].run(&format!("ip link set cable {state}"));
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
