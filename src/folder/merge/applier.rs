//! Makes in the folder the changes that lead from one tree to another, around what was changed here meanwhile.
//!
//! The folder stays in use. A step that finds its name changed since it looked fails, and the merge is run again.

use derive_new::new;

use super::editor::{Editor, Live, Place, content_of};
use super::last_copies::{LastCopies, spans_if_here};
use super::moves::Moves;
use super::their_rules::TheirRules;
use crate::folder::error::{FolderError, Result};
use crate::folder::on_demand::Loader;
use crate::format::index::Snapshot;
use crate::format::tree::{Attributes, Content, Directory, LinkId, Node, Slice, Target};
use crate::repository::check::Proofs;
use crate::repository::tree::merge::{TreeMerger, as_directory, listing, merge_attributes};
use crate::repository::tree::{Aligned, Overlay, Slices, check_depth, resolve};
use crate::volume::Volume;
use crate::volume::conflicts::is_conflict_name;
use crate::volume::graft::Incoming;
use crate::volume::inode::{Ino, Inode, portable};
use crate::volume::names::HISTORY_NAME;

/// A file with more chunks does not take over the cached bytes of its previous version.
const MAX_INHERITING_SLICES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// It changes nothing.
    Survey,
    Add,
    /// It comes last, so that what was moved is moved here too, with its cached content.
    Remove,
}

/// Anything but a directory, as a snapshot has it.
struct Leaf {
    link: Option<LinkId>,
    node: Node,
}

impl Leaf {
    fn is(&self, inode: &Inode) -> bool {
        self.link == inode.link && Some(&self.node.content) == content_of(inode)
    }

    fn is_version_of(&self, other: Option<&Self>) -> bool {
        other.is_some_and(|other| self.link == other.link && self.node.content == other.node.content)
    }
}

/// What one name stands for in the base and in their snapshot. On each side it is a leaf, a directory or nothing.
struct Change<'t> {
    base: Option<Leaf>,
    theirs: Option<Leaf>,
    base_directory: Option<&'t Node>,
    their_directory: Option<&'t Node>,
}

#[derive(new)]
pub struct Applier<'a> {
    volume: &'a Volume,
    loader: &'a Loader,
    editor: &'a Editor,
    last_copies: &'a LastCopies,
    overlay: &'a Overlay<'a>,
    base: Option<&'a Snapshot>,
    theirs: &'a Snapshot,
    #[new(value = "Pass::Survey")]
    pass: Pass,
    #[new(default)]
    is_contested: bool,
    #[new(default)]
    removes_directory: bool,
    #[new(default)]
    may_have_last_copies: bool,
    #[new(value = "TheirRules::new(overlay, theirs)")]
    their_rules: TheirRules<'a>,
    #[new(default)]
    proofs: Option<Proofs<'a>>,
    #[new(default)]
    moves: Moves,
}

impl Applier<'_> {
    /// Whether the survey found that they changed a file whose bytes here are in no snapshot, and may be the very same.
    pub fn is_contested(&self) -> bool {
        self.is_contested
    }

    /// Whether the survey found that they removed a directory which is here.
    pub fn removes_directory(&self) -> bool {
        self.removes_directory
    }

    pub async fn run(&mut self, pass: Pass) -> Result<()> {
        self.pass = pass;
        self.may_have_last_copies = pass == Pass::Remove && self.last_copies.may_include_files()?;
        self.moves.rename_conflict_copies(self.editor).await?;
        self.directory(Ino::ROOT, self.base.map(|base| &base.root), Some(&self.theirs.root), 0).await?;
        if pass == Pass::Add { Ok(()) } else { self.linked_files().await }
    }

    fn base_links(&self) -> Directory {
        self.base.map(|base| base.links).unwrap_or_default()
    }

    async fn directory(&mut self, ino: Ino, base: Option<&Node>, theirs: Option<&Node>, depth: usize) -> Result<()> {
        check_depth(depth)?;
        self.loader.load_if_needed(ino).await?;
        if listing(base) != listing(theirs) {
            let mut names = Aligned::new(self.overlay, [listing(base), listing(theirs)]);
            while let Some((name, targets)) = names.next().await? {
                let is_history = ino == Ino::ROOT && name == HISTORY_NAME;
                if targets[0] != targets[1] && !is_history {
                    Box::pin(self.entry((ino, &name), &targets, depth + 1)).await?;
                    self.volume.commit_if_large()?;
                }
            }
        }
        match theirs {
            Some(theirs) if self.pass == Pass::Add => self.editor.follow_attributes(ino, base, theirs),
            _ => Ok(()),
        }
    }

    async fn entry(&mut self, place: Place<'_>, [base, theirs]: &[Option<Target>; 2], depth: usize) -> Result<()> {
        let mut change = Change {
            base: self.leaf(self.base_links(), base.as_ref()).await?,
            theirs: self.leaf(self.theirs.links, theirs.as_ref()).await?,
            base_directory: as_directory(base.as_ref()),
            their_directory: as_directory(theirs.as_ref()),
        };
        let live = match self.loader.occupant(place.0, place.1).await? {
            Some(live) if live.1.is_directory() => self.live_directory(place, live, &mut change, depth).await?,
            other => other,
        };
        let live = live.as_ref();
        let is_directory = live.is_some_and(|(_, inode)| inode.is_directory());
        let unchanged = live.filter(|(_, inode)| change.base.as_ref().is_some_and(|base| base.is(inode)));

        // A file that takes the place of a directory waits until that is empty.
        let leaf_pass = if change.base_directory.is_some() { Pass::Remove } else { Pass::Add };
        if self.pass == Pass::Survey {
            self.survey(place, live, unchanged, &change);
        } else if let Some(theirs) = change.their_directory {
            if self.pass == Pass::Add && !is_directory {
                self.add_directory(place, live, unchanged, (change.base_directory, theirs), depth).await?;
            }
        } else if let Some(theirs) = &change.theirs {
            if self.pass == leaf_pass {
                self.add_leaf(place, live, change.base.as_ref(), theirs).await?;
            }
        } else if let Some(unchanged) = unchanged.filter(|_| self.pass == Pass::Remove) {
            self.remove_unless_last_copy(place, unchanged).await?;
        }
        Ok(())
    }

    async fn remove_unless_last_copy(&mut self, place: Place<'_>, live: &Live) -> Result<()> {
        if self.may_be_last_copy(place, &live.1).await? {
            return Ok(self.volume.request_snapshot()?);
        }
        self.editor.remove(place, live).await
    }

    async fn may_be_last_copy(&mut self, (directory, name): Place<'_>, inode: &Inode) -> Result<bool> {
        let Some(spans) = spans_if_here(inode) else { return Ok(false) };
        if self.may_have_last_copies && self.last_copies.include_file(spans).await {
            return Ok(true);
        }
        let Some(path) = self.volume.path_of(directory)? else { return Ok(false) };
        if !self.their_rules.ignore_file(path, name).await {
            return Ok(false);
        }
        // Nobody has deleted it, and the device that ignores it may rely on the holders for its content.
        let last_copies = self.last_copies;
        let proofs = self.proofs.get_or_insert_with(|| last_copies.begin_proofs());
        Ok(!last_copies.is_proven(proofs, spans).await?)
    }

    /// Applies the change inside a directory of the folder. Returns the directory if it is still there.
    async fn live_directory(
        &mut self,
        place: Place<'_>,
        live: Live,
        change: &mut Change<'_>,
        depth: usize,
    ) -> Result<Option<Live>> {
        let (ino, inode) = &live;
        let unloaded = inode.saved.as_ref().map(|saved| &saved.content).filter(|_| inode.is_unloaded());
        if let Some(Content::Directory(saved)) = unloaded
            && self.overlay.is_gone(saved).await?
        {
            // No holder has it, but another device's folder may. That would take its removal for a deletion.
            let is_theirs = change.their_directory.is_some_and(|theirs| listing(Some(theirs)) == *saved);
            let is_superseded = change.their_directory.is_some() || listing(change.base_directory) == *saved;
            if let Some(theirs) = change.their_directory.filter(|_| is_theirs && self.pass == Pass::Add) {
                self.editor.follow_attributes(*ino, change.base_directory, theirs)?;
            }
            if is_theirs || !is_superseded {
                return Ok(Some(live));
            }
            change.base_directory = None;
            if self.pass != Pass::Survey {
                self.editor.remove(place, &live).await?;
            }
            return Ok(None);
        }
        if change.base_directory.is_none() && change.their_directory.is_none() {
            return Ok(Some(live));
        }
        let removed = change.base_directory.filter(|_| change.their_directory.is_none());
        if let Some(base) = removed.filter(|_| self.pass == Pass::Survey) {
            self.removes_directory = true;
            self.moves.note_removed(place, *ino, inode, base);
        }
        if self.pass == Pass::Remove && removed.is_some() && self.last_copies.include_directory(inode).await {
            self.volume.request_snapshot()?;
            return Ok(Some(live));
        }
        self.directory(*ino, change.base_directory, change.their_directory, depth).await?;
        if self.pass == Pass::Remove && removed.is_some() && self.editor.try_replace(place, Some(&live), None).await? {
            return Ok(None);
        }
        Ok(Some(live))
    }

    /// `unchanged` is the live leaf, if it is as the base has it.
    fn survey(&mut self, place: Place, live: Option<&Live>, unchanged: Option<&Live>, change: &Change) {
        let theirs = change.theirs.as_ref();
        let is_removed = theirs.is_none() && change.their_directory.is_none();
        match (unchanged, &change.base, theirs) {
            (Some((ino, inode)), Some(base), _) if is_removed => {
                self.moves.note_removed(place, *ino, inode, &base.node)
            }
            (Some((ino, _)), Some(base), _) if base.link.is_none() && !base.is_version_of(theirs) => {
                self.moves.note_replaced(place, *ino, &base.node.content);
            }
            (_, None, Some(theirs)) if theirs.link.is_none() && is_conflict_name(place.1) => {
                self.moves.note_conflict_copy(place, &theirs.node.content);
            }
            _ => {}
        }
        let is_unsaved =
            live.is_some_and(|(_, inode)| inode.file().is_some() && inode.is_dirty() && !inode.is_local_only());
        self.is_contested |= is_unsaved && theirs.is_some_and(|theirs| !theirs.is_version_of(change.base.as_ref()));
    }

    async fn leaf(&self, links: Directory, target: Option<&Target>) -> Result<Option<Leaf>> {
        let Some(target) = target.filter(|_| as_directory(target).is_none()) else { return Ok(None) };
        let link = if let Target::Link(link) = target { Some(*link) } else { None };
        Ok(Some(Leaf { link, node: resolve(self.overlay, &links, target.clone()).await? }))
    }

    async fn add_leaf(
        &mut self,
        place: Place<'_>,
        live: Option<&Live>,
        base: Option<&Leaf>,
        theirs: &Leaf,
    ) -> Result<()> {
        let new = Incoming { node: &theirs.node, link: theirs.link, slices: None };
        let base_node = base.map(|base| &base.node);
        let is_edited = !theirs.is_version_of(base);
        let Some(live) = live else {
            // What was deleted here comes back only if they edited it.
            if !is_edited
                || (theirs.link.is_none() && self.moves.bring(self.editor, self.volume, place, &theirs.node).await?)
            {
                return Ok(());
            }
            return self.editor.add(place, new).await;
        };
        let (ino, inode) = live;
        if inode.is_directory() {
            if is_edited { self.editor.add_beside(place, new, &self.theirs.device_name).await } else { Ok(()) }
        } else if inode.link.is_some() && inode.link == theirs.link {
            // Its content is merged with the other linked files.
            Ok(())
        } else if theirs.is(inode) || !is_edited {
            self.editor.follow_attributes(*ino, base_node, &theirs.node)
        } else if base.is_some_and(|base| base.is(inode)) {
            let node = edited(inode, base_node, &theirs.node);
            let slices = self.slices_to_inherit(inode, &node).await?;
            self.editor
                .replace(place, Some(live), Some(Incoming { node: &node, slices: slices.as_deref(), ..new }))
                .await
        } else {
            self.editor.move_aside(place, live).await?;
            self.editor.add(place, new).await
        }
    }

    /// The slices of a file's new version, if it can take over cached bytes from the old one.
    async fn slices_to_inherit(&self, old: &Inode, new: &Node) -> Result<Option<Vec<(u64, Slice)>>> {
        let Content::File { spans, .. } = &new.content else { return Ok(None) };
        if old.file().is_none_or(|file| file.cached_bytes == 0) {
            return Ok(None);
        }
        let slices = Slices::new(self.overlay, spans).take(MAX_INHERITING_SLICES).await?;
        Ok((slices.len() < MAX_INHERITING_SLICES).then_some(slices))
    }

    /// `live` is a leaf that is in the way, and `unchanged` is the same if it is as the base has it.
    async fn add_directory(
        &mut self,
        place: Place<'_>,
        live: Option<&Live>,
        unchanged: Option<&Live>,
        (base, theirs): (Option<&Node>, &Node),
        depth: usize,
    ) -> Result<()> {
        // Of a directory that was deleted here, only what they changed in it comes back.
        let links = [self.base_links(), Directory::default(), self.theirs.links];
        let merger = TreeMerger::new(self.overlay, links, [&self.theirs.device_name; 2]);
        let wanted = merger.directory([base, None, Some(theirs)].map(listing), depth).await?;
        if base.is_some() && wanted.page.is_none() {
            return Ok(());
        }
        if let Some(replaced) = unchanged {
            self.editor.remove(place, replaced).await?;
        } else if let Some(changed) = live {
            self.editor.move_aside(place, changed).await?;
        }

        let node = Node { content: Content::Directory(wanted), ..theirs.clone() };
        if self.moves.bring(self.editor, self.volume, place, &node).await? {
            return Ok(());
        }
        let can_load_later =
            !self.overlay.has_made(&wanted) && !self.moves.has_removed() && self.theirs.links.page.is_none();
        if can_load_later {
            return self.editor.add(place, Incoming { node: &node, link: None, slices: None }).await;
        }
        let empty = Node { content: Content::Directory(Directory::default()), ..theirs.clone() };
        self.editor.add(place, Incoming { node: &empty, link: None, slices: None }).await?;
        let (ino, _) = self.loader.occupant(place.0, place.1).await?.ok_or(FolderError::Raced)?;
        self.directory(ino, None, Some(&node), depth).await
    }

    /// Merges the content of files with hard links, which can change while no directory does.
    async fn linked_files(&mut self) -> Result<()> {
        if self.base_links() == self.theirs.links {
            return Ok(());
        }
        let mut names = Aligned::new(self.overlay, [self.base_links(), self.theirs.links]);
        while let Some((name, [base, theirs])) = names.next().await? {
            let base = self.leaf(self.base_links(), base.as_ref()).await?;
            if let Some(theirs) = self.leaf(self.theirs.links, theirs.as_ref()).await? {
                self.linked_file(&name, base.as_ref().map(|base| &base.node), &theirs.node).await?;
            }
        }
        Ok(())
    }

    async fn linked_file(&mut self, name: &[u8], base: Option<&Node>, theirs: &Node) -> Result<()> {
        let is_edited = base.is_some_and(|base| base.content != theirs.content);
        let live = self.loader.occupant(Ino::LINKS, name).await?;
        if self.pass == Pass::Survey {
            self.is_contested |= is_edited && live.is_none_or(|(_, inode)| inode.is_dirty());
            return Ok(());
        }
        match live {
            Some((ino, inode)) if content_of(&inode) == Some(&theirs.content) || (base.is_some() && !is_edited) => {
                self.editor.follow_attributes(ino, base, theirs)
            }
            Some((ino, inode)) if base.is_some_and(|base| content_of(&inode) == Some(&base.content)) => {
                self.editor.replace_content(ino, &edited(&inode, base, theirs))
            }
            None if !is_edited => Ok(()),
            // Its names are not known here, so their version goes where it is seen.
            _ => {
                let new = Incoming { node: theirs, link: None, slices: None };
                self.editor.add_beside((Ino::ROOT, b"linked file"), new, &self.theirs.device_name).await
            }
        }
    }
}

/// Their content, with the attributes that either side changed.
fn edited(live: &Inode, base: Option<&Node>, theirs: &Node) -> Node {
    let merged = merge_attributes(base.map(|base| &base.attributes), &portable(&live.attributes), &theirs.attributes);
    Node { attributes: Attributes { modified: theirs.attributes.modified, ..merged }, ..theirs.clone() }
}
