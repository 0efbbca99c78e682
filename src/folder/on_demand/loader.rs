//! Loads directories, and files' lists of chunks, when the volume reports that it lacks them.

use std::collections::BTreeSet;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use crate::folder::error::{FolderError, Result};
use crate::folder::notices::Notices;
use crate::format::ids::HeadId;
use crate::format::tree::{Content, Directory, Span};
use crate::repository::ReadError;
use crate::repository::history::naming::directory_name;
use crate::repository::history::{HeadMerger, History, Snapshots};
use crate::repository::tree::{Pages, Slices, VolumePath};
use crate::volume::inode::{Ino, Inode};
use crate::volume::{self, Volume, VolumeError};

const SLICES_AT_ONCE: usize = 1024;

/// What the list of snapshots depends on.
#[derive(Default, PartialEq)]
struct HistoryMark {
    tips: BTreeSet<HeadId>,
    unread_indexes: usize,
}

/// What a visit of the tree has still to do.
enum Step {
    Enter(Ino),
    /// List a directory from a cookie on.
    List(Ino, u64),
}

/// All of its methods belong in a job.
#[derive(new)]
pub struct Loader {
    volume: Arc<Volume>,
    notices: Arc<Notices>,
    /// Everything is read through this, which tells what is lost from what is out of reach.
    head_merger: Arc<HeadMerger>,
    history: Arc<History>,
    snapshots: Arc<Snapshots>,
    /// How things stood when `.snapshots` was last made stale. It stays locked while that directory is loaded.
    #[new(default)]
    shown_history: Mutex<HistoryMark>,
}

impl Loader {
    /// Runs an operation, loading what it needs.
    pub async fn with<T>(&self, mut operation: impl FnMut(&Volume) -> volume::Result<T>) -> Result<T> {
        loop {
            match operation(&self.volume) {
                Err(VolumeError::Unloaded(ino)) => Box::pin(self.load(ino)).await?,
                outcome => return Ok(outcome?),
            }
        }
    }

    /// What has a name.
    pub async fn occupant(&self, directory: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        self.with(|volume| volume.occupant(directory, name)).await
    }

    pub async fn find(&self, path: &VolumePath) -> Result<Ino> {
        let mut ino = Ino::ROOT;
        for name in &path.0 {
            (ino, _) = self.with(|volume| volume.lookup(ino, name)).await?;
        }
        Ok(ino)
    }

    pub async fn load_if_needed(&self, ino: Ino) -> Result<()> {
        if self.volume.inode(ino)?.is_unloaded() { Box::pin(self.load(ino)).await } else { Ok(()) }
    }

    /// Fetches a directory's entries, or a file's list of chunks.
    pub async fn load(&self, ino: Ino) -> Result<()> {
        if ino == Ino::HISTORY {
            return self.load_history();
        }
        let inode = self.volume.inode(ino)?;
        match inode.saved.as_ref().map(|saved| &saved.content).filter(|_| inode.is_unloaded()) {
            Some(Content::Directory(directory)) => self.load_directory(ino, directory).await?,
            Some(Content::File { spans, .. }) => self.load_file(ino, spans).await?,
            _ => {}
        }
        Ok(self.volume.finish_loading(ino)?)
    }

    async fn load_directory(&self, ino: Ino, directory: &Directory) -> Result<()> {
        let mut pages = Pages::new(&*self.head_merger, directory);
        while let Some(page) = pages.next().await {
            if page == Err(ReadError::Gone) {
                self.volume.note_lost_directory(ino);
            }
            let entries = page?;
            // A hard link among them needs the directory of links.
            self.with(|volume| volume.load_entries(ino, &entries)).await?;
            self.volume.commit_if_large()?;
        }
        Ok(())
    }

    async fn load_file(&self, ino: Ino, spans: &[Span]) -> Result<()> {
        let mut slices = Slices::new(&*self.head_merger, spans);
        loop {
            let batch = slices.take(SLICES_AT_ONCE).await?;
            if batch.is_empty() {
                return Ok(());
            }
            self.volume.load_slices(ino, &batch)?;
            self.volume.commit_if_large()?;
        }
    }

    fn load_history(&self) -> Result<()> {
        let _unchanging = self.shown_history.lock();
        let snapshots = self.snapshots.kept()?;
        let names: Vec<_> = snapshots.iter().map(|(id, snapshot)| directory_name(*id, snapshot)).collect();
        self.volume.unload_snapshots(&names.iter().cloned().collect())?;
        for (at, (name, (_, snapshot))) in names.iter().zip(&snapshots).enumerate() {
            if at + 1 == snapshots.len() {
                self.volume.show_latest_snapshot(name.as_bytes(), snapshot)?;
            } else {
                self.volume.show_snapshot(name.as_bytes(), snapshot)?;
            }
        }
        Ok(self.volume.finish_loading(Ino::HISTORY)?)
    }

    /// Makes `.snapshots` show the snapshots that are known now. It blocks.
    pub fn refresh_history(&self) -> Result<()> {
        let now = HistoryMark { tips: self.history.tips()?, unread_indexes: self.history.unread_indexes()?.len() };
        let mut shown = self.shown_history.lock();
        if *shown != now {
            *shown = now;
            self.volume.outdate_history()?;
            drop(shown);
            self.notices.send(Ino::HISTORY, None);
        }
        Ok(())
    }

    /// Loads as much of the tree as can be read.
    pub async fn load_all(&self) -> Result<()> {
        for top in [Ino::LINKS, Ino::ROOT] {
            self.visit(top, (), async |_, _, ()| Ok(Some(()))).await?;
        }
        Ok(())
    }

    /// Visits `top` and everything below it, loading as it goes. `visit` gets what it returned for the directory
    /// above, and returns `None` to stop. What cannot be read is passed over, and one such failure is returned: a loss,
    /// if there was any.
    pub async fn visit<T: Copy>(
        &self,
        top: Ino,
        above: T,
        mut visit: impl AsyncFnMut(Ino, &Inode, T) -> Result<Option<T>>,
    ) -> Result<Option<FolderError>> {
        let mut stack = vec![(Step::Enter(top), above)];
        let mut failure = None;
        while let Some((step, above)) = stack.pop() {
            let goes_on = match step {
                Step::Enter(ino) => self.enter(ino, above, &mut stack, &mut visit).await,
                Step::List(ino, cookie) => self.list(ino, cookie, above, &mut stack).map(|()| true),
            };
            match goes_on {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) if error.is_deleted() => {}
                Err(error @ FolderError::Read(_)) => failure = failure.filter(FolderError::is_loss).or(Some(error)),
                Err(error) => return Err(error),
            }
        }
        Ok(failure)
    }

    /// Returns whether the visit goes on.
    async fn enter<T: Copy>(
        &self,
        ino: Ino,
        above: T,
        stack: &mut Vec<(Step, T)>,
        visit: &mut impl AsyncFnMut(Ino, &Inode, T) -> Result<Option<T>>,
    ) -> Result<bool> {
        self.load_if_needed(ino).await?;
        let inode = self.volume.inode(ino)?;
        let Some(passed) = visit(ino, &inode, above).await? else { return Ok(false) };
        if inode.is_directory() {
            stack.push((Step::List(ino, 0), passed));
        }
        Ok(true)
    }

    fn list<T: Copy>(&self, directory: Ino, cookie: u64, passed: T, stack: &mut Vec<(Step, T)>) -> Result<()> {
        let page = self.volume.page(directory, cookie)?;
        if let Some(last) = page.last() {
            stack.push((Step::List(directory, last.cookie), passed));
        }
        stack.extend(page.iter().rev().map(|entry| (Step::Enter(entry.ino), passed)));
        Ok(())
    }
}
