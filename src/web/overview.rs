//! The first page: whether the data is safe, and then the detail.

use anyhow::Result;
use axum::response::Html;
use maud::{Markup, html};

use super::site::{Refresh, Site};
use crate::control::status::{Peer, Status};
use crate::control::{Client, requests};
use crate::format::text::{count, duration, size};

const WEEK_S: f64 = 7.0 * 86_400.0;

pub fn page(site: &Site, client: Client) -> Result<Html<String>> {
    let status = client.ask(requests::Status {})?;
    let peers = client.ask(requests::Peers {})?;
    let (verdict, detail) = status.summary.split_once(['.', ':']).unwrap_or((&status.summary, ""));
    let content = html! {
        section class={ "verdict " (status.state.name()) } {
            h1 { (verdict) }
            p { (detail) }
            @if let Some(step) = &status.next_step { p { strong { (step) } } }
            p.quiet { bdi { (status.name) } " · " (count(status.files, "file")) " · " (size(status.bytes))
                @if status.remote_only_bytes > 0 { " · " (size(status.remote_only_bytes)) " only on other machines" }
            }
            @for upgrade in &status.upgrades { p.quiet { (upgrade) "." } }
            @if !status.warnings.is_empty() { ul { @for warning in &status.warnings { li { (warning) } } } }
        }
        (machines(&status, &peers))
        div.columns { (redundancy(&status)) (traffic(&status)) }
        (exchange(&status, &peers))
    };
    Ok(site.page(verdict, Refresh::Periodically, content))
}

fn bar(class: &str, value: u64, whole: u64) -> Markup {
    let width = format!("{:.1}%", 100.0 * (value as f64 / whole.max(1) as f64).min(1.0));
    html! { svg.bar aria-hidden="true" { rect class=(class) width=(width) height="100%" {} } }
}

fn machines(status: &Status, peers: &[Peer]) -> Markup {
    let watched = |peer: &Peer| peer.timeline.iter().map(|stretch| stretch.seconds).sum::<f64>();
    let span = peers.iter().map(watched).fold(1.0, f64::max).min(WEEK_S);
    let timeline = |peer: &Peer| {
        let ends = peer.timeline.iter().scan(0.0, |ago, stretch| {
            *ago += stretch.seconds;
            Some((*ago, stretch))
        });
        html! {
            svg.bar role="img" aria-label={ "Online " (format!("{:.0}%", peer.availability * 100.0)) " of the time" } {
                @for (ago, stretch) in ends {
                    rect class=(if stretch.online { "safe" } else { "away" }) height="100%"
                        x=(format!("{:.2}%", 100.0 - 100.0 * ago / span))
                        width=(format!("{:.2}%", 100.0 * stretch.seconds / span)) {
                        title { (if stretch.online { "Online for " } else { "Away for " }) (duration(stretch.seconds as u64)) }
                    }
                }
            }
        }
    };
    html! {
        section #machines {
            h2 { "Machines" }
            p.quiet {
                (status.online) " of " (status.cluster_size) " are online; " (status.repair) ". The bars show the last "
                (duration(span as u64)) " that this machine was on: green for online, red for away."
            }
            @if peers.is_empty() { p { "There is no other machine yet. " code { "kithfs invite" } " adds a friend." } }
            @for peer in peers {
                div.row { bdi { (peer.name) } (timeline(peer)) span { @if peer.online { "online" } @else { (peer.absence()) } } }
            }
        }
    }
}

fn redundancy(status: &Status) -> Markup {
    let packs = status.levels.iter().map(|level| level.packs).sum();
    html! {
        section #redundancy {
            h2 { "Redundancy" }
            p.quiet { "Your files are stored in " (count(packs, "pack")) ". How many holders can each of them lose?" }
            @for level in status.levels.iter().rev() {
                @let (label, class) = match level.survives {
                    ..0 => ("unreadable".into(), "away"),
                    0 => ("none".into(), "pending"),
                    spare => (format!("any {spare}"), "safe"),
                };
                div.row { span { (label) } (bar(class, level.packs, packs)) span { (count(level.packs, "pack")) } }
            }
        }
    }
}

fn traffic(Status { traffic, budgets, uptime_s, .. }: &Status) -> Markup {
    let rows = [
        ("Spares out", traffic.proactive_sent, budgets.proactive),
        ("Spares in", traffic.proactive_received, budgets.proactive),
        ("Keep-alives", traffic.keepalive_sent, budgets.keepalive),
    ];
    html! {
        section #traffic {
            h2 { "Traffic" }
            p.quiet {
                "In the last " (duration(*uptime_s)) ": " (size(traffic.backup_sent)) " backed up, "
                (size(traffic.restore_received)) " fetched, " (size(traffic.repair_sent)) " sent for repair. Against the budgets:"
            }
            @for (label, bytes, budget) in rows {
                @let rate = bytes / uptime_s.max(&1);
                div.row { span { (label) } (bar("plain", rate, budget)) span { (size(rate)) "/s of " (size(budget)) "/s" } }
            }
        }
    }
}

fn exchange(status: &Status, peers: &[Peer]) -> Markup {
    let most = peers.iter().map(|peer| peer.holds_bytes.max(peer.held_bytes)).max().unwrap_or_default();
    html! {
        section #exchange {
            h2 { "Give and take" }
            p.quiet { "This machine holds " (size(status.stored_bytes)) " of the " (size(status.offer_bytes)) " that it offers." }
            @for peer in peers {
                div.row {
                    bdi { (peer.name) }
                    div.pair { (bar("safe", peer.holds_bytes, most)) (bar("plain", peer.held_bytes, most)) }
                    span { "holds " (size(peer.holds_bytes)) " for you" br; "you hold " (size(peer.held_bytes)) }
                }
            }
        }
    }
}
