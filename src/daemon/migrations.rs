//! Brings the rows of `state.redb` from the versions of earlier releases to the current one.
//!
//! Each migration spells out the rows that it reads and writes, so that later changes to the live types cannot change
//! it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::disk::rows::{Rows, Table};
use crate::disk::schema::Schema;
use crate::format::ids::{DeviceId, Digest, HeadId};
use crate::format::index::Link;
use crate::format::tree::Time;
use crate::policy::presence::Presence;

pub const SCHEMA: Schema = Schema { migrations: &[to_version_2] };

fn to_version_2(rows: &mut Rows) -> io::Result<()> {
    split_notes(rows)?;
    extend_sources(rows)?;
    // Version 1 had two alarms for all causes. Trouble that lasts is told once more, under its own.
    for (key, ()) in rows.all(Table::Alarm)? {
        rows.delete(Table::Alarm.key(&[&key]));
    }
    Ok(())
}

/// The path, the destination, whether it deletes, and the excludes.
type ImportV1 = (ByteBuf, Vec<ByteBuf>, bool, Vec<String>);
/// The import, whether it is kept, when it was current, its problem, and its mount points.
type SourceV1 = (ImportV1, bool, Option<Time>, Option<String>, BTreeSet<ByteBuf>);

/// Version 1 stored the resolved path, and did not tag the files that it copied.
fn extend_sources(rows: &mut Rows) -> io::Result<()> {
    for (key, source) in rows.all::<SourceV1>(Table::Source)? {
        let ((resolved, ..), ..) = &source;
        let has_untagged_copies = true;
        let notice = None::<(Time, String)>;
        rows.put(Table::Source.key(&[&key]), &(&source, resolved, has_untagged_copies, notice));
    }
    Ok(())
}

/// The one row in which version 1 kept all of the repository's small records.
#[derive(Deserialize)]
struct NotesV1 {
    bases: BTreeSet<HeadId>,
    merging: Option<BTreeSet<HeadId>>,
    is_claim_unheard: bool,
    needs_audit: bool,
    pruned_at: Option<Time>,
    recent_indexes: Vec<Link>,
    surveyed: BTreeSet<DeviceId>,
    storeless: BTreeSet<DeviceId>,
    head_holders: BTreeMap<DeviceId, Digest>,
    damage: BTreeMap<DeviceId, u64>,
    missing_files: u64,
    has_lost_history: bool,
    /// The number of the stage.
    relearning: Option<u32>,
}

#[derive(Default, Serialize)]
struct HolderV2 {
    is_surveyed: bool,
    confirmed_at: Option<Time>,
    is_storeless: bool,
    tips: Option<Digest>,
    damaged_fragments: u64,
}

fn split_notes(rows: &mut Rows) -> io::Result<()> {
    let Some(notes) = rows.get::<NotesV1>(&Table::NotesV1.key(&[]))? else { return Ok(()) };
    let mut holders = BTreeMap::<DeviceId, HolderV2>::new();
    for device in notes.surveyed {
        let holder = holders.entry(device).or_default();
        holder.is_surveyed = true;
        holder.confirmed_at = last_heard(rows, device)?;
    }
    for device in notes.storeless {
        holders.entry(device).or_default().is_storeless = true;
    }
    for (device, tips) in notes.head_holders {
        holders.entry(device).or_default().tips = Some(tips);
    }
    for (device, fragments) in notes.damage {
        holders.entry(device).or_default().damaged_fragments = fragments;
    }
    let lineage =
        (notes.bases, notes.merging, notes.is_claim_unheard, notes.needs_audit, notes.recent_indexes, notes.relearning);
    rows.put(Table::Lineage.key(&[]), &lineage);
    rows.put(Table::Losses.key(&[]), &(notes.missing_files, notes.has_lost_history, None::<(Time, String)>));
    rows.put(Table::Pruning.key(&[]), &(notes.pruned_at, None::<String>));
    rows.put(Table::Holders.key(&[]), &holders);
    rows.delete(Table::NotesV1.key(&[]));
    Ok(())
}

/// Version 1 did not note when a holder confirmed its fragments. It was no later than when its silence began.
fn last_heard(rows: &Rows, device: DeviceId) -> io::Result<Option<Time>> {
    let own: Option<(Presence, Option<Time>)> = rows.get(&Table::OwnPresence.key(&[]))?;
    let Some((_, Some(last_look))) = own else { return Ok(None) };
    let presence: Option<Presence> = rows.get(&Table::Presence.key(&[&device.0]))?;
    let silence = presence.map_or(Duration::ZERO, |it| it.away + it.unheard);
    Ok(SystemTime::from(last_look).checked_sub(silence).map(Time::from))
}
