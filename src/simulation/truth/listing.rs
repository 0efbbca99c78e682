//! Lists what really exists, for someone who is looking into a finding.

use std::collections::BTreeSet;

use super::Truth;
use super::catalog::KnownSnapshot;
use super::folders::{FolderRecord, Lack};
use crate::format::ids::{ChunkId, PackId};

fn joined(ids: impl IntoIterator<Item = impl ToString>) -> String {
    ids.into_iter().map(|id| id.to_string()).collect::<Vec<_>>().join(" ")
}

/// Each chunk is given as its packs, any one of which is enough.
fn packs_of<'a>(truth: &Truth, chunks: impl IntoIterator<Item = &'a ChunkId>) -> String {
    let choices = chunks.into_iter().map(|chunk| joined(&truth.catalog.chunks[chunk].packs).replace(' ', "|"));
    joined(choices.collect::<BTreeSet<_>>())
}

fn describe_snapshot(truth: &Truth, snapshot: &KnownSnapshot) -> String {
    let KnownSnapshot { id, record, index_files, contents, .. } = snapshot;
    let state = if truth.history.forgotten.contains(id) {
        "forgotten"
    } else if truth.history.published.contains(id) {
        "published"
    } else {
        "unpublished"
    };
    let mut text = format!("snapshot {id} by {}, {state}, after [{}]", record.device_name, joined(&record.parents));
    text += &format!("; index in [{}]", packs_of(truth, index_files));
    if let Some(contents) = contents {
        text += &format!("; trees in [{}]", packs_of(truth, &contents.trees));
        for (size, chunks) in &contents.versions {
            text += &format!("; {size} bytes in [{}]", packs_of(truth, chunks));
        }
    }
    text
}

fn describe_pack(truth: &Truth, id: PackId) -> String {
    let needed = truth.catalog.packs[&id].reference.needed;
    let state = if truth.history.released.contains_key(&id) { ", was released" } else { "" };
    let fragments = truth.stores.fragments[&id].iter().filter(|fragment| fragment.loss.is_none());
    format!("pack {id} needs {needed}{state}, is on [{}]", joined(fragments.map(|fragment| fragment.holder)))
}

fn describe_folder(folder: &FolderRecord) -> String {
    let files = folder.files.iter().map(|(path, file)| {
        let place = if file.lack == Lack::Nothing { "here" } else { "not here" };
        format!("{path} ({} bytes, {place})", file.size)
    });
    let directories = folder.unlisted_directories.iter().map(|path| format!("{path}/ (not listed)"));
    files.chain(directories).collect::<Vec<_>>().join("; ")
}

pub fn listing(truth: &Truth) -> Vec<String> {
    let snapshots = truth.catalog.snapshots.iter().map(|snapshot| describe_snapshot(truth, snapshot));
    let packs = truth.catalog.packs.keys().map(|&id| describe_pack(truth, id));
    let folders =
        truth.folders.iter().map(|(device, folder)| format!("folder of {device}: {}", describe_folder(folder)));
    snapshots.chain(packs).chain(folders).collect()
}
