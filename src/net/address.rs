//! Addresses as people give them, and as libp2p wants them.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use libp2p::identity::{PublicKey, ed25519};
use libp2p::multiaddr::Protocol;
pub use libp2p::{Multiaddr, PeerId};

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
            // Of an address through a relay, the relay will do: it is a member too.
            Some((place, rest)) => (place, Some(first_device(rest).ok_or_else(wrong)?)),
            None => (text, None),
        };
        let place = if let Ok(socket) = place.parse::<SocketAddr>() {
            multiaddress(socket).to_string()
        } else if let Some((host, port)) = place.rsplit_once(':')
            && !place.starts_with('/')
        {
            format!("/dns/{host}/tcp/{port}")
        } else {
            place.to_owned()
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

fn first_device(text: &str) -> Option<DeviceId> {
    text.split('/').next()?.parse().ok().and_then(device_of)
}

/// The relay that an address leads through, with the relay's own address.
pub fn relay_of(address: &str) -> Option<(DeviceId, &str)> {
    let (place, relay) = address.strip_suffix("/p2p-circuit")?.split_once("/p2p/")?;
    Some((first_device(relay)?, place))
}

/// The address at which a relay, which is at `address`, passes connections on.
pub fn through(relay: DeviceId, address: &Multiaddr) -> Multiaddr {
    let place = address.iter().take_while(|part| !matches!(part, Protocol::P2p(_)));
    place.chain(peer_of(relay).map(Protocol::P2p)).chain([Protocol::P2pCircuit]).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TransportKind {
    Relay,
    Quic,
    /// TCP is the best: it takes the least processor time, and routers remember it for longest.
    Tcp,
}

impl TransportKind {
    pub fn of(address: &Multiaddr) -> Self {
        let kind = |part| match part {
            Protocol::P2pCircuit => Some(Self::Relay),
            Protocol::QuicV1 => Some(Self::Quic),
            _ => None,
        };
        address.iter().filter_map(kind).min().unwrap_or(Self::Tcp)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Relay => "relay",
            Self::Quic => "quic",
            Self::Tcp => "tcp",
        }
    }
}

pub fn ip_of(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.to_canonical()),
        _ => None,
    }
}

/// The same ports on another host.
pub fn with_ip(address: &Multiaddr, ip: IpAddr) -> Multiaddr {
    [Protocol::from(ip)].into_iter().chain(address.iter().skip(1)).collect()
}

/// Whether it leads nowhere from the internet.
pub fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => {
            let is_shared = ip.octets()[0] == 100 && ip.octets()[1] & 0xc0 == 64;
            ip.is_loopback() || ip.is_private() || ip.is_link_local() || is_shared
        }
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// Whether an address leads to a device, or through it.
pub fn mentions(address: &Multiaddr, device: DeviceId) -> bool {
    peer_of(device).is_some_and(|peer| address.iter().any(|part| part == Protocol::P2p(peer)))
}

/// The name of a host, as an address gives it.
pub struct Name {
    pub host: String,
    allows_ipv4: bool,
    allows_ipv6: bool,
}

impl Name {
    pub fn in_address(address: &Multiaddr) -> Option<Self> {
        match address.iter().next()? {
            Protocol::Dns(host) => Some(Self { host: host.into(), allows_ipv4: true, allows_ipv6: true }),
            Protocol::Dns4(host) => Some(Self { host: host.into(), allows_ipv4: true, allows_ipv6: false }),
            Protocol::Dns6(host) => Some(Self { host: host.into(), allows_ipv4: false, allows_ipv6: true }),
            _ => None,
        }
    }

    pub fn allows(&self, ip: IpAddr) -> bool {
        if ip.is_ipv4() { self.allows_ipv4 } else { self.allows_ipv6 }
    }
}

/// Checks that an address is free to listen on, and returns it with its port settled. libp2p would share a
/// taken port without a word.
pub fn probe(address: &str) -> io::Result<Multiaddr> {
    let address = address.parse::<Multiaddr>().map_err(io::Error::other)?;
    match (ip_of(&address), address.iter().nth(1)) {
        (Some(ip), Some(Protocol::Tcp(port))) => Ok(multiaddress(TcpListener::bind((ip, port))?.local_addr()?)),
        (Some(ip), Some(Protocol::Udp(port))) => {
            let port = UdpSocket::bind((ip, port))?.local_addr()?.port();
            Ok(Multiaddr::from(ip).with(Protocol::Udp(port)).with(Protocol::QuicV1))
        }
        _ => Err(io::Error::other("it must be an IP address with a port")),
    }
}

/// Whether a failure to listen there only means that the machine has no IPv6.
pub fn lacks_ipv6(address: &str, error: &io::Error) -> bool {
    address.starts_with("/ip6/::/") && error.kind() != io::ErrorKind::AddrInUse
}

/// The addresses worth telling others. Loopback is one only when there is no other.
pub fn worth_announcing(listening: &[Multiaddr], announced: &[String]) -> Vec<String> {
    let is_local = |address: &&Multiaddr| match ip_of(address) {
        Some(IpAddr::V6(ip)) => ip.is_loopback() || ip.is_unicast_link_local(),
        ip => ip.is_some_and(|ip| ip.is_loopback()),
    };
    let (local, outward): (Vec<_>, Vec<_>) = listening.iter().partition(is_local);
    let mut found = if outward.is_empty() { local } else { outward };
    found.sort_by_key(|address| {
        let is_private = ip_of(address).is_some_and(is_private);
        (is_private, std::cmp::Reverse(TransportKind::of(address)), address.to_string())
    });
    let found = found.iter().map(ToString::to_string).filter(|address| !announced.contains(address));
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
        let relayed = through(device, &address.parse().unwrap()).to_string();
        assert_eq!(relay_of(&relayed), Some((device, &address[..])));
        assert_eq!(PeerAddress::parse(&format!("{relayed}/p2p/{}", PeerId::random())), PeerAddress::parse(&full));
        assert_eq!(PeerAddress::parse("192.0.2.1:7"), Ok(PeerAddress { address, device: None }));
        assert_eq!(PeerAddress::parse("NAS.example:7").unwrap().address, "/dns/nas.example/tcp/7");
        for wrong in ["", "nas", "/ip4/192.0.2.1", "/ip4/192.0.2.1/tcp/7/p2p/12D3"] {
            assert!(PeerAddress::parse(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn loopback_is_announced_only_as_a_last_resort() {
        let near: Multiaddr = "/ip4/127.0.0.1/tcp/7".parse().unwrap();
        let far: Multiaddr = "/ip4/192.0.2.1/tcp/7".parse().unwrap();
        assert_eq!(worth_announcing(&[near.clone(), far.clone()], &[]), [far.to_string()]);
        assert_eq!(worth_announcing(std::slice::from_ref(&near), &[]), [near.to_string()]);
    }
}
