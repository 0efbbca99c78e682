//! Walks what changed in a frozen volume, and builds the trees of a snapshot.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::time::Instant;

use super::file_sealer::FileSealer;
use super::ignore_rules::{self, IGNORED, Rules};
use super::sealer::Sealer;
use super::unsaved::{Obstacle, Obstacles};
use crate::folder::error::{FolderError, Result};
use crate::format::chunker::Chunker;
use crate::format::ids::PackId;
use crate::format::keys::Keys;
use crate::format::tree::{Content, Directory, Entry, MAX_DEPTH, Node, Target, Time};
use crate::format::tree_writer::DirectoryWriter;
use crate::policy::cadence::{Budget, Class};
use crate::policy::rounds::Round;
use crate::repository::holders::Outlook;
use crate::repository::read::ChunkReader;
use crate::repository::tree::{ChunkSource, Kind};
use crate::repository::write::{Shipper, Tree};
use crate::runtime::Clock;
use crate::volume::frozen::{Frozen, Receipt};
use crate::volume::inode::{Body, FileBody, Ino, Inode, Saved, portable};
use crate::volume::names::Name;
use crate::volume::{Volume, VolumeError};

const RECENT: Duration = Duration::from_secs(86_400);
/// A round gives back no disk space until it ends. On a tight disk it leaves large files after this much.
const TIGHT_ROUND_BYTES: u64 = 64 << 20;
/// The fingerprint of no ignore rules.
const NO_RULES: u64 = 0;

/// What a walk has come across.
#[derive(Default)]
pub struct Findings {
    pub missing_files: u64,
    /// A name has become ignored, or has ceased to be.
    pub has_flagged: bool,
    /// Something that is only on holders has become ignored.
    pub has_ignored_absent: bool,
    pub obstacles: Obstacles,
}

pub struct Walked {
    pub tree: Tree,
    pub found: Findings,
    pub sealed_bytes: u64,
    /// The packs that it has found chunks in, or put them in.
    pub packs: BTreeSet<PackId>,
}

/// Starts walks.
#[derive(new)]
pub struct Walker {
    keys: Arc<Keys>,
    volume: Arc<Volume>,
    reader: Arc<ChunkReader>,
    shipper: Arc<Shipper>,
    clock: Clock,
}

impl Walker {
    /// No chunk is taken to be stored because it is in one of the `lost` packs.
    pub async fn walk(
        &self,
        frozen: &Frozen<'_>,
        round: Round,
        outlook: Outlook,
        lost: HashSet<PackId>,
        budget: Budget,
    ) -> Result<Walked> {
        let shipment = self.shipper.begin(outlook, round.admission(), lost);
        let mut walk = Walk {
            walker: self,
            frozen,
            sealer: Sealer::new(&self.keys, &self.volume, frozen, shipment, round),
            chunker: Chunker::new(self.keys.chunker_seed()),
            round,
            budget,
            recent: (self.clock.now() - RECENT).into(),
            newly_ignored: HashMap::new(),
            linked: HashMap::new(),
            is_unfinished: false,
            unsettled: 0,
            found: Findings::default(),
        };
        let tree = walk.everything().await;
        let sealed_bytes = walk.sealer.sealed_bytes;
        let packs = walk.sealer.shipment.close().await;
        Ok(Walked { tree: tree?, found: walk.found, sealed_bytes, packs })
    }
}

/// A name in a frozen directory.
struct Child {
    name: Vec<u8>,
    entry: Name,
    inode: Inode,
}

/// The names in a frozen directory, in order.
struct Children<'a> {
    frozen: &'a Frozen<'a>,
    directory: Ino,
    batch: std::vec::IntoIter<(Vec<u8>, Name)>,
    last_name: Vec<u8>,
}

impl<'a> Children<'a> {
    fn new(frozen: &'a Frozen<'a>, directory: Ino) -> Self {
        Self { frozen, directory, batch: Vec::new().into_iter(), last_name: Vec::new() }
    }

    fn next(&mut self) -> Result<Option<Child>> {
        if self.batch.len() == 0 {
            let batch = self.frozen.entries(self.directory, &self.last_name)?;
            if let Some((last, _)) = batch.last() {
                self.last_name.clone_from(last);
            }
            self.batch = batch.into_iter();
        }
        let Some((name, entry)) = self.batch.next() else { return Ok(None) };
        Ok(Some(Child { name, entry, inode: self.frozen.inode(entry.ino)? }))
    }
}

struct Walk<'a> {
    walker: &'a Walker,
    frozen: &'a Frozen<'a>,
    sealer: Sealer<'a>,
    chunker: Chunker,
    round: Round,
    budget: Budget,
    /// Files that were modified after this come first.
    recent: Time,
    /// How many more of a linked inode's names are ignored than its row says.
    newly_ignored: HashMap<Ino, i32>,
    /// New files with hard links, which are sealed when their first name is met.
    linked: HashMap<Ino, Option<Content>>,
    /// Time ran out for some file.
    is_unfinished: bool,
    /// This grows at each thing that keeps the directories above it from being saved as they are.
    unsettled: u64,
    found: Findings,
}

impl Walk<'_> {
    async fn everything(&mut self) -> Result<Tree> {
        let content = Content::Directory(self.top(Ino::ROOT).await?);
        let links = self.top(Ino::LINKS).await?;
        if self.round == Round::Drain {
            self.top(Ino::STAGING).await?;
        }
        self.sealer.settle().await?;
        let attributes = portable(&self.frozen.inode(Ino::ROOT)?.attributes);
        Ok(Tree { root: Node { attributes, names: 1, content }, links, is_checkpoint: self.is_unfinished })
    }

    async fn top(&mut self, ino: Ino) -> Result<Directory> {
        self.directory(ino, &self.frozen.inode(ino)?, Rules::default(), 0).await
    }

    /// The saved content, if it still stands under the rules with this fingerprint.
    fn unchanged<'i>(&mut self, inode: &'i Inode, rules: u64) -> Option<&'i Content> {
        let is_changed_file = inode.file().is_some() && (inode.is_local_only() || inode.is_dirty());
        let is_doubtful = self.round == Round::Recheck || is_changed_file;
        // What is not loaded cannot be checked here. A recheck loads it first, and so settles the doubt.
        if inode.is_unloaded() && is_doubtful {
            self.found.missing_files += 1;
        }
        if inode.is_unloaded() && inode.is_directory() && rules != NO_RULES {
            self.unsettled += 1;
        }
        let saved = inode.saved.as_ref()?;
        let stands = inode.is_unloaded() || (!inode.is_dirty() && !is_doubtful && saved.rules == rules);
        stands.then_some(&saved.content)
    }

    async fn save(&mut self, ino: Ino, inode: &Inode, content: Content, rules: u64) -> Result<()> {
        let saved = Saved { generation: self.frozen.generation, content, modified: inode.attributes.modified, rules };
        self.sealer.add_receipt(Receipt::Saved(ino, saved)).await
    }

    async fn directory(&mut self, ino: Ino, inode: &Inode, mut rules: Rules, depth: usize) -> Result<Directory> {
        let inherited = rules.fingerprint;
        if (ino != Ino::LINKS || self.newly_ignored.is_empty())
            && let Some(Content::Directory(saved)) = self.unchanged(inode, inherited)
        {
            return Ok(*saved);
        }
        if depth >= MAX_DEPTH && !self.frozen.entries(ino, &[])?.is_empty() {
            self.found.obstacles.insert(ino, (Obstacle::TooDeep, 0));
            self.unsettled += 1;
            // Its last version stays, since evicted files in it may depend on that.
            return Ok(match inode.saved.as_ref().map(|saved| &saved.content) {
                Some(Content::Directory(saved)) => *saved,
                _ => Directory::default(),
            });
        }

        let unsettled_before = self.unsettled;
        if let Some(bytes) = self.ignore_file(ino).await? {
            rules.add_file(&bytes);
        }
        let mut writer = DirectoryWriter::default();
        let mut children = Children::new(self.frozen, ino);
        while let Some(child) = children.next()? {
            let target = if ino == Ino::LINKS {
                self.linked_file(&child).await?
            } else {
                self.child(ino, &child, &rules, depth + 1).await?
            };
            if let Some(target) = target {
                writer.push(&mut self.sealer, Entry { name: child.name.into(), target })?;
                self.sealer.shipment.send_full().await?;
            }
        }
        let directory = writer.finish(&mut self.sealer)?;
        if self.unsettled == unsettled_before {
            self.save(ino, inode, Content::Directory(directory), inherited).await?;
        }
        Ok(directory)
    }

    /// What a name stands for in the snapshot. None if it is left out.
    async fn child(&mut self, directory: Ino, child: &Child, rules: &Rules, depth: usize) -> Result<Option<Target>> {
        let Child { name, entry, inode } = child;
        let is_ignored = rules.ignores(name, inode.is_directory());
        self.flag(directory, child, is_ignored).await?;
        if is_ignored {
            self.flag_below(entry.ino, inode, depth).await?;
            Ok(None)
        } else if let Some(link) = inode.link {
            Ok(self.is_included(entry.ino, inode).await?.then_some(Target::Link(link)))
        } else if inode.is_directory() {
            let listing = Box::pin(self.directory(entry.ino, inode, rules.below(name), depth)).await?;
            let content = Content::Directory(listing);
            Ok(Some(Target::Node(Node { attributes: portable(&inode.attributes), names: 1, content })))
        } else {
            self.leaf(entry.ino, inode, 1).await
        }
    }

    /// A file with hard links is left out if all of its names are ignored.
    async fn linked_file(&mut self, Child { entry, inode, .. }: &Child) -> Result<Option<Target>> {
        let newly_ignored = self.newly_ignored.get(&entry.ino).copied().unwrap_or(0);
        let names = inode.names.saturating_sub(inode.ignored_names.saturating_add_signed(newly_ignored));
        if names > 0 { self.leaf(entry.ino, inode, names).await } else { Ok(None) }
    }

    /// The bytes of a directory's `.kithignore`.
    async fn ignore_file(&mut self, directory: Ino) -> Result<Option<Vec<u8>>> {
        let Some(Name { ino, .. }) = self.frozen.find(directory, ignore_rules::FILE_NAME)? else { return Ok(None) };
        let inode = self.frozen.inode(ino)?;
        // A change to a file with hard links marks no directory.
        if inode.link.is_some() {
            self.unsettled += 1;
        }
        let Some(file) = inode.file().filter(|file| file.size <= ignore_rules::MAX_BYTES) else { return Ok(None) };
        let mut bytes = vec![0; file.size as usize];
        match self.frozen.read(ino, 0, &mut bytes) {
            Err(VolumeError::LostContent { is_backed_up: true }) => return Err(FolderError::Raced),
            // The file is reported when it is sealed. Until then more is backed up, which loses nothing.
            Err(VolumeError::LostContent { .. }) => return Ok(None),
            read => read?,
        }
        for piece in self.frozen.pieces(ino) {
            let piece = piece?;
            let Some(absent) = piece.slice.filter(|_| piece.layer.is_none()) else { continue };
            // Rules that are lost for good ignore nothing. Others are waited for.
            if !self.sealer.shipment.has_or_revives(absent.chunk)? {
                return Ok(None);
            }
            let chunk = self.walker.reader.chunk(absent.chunk, Kind::Data).await?;
            if let Some(part) = absent.of(&chunk) {
                bytes[piece.start as usize..piece.end as usize].copy_from_slice(part);
            }
        }
        Ok(Some(bytes))
    }

    /// Brings a name's flag in line with the rules.
    async fn flag(&mut self, directory: Ino, Child { name, entry, inode }: &Child, is_ignored: bool) -> Result<()> {
        if entry.is_ignored == is_ignored {
            return Ok(());
        }
        self.found.has_flagged = true;
        self.found.has_ignored_absent |= is_ignored && inode.may_lack_content();
        if inode.link.is_some() {
            *self.newly_ignored.entry(entry.ino).or_default() += if is_ignored { 1 } else { -1 };
        }
        self.sealer.add_receipt(Receipt::Ignored { directory, name: name.clone(), ino: entry.ino, is_ignored }).await
    }

    /// Flags everything in a directory that is ignored.
    async fn flag_below(&mut self, ino: Ino, inode: &Inode, depth: usize) -> Result<()> {
        if !inode.is_directory() {
            return Ok(());
        }
        if inode.is_unloaded() {
            self.unsettled += 1;
            return Ok(());
        }
        let is_flagged = !inode.is_dirty() && inode.saved.as_ref().is_some_and(|saved| saved.rules == IGNORED);
        if is_flagged || depth > MAX_DEPTH {
            return Ok(());
        }
        let unsettled_before = self.unsettled;
        let mut children = Children::new(self.frozen, ino);
        while let Some(child) = children.next()? {
            self.flag(ino, &child, true).await?;
            Box::pin(self.flag_below(child.entry.ino, &child.inode, depth + 1)).await?;
        }
        if self.unsettled == unsettled_before {
            self.save(ino, inode, Content::Directory(Directory::default()), IGNORED).await?;
        }
        Ok(())
    }

    /// Whether a file with hard links will be in the snapshot. If not, neither may its names.
    async fn is_included(&mut self, ino: Ino, inode: &Inode) -> Result<bool> {
        let Some(file) = inode.file().filter(|_| inode.saved.is_none()) else { return Ok(true) };
        let content = self.file(ino, inode, file).await?;
        let is_included = self.linked.entry(ino).or_insert(content).is_some();
        if !is_included {
            self.unsettled += 1;
        }
        Ok(is_included)
    }

    /// Anything but a directory.
    async fn leaf(&mut self, ino: Ino, inode: &Inode, names: u32) -> Result<Option<Target>> {
        let attributes = portable(&inode.attributes);
        let content = match &inode.body {
            Body::Other(content) => content.clone(),
            Body::Directory(_) => return Ok(None),
            Body::File(file) => match self.file(ino, inode, file).await? {
                Some(content) => content,
                None => return Ok(self.previous_version(ino, inode, names)),
            },
        };
        Ok(Some(Target::Node(Node { attributes, names, content })))
    }

    /// A file that this round does not finish appears in its previous version, if it has one.
    fn previous_version(&mut self, ino: Ino, inode: &Inode, names: u32) -> Option<Target> {
        self.is_unfinished |= !self.found.obstacles.contains_key(&ino);
        self.unsettled += 1;
        let saved = inode.saved.clone()?;
        let mut attributes = portable(&inode.attributes);
        attributes.modified = saved.modified;
        Some(Target::Node(Node { attributes, names, content: saved.content }))
    }

    /// What holders have already of a file that is left out must not be pruned.
    fn claim_pieces(&mut self, ino: Ino) -> Result<()> {
        for piece in self.frozen.pieces(ino) {
            if let Some(slice) = piece?.slice {
                self.sealer.shipment.has(slice.chunk)?;
            }
        }
        Ok(())
    }

    /// None if this round does not finish the file.
    async fn file(&mut self, ino: Ino, inode: &Inode, file: &FileBody) -> Result<Option<Content>> {
        if let Some(content) = self.linked.get(&ino) {
            return Ok(content.clone());
        }
        if let Some(content) = self.unchanged(inode, NO_RULES) {
            return Ok(Some(content.clone()));
        }
        let bytes = file.pending_bytes + if self.round == Round::Recheck { file.cached_bytes } else { 0 };
        if bytes > 0 && !self.round.takes_new_content() {
            self.claim_pieces(ino)?;
            return Ok(None);
        }

        let class = Class::of(bytes, inode.attributes.modified >= self.recent);
        let started = Instant::now();
        let time_left = self.budget.left(class);
        let volume = &self.walker.volume;
        let is_drain = self.round == Round::Drain;
        let is_short_of_space =
            || is_drain || (class == Class::Large && volume.space().is_ok_and(|space| space.is_tight()));
        let goes_on =
            |sealed_bytes| started.elapsed() < time_left && !(sealed_bytes >= TIGHT_ROUND_BYTES && is_short_of_space());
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
        let sealed = match sealer.seal(file.size).await {
            // The volume has made that part absent, so the next round gets through.
            Err(FolderError::Volume(VolumeError::LostContent { is_backed_up: true })) => None,
            Err(FolderError::Volume(VolumeError::LostContent { .. })) => {
                self.found.obstacles.insert(ino, (Obstacle::LostContent, file.pending_bytes));
                self.claim_pieces(ino)?;
                None
            }
            sealed => sealed?,
        };
        self.budget.spend(class, started.elapsed());
        let Some(sealed) = sealed else { return Ok(None) };
        if sealed.is_missing {
            self.found.missing_files += 1;
        }
        self.save(ino, inode, sealed.content.clone(), NO_RULES).await?;
        Ok(Some(sealed.content))
    }
}
