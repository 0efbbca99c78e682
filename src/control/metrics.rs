//! The status for Prometheus. Names and labels are only ever added to.

use std::sync::atomic::AtomicU64;

use anyhow::Result;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::client::Client;
use super::requests;
use super::status::Peer;
use crate::policy::verdict::State;

pub const TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

fn gauges(registry: &mut Registry, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
    let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
    for (labels, value) in values {
        family.get_or_create(&labels).set(value);
    }
    registry.register(name, help, family);
}

pub fn render(client: &Client) -> Result<String> {
    let status = client.ask(requests::Status {})?;
    let peers = client.ask(requests::Peers {})?;
    let registry = &mut Registry::with_prefix("kithfs");
    let states = [State::Safe, State::Pending, State::Degraded, State::AtRisk];
    let states = states.map(|state| (vec![("state", state.name().into())], u8::from(state == status.state).into()));
    gauges(registry, "state", "1 for the state of the backup", states);
    let levels = status.levels.iter().map(|level| (vec![("survives", level.survives.to_string())], level.packs as f64));
    gauges(registry, "packs", "This owner's packs, by how many holders they can lose", levels);
    for (name, help, value) in [
        ("survives", "Holders that can be lost together with this machine", status.survives as u64),
        ("pending_bytes", "Not backed up yet", status.pending_bytes),
        ("remote_only_bytes", "Only on holders", status.remote_only_bytes),
        ("readable_now", "1 if the holders that are online can give the backup back", status.readable_now.into()),
        ("stored_bytes", "Held for others", status.stored_bytes),
        ("offer_bytes", "Offered to others", status.offer_bytes),
        ("members", "Machines in the circle", status.members as u64),
        ("online", "Machines of this cluster that are online", status.online as u64),
        ("warnings", "Warnings in the status", status.warnings.len() as u64),
    ] {
        let gauge = Gauge::<f64, AtomicU64>::default();
        gauge.set(value as f64);
        registry.register(name, help, gauge);
    }
    let confirmed = status.confirmed_s.map(|seconds| (Labels::new(), seconds as f64));
    gauges(registry, "confirmed_age_seconds", "Since holders last confirmed the backup", confirmed);
    let last_safe = status.last_safe.as_ref().and_then(|time| time.parse::<jiff::Timestamp>().ok());
    let last_safe = last_safe.map(|time| (Labels::new(), time.as_second() as f64));
    gauges(registry, "last_safe_timestamp_seconds", "When the backup was last safe", last_safe);

    let of_peers = |value: fn(&Peer) -> f64| {
        peers.iter().map(move |peer| (vec![("peer", peer.name.clone()), ("id", peer.id.clone())], value(peer)))
    };
    gauges(registry, "peer_online", "1 if it is online", of_peers(|peer| u8::from(peer.online).into()));
    gauges(registry, "peer_availability", "The share of time that it is online", of_peers(|peer| peer.availability));
    gauges(registry, "peer_holds_bytes", "What it holds for this owner", of_peers(|peer| peer.holds_bytes as f64));
    let traffic = Family::<Labels, Counter>::default();
    for (kind, bytes) in serde_json::to_value(&status.traffic)?.as_object().into_iter().flatten() {
        traffic.get_or_create(&vec![("kind", kind.clone())]).inc_by(bytes.as_u64().unwrap_or_default());
    }
    registry.register("traffic_bytes", "Since the daemon started", traffic);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, registry)?;
    Ok(text)
}
