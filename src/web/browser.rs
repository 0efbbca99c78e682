//! The snapshots, their directories, and downloads of their files.

use std::io;

use anyhow::Result;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use bytes::Bytes;
use data_encoding::HEXLOWER;
use maud::html;
use serde::Deserialize;

use super::{Site, frame};
use crate::backup::history::{by_id, local};
use crate::backup::reader::Kind;
use crate::backup::tree::{Source, VolumePath, entries, node_at, resolve, slices};
use crate::cli::client::Client;
use crate::daemon::protocol::{History, Request};
use crate::format::ids::SnapshotId;
use crate::format::text::{count, printable, size};
use crate::format::tree::{Content, Node, Span, Time};

const ENTRIES_PER_PAGE: usize = 1000;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

#[derive(Deserialize)]
pub struct Place {
    snapshot: String,
    /// In hex, since names are bytes.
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
    let history: History = client.ask(&Request::History)?;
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
    Ok(frame::page(site, "Old versions", false, content))
}

/// Lists a directory, or downloads a file.
pub fn show(site: &Site, client: Client, place: Place) -> Result<Response> {
    let missing = || Ok(frame::failure(site, StatusCode::NOT_FOUND, "No snapshot has that, or not any more."));
    let history: History = client.ask(&Request::History)?;
    let (Ok((id, snapshot)), Ok(path)) =
        (by_id(&history.snapshots, &place.snapshot), HEXLOWER.decode(place.path.as_bytes()))
    else {
        return missing();
    };
    let path = VolumePath(
        path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).map(|it| it.to_vec().into()).collect(),
    );
    let Some(node) = node_at(&client, snapshot, &path)? else { return missing() };
    let Some(directory) = node.directory() else { return download(client, &path, node).map_or_else(missing, Ok) };
    let mut rows = Vec::new();
    for entry in entries(&client, directory).skip(place.skip).take(ENTRIES_PER_PAGE) {
        let entry = entry?;
        rows.push((
            link(site, *id, &path.join(&entry.name)),
            printable(&entry.name),
            resolve(&client, &snapshot.links, entry.target)?,
        ));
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
    Ok(frame::page(site, &path.to_string(), false, content).into_response())
}

/// None for what is not a file. A part that cannot be read breaks the download off, so it never looks whole.
fn download(client: Client, path: &VolumePath, node: Node) -> Option<Response> {
    let (length, Content::File { spans, .. }) = (node.size(), node.content) else { return None };
    let name: String = String::from_utf8_lossy(path.0.last()?).bytes().map(|byte| format!("%{byte:02X}")).collect();
    let (parts, mut received) = tokio::sync::mpsc::channel(4);
    tokio::task::spawn_blocking(move || {
        let mut send = |part| parts.blocking_send(Ok(part)).map_err(io::Error::other);
        pour(&client, &spans, length, &mut send).or_else(|error| parts.blocking_send(Err(error))).ok()
    });
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, length.to_string()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{name}")),
    ];
    Some(
        (headers, Body::from_stream(futures::stream::poll_fn(move |context| received.poll_recv(context))))
            .into_response(),
    )
}

fn pour(
    client: &Client,
    spans: &[Span],
    length: u64,
    send: &mut impl FnMut(Bytes) -> io::Result<()>,
) -> io::Result<()> {
    let data = slices(client, spans).map(|found| {
        let (offset, slice) = found.map_err(io::Error::other)?;
        let chunk = client.chunk(slice.chunk, Kind::Data).map_err(io::Error::other)?;
        io::Result::Ok((offset, chunk.slice_ref(slice.of(&chunk).ok_or(io::ErrorKind::InvalidData)?)))
    });
    let mut end = 0;
    for part in data.chain([Ok((length, Bytes::new()))]) {
        let (offset, bytes) = part?;
        for start in (end..offset).step_by(ZEROS.len()) {
            send(Bytes::from_static(&ZEROS[..(offset - start).min(ZEROS.len() as u64) as usize]))?;
        }
        end = offset + bytes.len() as u64;
        send(bytes)?;
    }
    Ok(())
}
