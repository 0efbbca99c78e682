//! The snapshots and their directories.

use anyhow::Result;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use data_encoding::HEXLOWER;
use maud::html;
use serde::Deserialize;

use super::download::download;
use super::site::{Refresh, Site};
use crate::control::{Client, requests};
use crate::format::ids::SnapshotId;
use crate::format::text::{count, printable, size};
use crate::format::tree::{Content, Time};
use crate::repository::history::naming::{by_id, local};
use crate::repository::tree::{Entries, VolumePath, node_at, resolve};

const ENTRIES_PER_PAGE: usize = 1000;

#[derive(Deserialize)]
pub struct Place {
    snapshot: String,
    /// This is in hex, since names are bytes.
    #[serde(default)]
    path: String,
    #[serde(default)]
    skip: usize,
}

fn link(site: &Site, id: SnapshotId, path: &VolumePath) -> String {
    format!("{}&snapshot={id}&path={}", site.link("/browse"), HEXLOWER.encode(&path.to_bytes()))
}

fn when(time: Time) -> String {
    local(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

pub fn snapshots(site: &Site, client: Client) -> Result<Html<String>> {
    let history = client.ask(requests::History {})?;
    let content = html! {
        section {
            h1 { "Old versions" }
            @if let Some(gap) = &history.gap { p { "Some snapshots may be missing: " (gap) "." } }
            @if history.snapshots.is_empty() && history.gap.is_none() { p { "There is no snapshot yet." } }
            @for (id, snapshot) in history.snapshots.iter().rev() {
                div.entry {
                    a href=(link(site, *id, &VolumePath::default())) { (when(snapshot.time)) }
                    bdi.quiet { (snapshot.device_name) }
                    span.quiet { (count(snapshot.files(), "file")) ", " (size(snapshot.bytes())) }
                }
            }
        }
    };
    Ok(site.page("Old versions", Refresh::Never, content))
}

/// Lists a directory, or downloads a file.
pub async fn show(site: &Site, client: Client, place: Place) -> Result<Response> {
    let missing = || Ok(site.failure(StatusCode::NOT_FOUND, "No snapshot has that, or not any more."));
    let history = client.ask(requests::History {})?;
    let Ok((id, snapshot)) = by_id(&history.snapshots, &place.snapshot) else { return missing() };
    let Ok(path) = HEXLOWER.decode(place.path.as_bytes()) else { return missing() };
    let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    let path = VolumePath(names.map(|name| name.to_vec().into()).collect());
    let Some(node) = node_at(&client, snapshot, &path).await? else { return missing() };
    let Some(directory) = node.directory() else {
        return download(&site.tasks, client, &path, node).map_or_else(missing, Ok);
    };
    let mut rows = Vec::new();
    let mut entries = Entries::new(&client, directory);
    for position in 0..place.skip.saturating_add(ENTRIES_PER_PAGE) {
        let Some(entry) = entries.next().await.transpose()? else { break };
        if position >= place.skip {
            let node = resolve(&client, &snapshot.links, entry.target).await?;
            rows.push((link(site, *id, &path.join(&entry.name)), printable(&entry.name), node));
        }
    }
    let content = html! {
        section {
            h1 {
                a href=(link(site, *id, &VolumePath::default())) { (when(snapshot.time)) }
                @for (depth, name) in path.0.iter().enumerate() {
                    " / " a href=(link(site, *id, &VolumePath(path.0[..=depth].to_vec()))) { bdi { (printable(name)) } }
                }
            }
            @if rows.is_empty() { p.quiet { "This directory is empty." } }
            @for (link, name, node) in &rows {
                div.entry {
                    @match &node.content {
                        Content::Directory(_) => a href=(link) { bdi { (name) } "/" },
                        Content::File { .. } => a href=(link) download { bdi { (name) } },
                        Content::Symlink(target) => span { bdi { (name) } " → " bdi { (printable(target)) } },
                        _ => bdi { (name) },
                    }
                    span.quiet { (when(node.attributes.modified)) }
                    span.quiet { (size(node.size())) }
                }
            }
            @if rows.len() == ENTRIES_PER_PAGE {
                p { a href={ (link(site, *id, &path)) "&skip=" (place.skip.saturating_add(ENTRIES_PER_PAGE)) } { "More" } }
            }
        }
    };
    Ok(site.page(&path.to_string(), Refresh::Never, content).into_response())
}
