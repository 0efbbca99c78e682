//! Keeps every prune away from ignored files whose content is only on holders. They are in no new snapshot, so the
//! device's claim names their packs until they have been fetched or deleted.

use std::collections::BTreeSet;

use super::folder::Folder;
use super::records::Shelter;
use super::{BackupError, Result};
use crate::format::ids::PackId;
use crate::volume::VolumeError;
use crate::volume::inode::Ino;

#[derive(Default)]
struct Scan {
    packs: BTreeSet<PackId>,
    bytes: u64,
    has_unreadable: bool,
}

/// Whether there may be such files. Each of them asks to be fetched when it becomes ignored.
pub fn may_be_needed(folder: &Folder) -> bool {
    folder.volume.totals().pin_requests > 0 || folder.remote.ledger.shelter.read(|it| *it != Shelter::default())
}

/// Looks through the folder, and brings the claim up to date. It blocks.
pub fn refresh(folder: &Folder) -> Result<()> {
    let Folder { volume, remote, .. } = folder;
    let requests = volume.totals().pin_requests;
    let scan = scan(folder)?;
    // A file that was moved meanwhile may have been missed.
    let is_exact = !scan.has_unreadable && volume.totals().pin_requests <= requests;
    let bases = remote.ledger.lineage.get().bases;
    remote.ledger.shelter.update(|shelter| {
        if is_exact {
            *shelter = Shelter::default();
        }
        if scan.has_unreadable && shelter.heads.is_empty() {
            shelter.heads = bases;
        }
        shelter.packs.extend(scan.packs);
        shelter.bytes = scan.bytes;
    });
    if remote.claim(|_| {})? {
        remote.net.changed();
    }
    Ok(remote.ledger.db.commit()?)
}

fn scan(folder: &Folder) -> Result<Scan> {
    let mut scan = Scan::default();
    let mut stack = vec![(Ino::ROOT, false)];
    while let Some((ino, is_below_ignored)) = stack.pop() {
        match scan.visit(folder, ino, is_below_ignored, &mut stack) {
            Ok(()) | Err(BackupError::Volume(VolumeError::Refused(libc::ENOENT))) => {}
            Err(BackupError::Read(_)) => scan.has_unreadable = true,
            Err(error) => return Err(error),
        }
    }
    Ok(scan)
}

impl Scan {
    fn visit(&mut self, folder: &Folder, ino: Ino, is_below_ignored: bool, stack: &mut Vec<(Ino, bool)>) -> Result<()> {
        let inode = folder.volume.inode(ino)?;
        let is_ignored = is_below_ignored || inode.is_local_only();
        // What is neither ignored nor loaded is in the snapshot as it is.
        if inode.is_unloaded() && !is_ignored {
            return Ok(());
        }
        folder.load_if_needed(ino)?;
        if !inode.is_directory() {
            return if is_ignored && inode.may_lack_content() { self.add_file(folder, ino) } else { Ok(()) };
        }
        let mut cookie = 0;
        loop {
            let mut page = folder.volume.page(ino, cookie)?;
            let Some(last) = page.last() else { return Ok(()) };
            cookie = last.cookie;
            page.retain(|entry| entry.inode.is_directory() || entry.inode.may_lack_content());
            stack.extend(page.iter().map(|entry| (entry.ino, is_ignored)));
        }
    }

    fn add_file(&mut self, folder: &Folder, ino: Ino) -> Result<()> {
        let mut from = 0;
        loop {
            let absent = folder.volume.absent(ino, from..u64::MAX)?;
            let Some(&(offset, last)) = absent.last() else { return Ok(()) };
            from = offset + u64::from(last.length);
            for (_, slice) in absent {
                let places = folder.remote.ledger.locate(slice.chunk)?;
                // A pack that is released already is taken back by the next prune, if no other has the chunk.
                let has_live_place = places.iter().any(|(_, state)| !state.is_released);
                let wanted = places.iter().filter(|(_, state)| !state.is_released || !has_live_place);
                self.packs.extend(wanted.map(|(link, _)| link.pack.id));
                self.bytes += u64::from(slice.length);
            }
        }
    }
}
