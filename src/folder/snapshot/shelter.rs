//! Keeps every prune away from ignored files whose content is only on holders. They are in no new snapshot, so the
//! device's claim names their packs until they have been fetched or deleted.

use std::collections::BTreeSet;
use std::sync::Arc;

use derive_new::new;

use crate::folder::error::{FolderError, Result};
use crate::folder::on_demand::Loader;
use crate::format::ids::PackId;
use crate::repository::history::Claims;
use crate::repository::index::{Database, Index, Records, Shelter};
use crate::runtime::{Event, Events};
use crate::volume::Volume;
use crate::volume::inode::Ino;

#[derive(Default)]
struct Scan {
    /// What is still to be visited, each with whether a directory above it is ignored.
    stack: Vec<(Ino, bool)>,
    packs: BTreeSet<PackId>,
    bytes: u64,
    has_unreadable: bool,
}

#[derive(new)]
pub struct Shelterer {
    volume: Arc<Volume>,
    loader: Arc<Loader>,
    database: Database,
    index: Arc<Index>,
    records: Arc<Records>,
    claims: Arc<Claims>,
    events: Events,
}

impl Shelterer {
    /// Whether there may be such files. Each of them asks to be fetched when it becomes ignored.
    fn may_be_needed(&self) -> bool {
        self.volume.totals().pin_requests > 0 || self.records.shelter.read(|shelter| *shelter != Shelter::default())
    }

    pub async fn refresh_if_needed(&self) -> Result<()> {
        if self.may_be_needed() { self.refresh().await } else { Ok(()) }
    }

    /// Looks through the folder, and brings the claim up to date.
    pub async fn refresh(&self) -> Result<()> {
        let requests = self.volume.totals().pin_requests;
        let scan = self.scan().await?;
        // A file that was moved meanwhile may have been missed.
        let is_exact = !scan.has_unreadable && self.volume.totals().pin_requests <= requests;
        let bases = self.records.bases();
        self.records.shelter.update(|shelter| {
            if is_exact {
                *shelter = Shelter::default();
            }
            if scan.has_unreadable && shelter.heads.is_empty() {
                shelter.heads = bases;
            }
            shelter.packs.extend(scan.packs);
            shelter.bytes = scan.bytes;
        });
        if self.claims.renew()? {
            self.events.emit(Event::Heads);
        }
        Ok(self.database.commit().await?)
    }

    async fn scan(&self) -> Result<Scan> {
        let mut scan = Scan { stack: vec![(Ino::ROOT, false)], ..Scan::default() };
        while let Some((ino, is_below_ignored)) = scan.stack.pop() {
            match self.visit(&mut scan, ino, is_below_ignored).await {
                Err(error) if error.is_deleted() => {}
                Err(FolderError::Read(_)) => scan.has_unreadable = true,
                outcome => outcome?,
            }
        }
        Ok(scan)
    }

    async fn visit(&self, scan: &mut Scan, ino: Ino, is_below_ignored: bool) -> Result<()> {
        let inode = self.volume.inode(ino)?;
        let is_ignored = is_below_ignored || inode.is_local_only();
        // What is neither ignored nor loaded is in the snapshot as it is.
        if inode.is_unloaded() && !is_ignored {
            return Ok(());
        }
        self.loader.load_if_needed(ino).await?;
        if !inode.is_directory() {
            return if is_ignored && inode.may_lack_content() { self.add_file(scan, ino) } else { Ok(()) };
        }
        let mut cookie = 0;
        loop {
            let mut page = self.volume.page(ino, cookie)?;
            let Some(last) = page.last() else { return Ok(()) };
            cookie = last.cookie;
            page.retain(|entry| entry.inode.is_directory() || entry.inode.may_lack_content());
            scan.stack.extend(page.iter().map(|entry| (entry.ino, is_ignored)));
        }
    }

    fn add_file(&self, scan: &mut Scan, ino: Ino) -> Result<()> {
        let mut from = 0;
        loop {
            let absent = self.volume.absent(ino, from..u64::MAX)?;
            let Some(&(offset, last)) = absent.last() else { return Ok(()) };
            from = offset + u64::from(last.length);
            for (_, slice) in absent {
                let places = self.index.locate(slice.chunk)?;
                // A pack that is released already is taken back by the next prune, if no other has the chunk.
                let has_live_place = places.iter().any(|(_, state)| !state.is_released);
                let wanted = places.iter().filter(|(_, state)| !state.is_released || !has_live_place);
                scan.packs.extend(wanted.map(|(link, _)| link.pack.id));
                scan.bytes += u64::from(slice.length);
            }
        }
    }
}
