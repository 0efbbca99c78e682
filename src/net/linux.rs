//! The real machine: its resolver, its routes, and NetworkManager.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use tokio::process::Command;
use tokio::time::timeout;

use super::host::{Gateways, Host, HostChange};
use super::kernel_events;
use crate::disk::rows::number_in;
use crate::format::ids::Digest;

const NETWORK_MANAGER: &str = "org.freedesktop.NetworkManager";
const MANAGER_ANSWERS_WITHIN: Duration = Duration::from_secs(2);

pub struct Linux;

impl Host for Linux {
    fn look_up(&self, name: String) -> BoxFuture<'_, Vec<IpAddr>> {
        async move {
            match tokio::net::lookup_host((name.as_str(), 0)).await {
                Ok(sockets) => sockets.map(|socket| socket.ip()).collect(),
                Err(error) => {
                    tracing::debug!("{name} does not resolve: {error}");
                    Vec::new()
                }
            }
        }
        .boxed()
    }

    fn has_ip(&self, ip: IpAddr) -> bool {
        ip.is_loopback() || UdpSocket::bind((ip, 0)).is_ok()
    }

    fn gateways(&self) -> Gateways {
        gateways_in(&fs::read_to_string("/proc/net/route").unwrap_or_default())
    }

    fn changes(&self) -> BoxStream<'static, HostChange> {
        kernel_events::watch()
    }

    fn network_id(&self) -> u64 {
        network_id(&self.gateways(), &fs::read_to_string("/proc/net/arp").unwrap_or_default())
    }

    /// A connection is metered if NetworkManager knows or guesses so. Without NetworkManager, none is.
    fn is_metered(&self) -> BoxFuture<'_, Option<bool>> {
        async {
            let mut command = Command::new("busctl");
            command.args(["--auto-start=no", "get-property", NETWORK_MANAGER]);
            command.args(["/org/freedesktop/NetworkManager", NETWORK_MANAGER, "Metered"]);
            let answer = timeout(MANAGER_ANSWERS_WITHIN, command.kill_on_drop(true).output()).await.ok()?;
            Some(answer.is_ok_and(|output| matches!(output.stdout.trim_ascii(), b"u 1" | b"u 3")))
        }
        .boxed()
    }
}

fn gateways_in(route_table: &str) -> Gateways {
    let mut gateways = Gateways::new();
    for line in route_table.lines() {
        let fields: Vec<_> = line.split_whitespace().collect();
        if let [interface, "00000000", gateway, ..] = fields[..]
            && let Ok(gateway) = u32::from_str_radix(gateway, 16)
        {
            gateways.insert((interface.to_owned(), Ipv4Addr::from(gateway.to_ne_bytes())));
        }
    }
    gateways
}

/// The id includes the hardware addresses of the routers, since half of all homes use the same numbers.
fn network_id(gateways: &Gateways, arp_table: &str) -> u64 {
    let mut description = String::new();
    for (_, gateway) in gateways {
        let line = arp_table.lines().find(|line| line.starts_with(&format!("{gateway} ")));
        let hardware = line.and_then(|line| line.split_whitespace().nth(3)).unwrap_or_default();
        description += &format!("{gateway} {hardware} ");
    }
    number_in(&Digest::of(description.as_bytes()).0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_homes_with_the_same_numbers_differ_by_their_routers() {
        let router = Ipv4Addr::new(192, 168, 1, 1);
        let number = u32::from_ne_bytes(router.octets());
        let gateways = gateways_in(&format!(
            "Iface Destination Gateway\nwlan0 00000000 {number:08X} 3\nwlan0 0001A8C0 00000000 1"
        ));
        assert_eq!(gateways, Gateways::from([("wlan0".to_owned(), router)]));
        let id =
            |hardware| network_id(&gateways, &format!("192.168.1.10 0x1 0x2 00:00\n192.168.1.1 0x1 0x2 {hardware}"));
        assert_ne!(id("aa:aa"), id("bb:bb"));
    }
}
