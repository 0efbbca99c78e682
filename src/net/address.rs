//! Addresses as people give them, and as libp2p wants them.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};

use libp2p::identity::{PublicKey, ed25519};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

use crate::format::ids::DeviceId;
use crate::format::membership::MAX_ADDRESSES;
use crate::settings::value::addresses;

pub fn peer_of(device: DeviceId) -> Option<PeerId> {
    Some(PublicKey::from(ed25519::PublicKey::try_from_bytes(&device.0).ok()?).to_peer_id())
}

pub fn device_of(peer: PeerId) -> Option<DeviceId> {
    let key = PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(DeviceId(key.try_into_ed25519().ok()?.to_bytes()))
}

/// An address, with the device that must be found there, if it names one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerAddress {
    pub address: String,
    pub device: Option<DeviceId>,
}

impl PeerAddress {
    /// Takes a multiaddress, with or without its `/p2p` part, or `host:port`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let wrong =
            || "an address as `kithfs status` shows it, such as /ip4/192.0.2.1/tcp/7465, or HOST:PORT".to_owned();
        let text = text.trim().trim_matches(['"', '\'', ',']);
        let (place, device) = match text.split_once("/p2p/") {
            Some((place, peer)) => (place, Some(peer.parse().ok().and_then(device_of).ok_or_else(wrong)?)),
            None => (text, None),
        };
        let place = match (place.parse::<SocketAddr>(), place.rsplit_once(':')) {
            (Ok(socket), _) => multiaddress(socket).to_string(),
            (_, Some((host, port))) if !place.starts_with('/') => format!("/dns/{host}/tcp/{port}"),
            _ => place.to_owned(),
        };
        match &addresses(&place).unwrap_or_default()[..] {
            [address] => Ok(Self { address: address.clone(), device }),
            _ => Err(wrong()),
        }
    }
}

fn multiaddress(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Tcp(socket.port()))
}

fn socket_of(address: &Multiaddr) -> Option<SocketAddr> {
    match address.iter().collect::<Vec<_>>()[..] {
        [Protocol::Ip4(ip), Protocol::Tcp(port)] => Some((ip, port).into()),
        [Protocol::Ip6(ip), Protocol::Tcp(port)] => Some((ip, port).into()),
        _ => None,
    }
}

/// Looks up a name, if the address has one. What this release cannot dial is left out.
pub async fn resolve(address: &str) -> Vec<Multiaddr> {
    let Ok(address) = address.parse::<Multiaddr>() else { return Vec::new() };
    match &address.iter().collect::<Vec<_>>()[..] {
        [Protocol::Dns(host) | Protocol::Dns4(host) | Protocol::Dns6(host), Protocol::Tcp(port)] => {
            let found = tokio::net::lookup_host((host.as_ref(), *port)).await;
            found.into_iter().flatten().take(MAX_ADDRESSES).map(multiaddress).collect()
        }
        _ => socket_of(&address).map(multiaddress).into_iter().collect(),
    }
}

/// Checks that an address is free to listen on, and returns it with its port settled. libp2p would share a
/// taken port without a word.
pub fn probe(address: &str) -> io::Result<Multiaddr> {
    let socket = address.parse().ok().as_ref().and_then(socket_of);
    let socket = socket.ok_or_else(|| io::Error::other("it must be an IP address with a TCP port"))?;
    Ok(multiaddress(TcpListener::bind(socket)?.local_addr()?))
}

/// The addresses worth telling others. Loopback is one only when there is no other.
pub fn worth_announcing(listening: &[Multiaddr], announced: &[String]) -> Vec<String> {
    let ip = |address: &Multiaddr| socket_of(address).map(|socket| socket.ip());
    let is_local = |address: &&Multiaddr| match ip(address) {
        Some(IpAddr::V6(ip)) => ip.is_loopback() || ip.is_unicast_link_local(),
        ip => ip.is_some_and(|ip| ip.is_loopback()),
    };
    let (local, outward): (Vec<_>, Vec<_>) = listening.iter().partition(is_local);
    let mut found: Vec<_> = if outward.is_empty() { local } else { outward }.iter().map(ToString::to_string).collect();
    found.sort();
    found.retain(|address| !announced.contains(address));
    announced.iter().cloned().chain(found).take(MAX_ADDRESSES).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::keys::Keys;

    #[test]
    fn addresses_are_read_as_people_give_them() {
        let device = Keys::sample(1, "a").device;
        let full = format!(" \"/ip4/192.0.2.1/tcp/7/p2p/{}\",", peer_of(device).unwrap());
        let address = "/ip4/192.0.2.1/tcp/7".to_owned();
        assert_eq!(PeerAddress::parse(&full), Ok(PeerAddress { address: address.clone(), device: Some(device) }));
        assert_eq!(PeerAddress::parse("192.0.2.1:7"), Ok(PeerAddress { address, device: None }));
        assert_eq!(PeerAddress::parse("NAS.example:7").unwrap().address, "/dns/nas.example/tcp/7");
        for wrong in ["", "nas", "/ip4/192.0.2.1", "/ip4/192.0.2.1/tcp/7/p2p/12D3"] {
            assert!(PeerAddress::parse(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn loopback_is_announced_only_as_a_last_resort() {
        let [near, far] =
            ["/ip4/127.0.0.1/tcp/7", "/ip4/192.0.2.1/tcp/7"].map(|text| text.parse::<Multiaddr>().unwrap());
        assert_eq!(worth_announcing(&[near.clone(), far.clone()], &[]), [far.to_string()]);
        assert_eq!(worth_announcing(std::slice::from_ref(&near), &[]), [near.to_string()]);
    }
}
