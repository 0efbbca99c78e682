//! What the network needs to know of the machine that it runs on.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use futures::future::{BoxFuture, join_all};
use futures::stream::BoxStream;

use super::address::{Multiaddr, Name, with_ip};
use crate::format::membership::MAX_ADDRESSES;

/// The interface and gateway of each default route.
pub type Gateways = BTreeSet<(String, Ipv4Addr)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostChange {
    /// A route or an address has changed, or the clock has jumped, as it does at the end of a suspend.
    NetworkOrClock,
    /// The process had been stopped, for a time that nothing tells.
    Continued,
}

pub trait Host: Send + Sync {
    fn look_up(&self, name: String) -> BoxFuture<'_, Vec<IpAddr>>;

    /// Whether one of the machine's interfaces has this address.
    fn has_ip(&self, ip: IpAddr) -> bool;

    fn gateways(&self) -> Gateways;

    /// Tells one network from another, and stays the same when the machine returns to it.
    fn network_id(&self) -> u64;

    /// Whether the connection is paid for by the byte. None means that the answer did not come in time.
    fn is_metered(&self) -> BoxFuture<'_, Option<bool>>;

    /// Yields whenever the machine may have woken or moved.
    fn changes(&self) -> BoxStream<'static, HostChange>;
}

impl dyn Host {
    /// Looks up the name, if the address has one.
    pub async fn resolve(&self, address: &str) -> Vec<Multiaddr> {
        let Ok(address) = address.parse::<Multiaddr>() else { return Vec::new() };
        let Some(name) = Name::in_address(&address) else { return vec![address] };
        let mut found = self.look_up(name.host.clone()).await;
        found.retain(|&ip| name.allows(ip));
        found.into_iter().take(MAX_ADDRESSES).map(|ip| with_ip(&address, ip)).collect()
    }

    pub async fn resolve_all(&self, addresses: &[String]) -> Vec<Multiaddr> {
        join_all(addresses.iter().map(|address| self.resolve(address))).await.concat()
    }
}
