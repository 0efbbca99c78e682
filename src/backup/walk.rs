//! One round: walks what changed in a frozen volume, and builds the trees of a snapshot.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::ignore_rules::{self, IGNORED, Rules};
use super::outlook::Outlook;
use super::reader::Kind;
use super::records::Obstacle;
use super::remote::Remote;
use super::seal_file::FileSealer;
use super::sealer::Sealer;
use super::tree::Source;
use super::{BackupError, Result};
use crate::format::chunker::Chunker;
use crate::format::ids::PackId;
use crate::format::tree::{Content, Directory, Entry, MAX_DEPTH, Node, Target, Time};
use crate::format::tree_writer::DirectoryWriter;
use crate::policy::cadence::{Budget, Class};
use crate::volume::frozen::{Frozen, Receipt};
use crate::volume::inode::{Body, FileBody, Ino, Inode, Saved, portable};
use crate::volume::names::Name;
use crate::volume::{Volume, VolumeError};

const RECENT: Duration = Duration::from_secs(86_400);
/// A round gives back no disk space until it ends. On a tight disk it leaves large files after this much.
const TIGHT_ROUND_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Snapshot,
    /// A snapshot that looks at everything, because packs were lost.
    Recheck,
    /// Uploads content so that it can be evicted, and publishes nothing.
    Drain,
    /// For a circle that is full: a snapshot of what is left after deletions, without any new content.
    Shrink,
    /// Finds out how large that snapshot would be, and publishes nothing.
    Measure,
}

impl Purpose {
    fn takes_new_content(self) -> bool {
        !matches!(self, Self::Shrink | Self::Measure)
    }
}

pub struct Walked {
    pub root: Node,
    pub links: Directory,
    pub is_finished: bool,
    pub sealed_bytes: u64,
    pub missing_files: u64,
    pub has_flagged: bool,
    /// Something that is only on holders has become ignored.
    pub has_ignored_absent: bool,
    /// What could not be saved, each with its pending bytes.
    pub obstacles: Vec<(Ino, Obstacle, u64)>,
    /// The packs that it has found chunks in, or put them in.
    pub packs: BTreeSet<PackId>,
}

struct Walk<'a> {
    remote: &'a Arc<Remote>,
    volume: &'a Volume,
    frozen: &'a Frozen<'a>,
    sealer: Sealer<'a>,
    chunker: Chunker,
    purpose: Purpose,
    budget: Budget,
    recent: Time,
    /// How many more of a linked inode's names are ignored than its row says.
    newly_ignored: HashMap<Ino, i32>,
    /// New files with hard links, which are sealed when their first name is met.
    linked: HashMap<Ino, Option<Content>>,
    unfinished_files: u64,
    /// Grows at each thing that keeps the directories above it from being saved as they are.
    unsettled: u64,
    missing_files: u64,
    has_flagged: bool,
    has_ignored_absent: bool,
    obstacles: BTreeMap<Ino, (Obstacle, u64)>,
}

pub fn walk<'a>(
    remote: &'a Arc<Remote>,
    volume: &'a Volume,
    frozen: &'a Frozen<'a>,
    outlook: Outlook,
    purpose: Purpose,
    budget: Budget,
) -> Result<Walked> {
    let mut walk = Walk {
        sealer: Sealer::new(remote, volume, frozen, outlook, !matches!(purpose, Purpose::Drain | Purpose::Measure)),
        chunker: Chunker::new(remote.keys.chunker_seed()),
        recent: (SystemTime::now() - RECENT).into(),
        newly_ignored: HashMap::new(),
        linked: HashMap::new(),
        unfinished_files: 0,
        unsettled: 0,
        missing_files: 0,
        has_flagged: false,
        has_ignored_absent: false,
        obstacles: BTreeMap::new(),
        remote,
        volume,
        frozen,
        purpose,
        budget,
    };
    let mut top = |ino| walk.directory(ino, &frozen.inode(ino)?, Rules::default(), 0);
    let (content, links) = (Content::Directory(top(Ino::ROOT)?), top(Ino::LINKS)?);
    if purpose == Purpose::Drain {
        top(Ino::STAGING)?;
    }
    walk.sealer.settle()?;
    Ok(Walked {
        root: Node { attributes: portable(&frozen.inode(Ino::ROOT)?.attributes), names: 1, content },
        links,
        is_finished: walk.unfinished_files == 0,
        sealed_bytes: walk.sealer.sealed_bytes,
        missing_files: walk.missing_files,
        has_flagged: walk.has_flagged,
        has_ignored_absent: walk.has_ignored_absent,
        obstacles: walk.obstacles.iter().map(|(&ino, &(obstacle, bytes))| (ino, obstacle, bytes)).collect(),
        packs: std::mem::take(&mut walk.sealer.shipment.settled),
    })
}

impl Walk<'_> {
    /// The saved content, if it still stands.
    fn unchanged<'i>(&mut self, inode: &'i Inode, rules: u64) -> Option<&'i Content> {
        let is_doubtful =
            self.purpose == Purpose::Recheck || (inode.file().is_some() && (inode.is_local_only() || inode.is_dirty()));
        let is_clean = !inode.is_dirty() && !is_doubtful;
        // It cannot be checked here. A recheck loads it first, and so settles the doubt.
        self.missing_files += u64::from(inode.is_unloaded() && is_doubtful);
        self.unsettled += u64::from(inode.is_unloaded() && inode.is_directory() && rules != 0);
        inode
            .saved
            .as_ref()
            .filter(|saved| inode.is_unloaded() || (is_clean && saved.rules == rules))
            .map(|saved| &saved.content)
    }

    fn save(&mut self, ino: Ino, inode: &Inode, content: Content, rules: u64) -> Result<()> {
        let saved = Saved { generation: self.frozen.generation, content, modified: inode.attributes.modified, rules };
        self.sealer.receipt(Receipt::Saved(ino, saved))
    }

    fn each_entry(
        &mut self,
        directory: Ino,
        mut visit: impl FnMut(&mut Self, Vec<u8>, Name, Inode) -> Result<()>,
    ) -> Result<()> {
        let mut after = Vec::new();
        loop {
            let batch = self.frozen.entries(directory, &after)?;
            let Some((last, _)) = batch.last() else { return Ok(()) };
            after = last.clone();
            batch.into_iter().try_for_each(|(name, entry)| visit(self, name, entry, self.frozen.inode(entry.ino)?))?;
        }
    }

    fn directory(&mut self, ino: Ino, inode: &Inode, mut rules: Rules, depth: usize) -> Result<Directory> {
        let inherited = rules.fingerprint;
        if (ino != Ino::LINKS || self.newly_ignored.is_empty())
            && let Some(Content::Directory(saved)) = self.unchanged(inode, inherited)
        {
            return Ok(*saved);
        }
        if depth >= MAX_DEPTH && !self.frozen.entries(ino, &[])?.is_empty() {
            self.obstacles.insert(ino, (Obstacle::TooDeep, 0));
            self.unsettled += 1;
            // Its last version stays, since evicted files in it may depend on that.
            return Ok(match inode.saved.as_ref().map(|saved| &saved.content) {
                Some(Content::Directory(saved)) => *saved,
                _ => Directory::default(),
            });
        }
        let (mut writer, unsettled_before) = (DirectoryWriter::default(), self.unsettled);
        self.ignore_file(ino)?.inspect(|bytes| rules.add_file(bytes));
        self.each_entry(ino, |walk, name, entry, child| {
            let target = if ino == Ino::LINKS {
                let ignored =
                    child.ignored_names.saturating_add_signed(walk.newly_ignored.get(&entry.ino).copied().unwrap_or(0));
                let names = child.names.saturating_sub(ignored);
                if names > 0 { walk.leaf(entry.ino, &child, names)? } else { None }
            } else if walk.flag(ino, &name, entry, &child, rules.ignore(&name, child.is_directory()))? {
                walk.flag_below(entry.ino, &child, depth + 1).map(|()| None)?
            } else if let Some(link) = child.link {
                walk.is_included(entry.ino, &child)?.then_some(Target::Link(link))
            } else if child.is_directory() {
                let content = Content::Directory(walk.directory(entry.ino, &child, rules.below(&name), depth + 1)?);
                Some(Target::Node(Node { attributes: portable(&child.attributes), names: 1, content }))
            } else {
                walk.leaf(entry.ino, &child, 1)?
            };
            target.map_or(Ok(()), |target| writer.push(&mut walk.sealer, Entry { name: name.into(), target }))
        })?;
        let directory = writer.finish(&mut self.sealer)?;
        if self.unsettled == unsettled_before {
            self.save(ino, inode, Content::Directory(directory), inherited)?;
        }
        Ok(directory)
    }

    fn ignore_file(&mut self, directory: Ino) -> Result<Option<Vec<u8>>> {
        let Some(Name { ino, .. }) = self.frozen.find(directory, ignore_rules::FILE_NAME)? else { return Ok(None) };
        let inode = self.frozen.inode(ino)?;
        // A change to a file with hard links marks no directory.
        self.unsettled += u64::from(inode.link.is_some());
        let Some(&FileBody { size: size @ ..=ignore_rules::MAX_BYTES, .. }) = inode.file() else {
            return Ok(None);
        };
        let mut bytes = vec![0; size as usize];
        match self.frozen.read(ino, 0, &mut bytes) {
            Err(VolumeError::LostContent { is_backed_up: true }) => return Err(BackupError::Raced),
            // The file is reported when it is sealed. Until then more is backed up, which loses nothing.
            Err(VolumeError::LostContent { .. }) => return Ok(None),
            read => read?,
        }
        for piece in self.frozen.pieces(ino) {
            let piece = piece?;
            if let Some(slice) = piece.slice.filter(|_| piece.layer.is_none()) {
                // Rules that are lost for good ignore nothing. Others are waited for.
                if !(self.sealer.shipment.has(slice.chunk)? || self.sealer.shipment.recalls(slice.chunk)?) {
                    return Ok(None);
                }
                let chunk = self.remote.chunk(slice.chunk, Kind::Data)?;
                slice.of(&chunk).inspect(|part| bytes[piece.start as usize..piece.end as usize].copy_from_slice(part));
            }
        }
        Ok(Some(bytes))
    }

    /// Brings a name's flag in line with the rules, and returns `is_ignored`.
    fn flag(&mut self, directory: Ino, name: &[u8], entry: Name, inode: &Inode, is_ignored: bool) -> Result<bool> {
        if entry.is_ignored != is_ignored {
            self.has_flagged = true;
            self.has_ignored_absent |= is_ignored && inode.may_lack_content();
            if inode.link.is_some() {
                *self.newly_ignored.entry(entry.ino).or_default() += if is_ignored { 1 } else { -1 };
            }
            self.sealer.receipt(Receipt::Ignored { directory, name: name.to_vec(), ino: entry.ino, is_ignored })?;
        }
        Ok(is_ignored)
    }

    fn flag_below(&mut self, ino: Ino, inode: &Inode, depth: usize) -> Result<()> {
        let is_flagged = !inode.is_dirty() && inode.saved.as_ref().is_some_and(|saved| saved.rules == IGNORED);
        self.unsettled += u64::from(inode.is_directory() && inode.is_unloaded());
        if !inode.is_directory() || inode.is_unloaded() || is_flagged || depth > MAX_DEPTH {
            return Ok(());
        }
        let unsettled_before = self.unsettled;
        self.each_entry(ino, |walk, name, entry, child| {
            walk.flag(ino, &name, entry, &child, true)?;
            walk.flag_below(entry.ino, &child, depth + 1)
        })?;
        if self.unsettled == unsettled_before {
            self.save(ino, inode, Content::Directory(Directory::default()), IGNORED)
        } else {
            Ok(())
        }
    }

    /// Whether a file with hard links will be in the snapshot. If not, neither may its names.
    fn is_included(&mut self, ino: Ino, inode: &Inode) -> Result<bool> {
        let Some(file) = inode.file().filter(|_| inode.saved.is_none()) else { return Ok(true) };
        let content = self.file(ino, inode, file)?;
        let is_included = self.linked.entry(ino).or_insert(content).is_some();
        self.unsettled += u64::from(!is_included);
        Ok(is_included)
    }

    /// A file that this round does not finish appears in its previous version, if it has one.
    fn leaf(&mut self, ino: Ino, inode: &Inode, names: u32) -> Result<Option<Target>> {
        let mut attributes = portable(&inode.attributes);
        let content = match &inode.body {
            Body::Other(content) => Some(content.clone()),
            Body::Directory(_) => None,
            Body::File(file) => self.file(ino, inode, file)?.or_else(|| {
                self.unfinished_files += u64::from(!self.obstacles.contains_key(&ino));
                self.unsettled += 1;
                let saved = inode.saved.clone()?;
                attributes.modified = saved.modified;
                Some(saved.content)
            }),
        };
        Ok(content.map(|content| Target::Node(Node { attributes, names, content })))
    }

    /// For a file that is left out: what holders have of it already must not be pruned.
    fn claim_pieces(&mut self, ino: Ino) -> Result<()> {
        for piece in self.frozen.pieces(ino) {
            if let Some(slice) = piece?.slice {
                self.sealer.shipment.has(slice.chunk)?;
            }
        }
        Ok(())
    }

    fn file(&mut self, ino: Ino, inode: &Inode, file: &FileBody) -> Result<Option<Content>> {
        if let Some(content) = self.linked.get(&ino) {
            return Ok(content.clone());
        } else if let Some(content) = self.unchanged(inode, 0) {
            return Ok(Some(content.clone()));
        }
        let bytes = file.pending_bytes + if self.purpose == Purpose::Recheck { file.cached_bytes } else { 0 };
        let (class, started) = (Class::of(bytes, inode.attributes.modified >= self.recent), Instant::now());
        let (left, volume, is_drain) = (self.budget.left(class), self.volume, self.purpose == Purpose::Drain);
        let must_yield = |sealed_bytes| {
            sealed_bytes >= TIGHT_ROUND_BYTES
                && (is_drain || (class == Class::Large && volume.space().is_ok_and(|space| space.is_tight())))
        };
        let goes_on = |sealed_bytes| started.elapsed() < left && !must_yield(sealed_bytes);
        if bytes > 0 && !self.purpose.takes_new_content() {
            return self.claim_pieces(ino).map(|()| None);
        }
        let is_skipped = if bytes == 0 { is_drain } else { !goes_on(self.sealer.sealed_bytes) };
        if is_skipped {
            return Ok(None);
        }
        let sealer = FileSealer {
            frozen: self.frozen,
            sealer: &mut self.sealer,
            chunker: &mut self.chunker,
            goes_on: &goes_on,
            ino,
        };
        let sealed = match sealer.seal(file.size) {
            // The volume has made that part absent, so the next round gets through.
            Err(BackupError::Volume(VolumeError::LostContent { is_backed_up: true })) => None,
            Err(BackupError::Volume(VolumeError::LostContent { .. })) => {
                self.obstacles.insert(ino, (Obstacle::LostContent, file.pending_bytes));
                self.claim_pieces(ino)?;
                None
            }
            sealed => sealed?,
        };
        self.budget.spend(class, started.elapsed());
        let Some(sealed) = sealed else { return Ok(None) };
        self.missing_files += u64::from(sealed.is_missing);
        self.save(ino, inode, sealed.content.clone(), 0)?;
        Ok(Some(sealed.content))
    }
}
