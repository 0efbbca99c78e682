//! Makes in the folder the changes that lead from one tree to another, around what was changed here meanwhile.
//!
//! The folder stays in use. A step that finds its name changed since it looked fails, and the merge is run again.

use std::collections::{HashMap, HashSet};

use super::overlay::Overlay;
use super::trees::{Merger, as_directory, attributes, listing};
use crate::backup::folder::Folder;
use crate::backup::tree::{aligned, check_depth, resolve, slices};
use crate::backup::{BackupError, Result};
use crate::format::ids::Digest;
use crate::format::record::append;
use crate::format::tree::{Attributes, Content, Directory, LinkId, Node, Target};
use crate::volume::conflicts::{conflict_names, is_conflict_name};
use crate::volume::graft::{Occupant, Scion};
use crate::volume::inode::{Body, Ino, Inode, portable};
use crate::volume::names::HISTORY_NAME;

/// Beyond this many, what was moved is fetched again.
const MAX_MOVES: usize = 200_000;
/// A file with more chunks does not take over the cached bytes of its previous version.
const MAX_INHERITING_SLICES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// Changes nothing.
    Survey,
    Add,
    /// Last, so that what was moved is moved here too, with its cached content.
    Remove,
}

pub struct Side<'a> {
    pub root: Option<&'a Node>,
    pub links: Directory,
}

/// Anything but a directory, as a snapshot has it.
struct Leaf {
    link: Option<LinkId>,
    node: Node,
}

type Live = (Ino, Inode);
/// A directory, a name in it, and what has the name.
type Source = (Ino, Vec<u8>, Ino);
type Place<'a> = (Ino, &'a [u8]);

pub struct Applier<'a> {
    folder: &'a Folder,
    overlay: &'a Overlay<'a>,
    /// The base, and theirs.
    sides: [Side<'a>; 2],
    their_name: &'a str,
    pass: Pass,
    /// They changed a file whose bytes here are in no snapshot, and may be the very same.
    pub is_contested: bool,
    /// What they removed, by content.
    leaving: HashMap<Digest, Source>,
    moved: HashSet<Ino>,
    /// What they replaced, and the second versions that they added. This folder may have the only copy.
    replaced: HashMap<Digest, Source>,
    losers: Vec<(Ino, Vec<u8>, Digest)>,
}

/// None if it has changed since the holders got it.
fn content_of(inode: &Inode) -> Option<&Content> {
    match &inode.body {
        Body::Other(content) => Some(content),
        _ if inode.is_dirty() || inode.is_local_only() => None,
        _ => inode.saved.as_ref().map(|saved| &saved.content),
    }
}

fn digest(content: &Content) -> Digest {
    Digest::of(&append(content, Vec::new()))
}

fn unless_raced(is_done: bool) -> Result<()> {
    if is_done { Ok(()) } else { Err(BackupError::Raced) }
}

impl Leaf {
    fn is(&self, inode: &Inode) -> bool {
        (self.link, Some(&self.node.content)) == (inode.link, content_of(inode))
    }

    fn is_version_of(&self, other: Option<&Self>) -> bool {
        other.is_some_and(|other| (self.link, &self.node.content) == (other.link, &other.node.content))
    }
}

impl<'a> Applier<'a> {
    pub fn new(folder: &'a Folder, overlay: &'a Overlay<'a>, sides: [Side<'a>; 2], their_name: &'a str) -> Self {
        let (leaving, moved, replaced, losers) = Default::default();
        Self {
            folder,
            overlay,
            sides,
            their_name,
            pass: Pass::Survey,
            is_contested: false,
            leaving,
            moved,
            replaced,
            losers,
        }
    }

    pub fn run(&mut self, pass: Pass) -> Result<()> {
        self.pass = pass;
        for (directory, name, content) in std::mem::take(&mut self.losers) {
            if let Some((from, old_name, ino)) = self.replaced.remove(&content) {
                self.shift(ino, (from, &old_name), (directory, &name))?;
            }
        }
        self.directory(Ino::ROOT, self.sides.each_ref().map(|side| side.root), 0)?;
        if pass == Pass::Add { Ok(()) } else { self.linked_files() }
    }

    fn directory(&mut self, ino: Ino, nodes @ [base, theirs]: [Option<&Node>; 2], depth: usize) -> Result<()> {
        check_depth(depth)?;
        self.folder.load_if_needed(ino)?;
        let listings = nodes.map(listing);
        for entry in aligned(self.overlay, if listings[0] == listings[1] { Default::default() } else { listings }) {
            let (name, targets) = entry?;
            if targets[0] != targets[1] && (ino, &name[..]) != (Ino::ROOT, HISTORY_NAME) {
                self.entry((ino, &name), targets, depth + 1)?;
                self.folder.volume.commit_if_large()?;
            }
        }
        theirs.filter(|_| self.pass == Pass::Add).map_or(Ok(()), |theirs| self.follow_attributes(ino, base, theirs))
    }

    fn entry(&mut self, place: Place, targets: [Option<Target>; 2], depth: usize) -> Result<()> {
        let mut directories = targets.each_ref().map(|target| as_directory(target.as_ref()));
        let [base, theirs] = [self.leaf(0, &targets[0])?, self.leaf(1, &targets[1])?];
        let mut live = self.folder.occupant(place.0, place.1)?;
        if let Some((ino, inode)) = live.clone().filter(|(_, inode)| inode.is_directory()) {
            let saved = inode.saved.as_ref().map(|saved| &saved.content).filter(|_| inode.is_unloaded());
            if matches!(saved, Some(Content::Directory(saved)) if self.overlay.is_gone(saved)?) {
                // Nothing of it is left, here or anywhere.
                directories[0] = None;
                live = if self.pass == Pass::Survey {
                    None
                } else {
                    self.graft(place, live.as_ref(), None).map(|()| None)?
                };
            } else if directories.iter().any(Option::is_some) {
                self.note_leaving(place, (ino, &inode), directories[0].filter(|_| directories[1].is_none()));
                self.directory(ino, directories, depth)?;
                if self.pass == Pass::Remove
                    && directories[1].is_none()
                    && self.try_graft(place, live.as_ref(), None)?
                {
                    live = None;
                }
            }
        }
        let is_directory = live.as_ref().is_some_and(|(_, inode)| inode.is_directory());
        let unchanged = live.as_ref().filter(|(_, inode)| base.as_ref().is_some_and(|base| base.is(inode)));
        match (self.pass, &theirs, directories[1]) {
            (Pass::Add, _, Some(theirs)) if !is_directory => {
                self.add_directory(place, live.as_ref(), unchanged.is_some(), (directories[0], theirs), depth)
            }
            (Pass::Survey, Some(theirs), _) => {
                self.note_replaced(place, unchanged, base.as_ref(), Some(theirs));
                let is_unsaved =
                    live.is_some_and(|(_, it)| it.file().is_some() && it.is_dirty() && !it.is_local_only());
                self.is_contested |= is_unsaved && !theirs.is_version_of(base.as_ref());
                Ok(())
            }
            // A file that takes the place of a directory waits until that is empty.
            (pass, Some(theirs), _) if (pass == Pass::Remove) == directories[0].is_some() => {
                self.add_leaf(place, live.as_ref(), base.as_ref(), theirs)
            }
            (Pass::Survey, None, Some(_)) => {
                self.note_replaced(place, unchanged, base.as_ref(), None);
                Ok(())
            }
            (Pass::Survey, None, None) => {
                unchanged
                    .inspect(|(ino, inode)| self.note_leaving(place, (*ino, inode), base.as_ref().map(|it| &it.node)));
                Ok(())
            }
            (Pass::Remove, None, None) if unchanged.is_some() => self.graft(place, unchanged, None),
            _ => Ok(()),
        }
    }

    fn leaf(&self, side: usize, target: &Option<Target>) -> Result<Option<Leaf>> {
        let Some(target) = target.clone().filter(|it| as_directory(Some(it)).is_none()) else { return Ok(None) };
        let link = if let Target::Link(link) = target { Some(link) } else { None };
        Ok(Some(Leaf { link, node: resolve(self.overlay, &self.sides[side].links, target)? }))
    }

    fn add_leaf(&mut self, place: Place, live: Option<&Live>, base: Option<&Leaf>, theirs: &Leaf) -> Result<()> {
        let (scion, base_node) =
            (Scion { node: &theirs.node, link: theirs.link, slices: None }, base.map(|base| &base.node));
        let is_edited = !theirs.is_version_of(base);
        match live {
            None if is_edited && !(theirs.link.is_none() && self.bring(place, &theirs.node)?) => {
                self.graft(place, None, Some(scion))
            }
            None => Ok(()),
            Some((_, inode)) if inode.is_directory() => {
                if is_edited {
                    self.set_beside(place, scion)
                } else {
                    Ok(())
                }
            }
            Some((_, inode)) if inode.link.is_some() && inode.link == theirs.link => Ok(()),
            Some((ino, inode)) if theirs.is(inode) || !is_edited => {
                self.follow_attributes(*ino, base_node, &theirs.node)
            }
            Some((_, inode)) if base.is_some_and(|base| base.is(inode)) => {
                let (node, mut listed) = (edited(inode, base_node, &theirs.node), None);
                if let Content::File { spans, .. } = &node.content
                    && inode.file().is_some_and(|file| file.cached_bytes > 0)
                {
                    let all = slices(self.overlay, spans).take(MAX_INHERITING_SLICES);
                    listed = Some(all.collect::<std::result::Result<Vec<_>, _>>()?);
                }
                let slices = listed.as_deref().filter(|all| all.len() < MAX_INHERITING_SLICES);
                self.graft(place, live, Some(Scion { node: &node, slices, ..scion }))
            }
            Some(live) => self.step_aside(place, live).and_then(|()| self.graft(place, None, Some(scion))),
        }
    }

    fn add_directory(
        &mut self,
        place: Place,
        live: Option<&Live>,
        is_replaced: bool,
        (base, theirs): (Option<&Node>, &Node),
        depth: usize,
    ) -> Result<()> {
        // Of one that was deleted here, only what they changed in it comes back.
        let links = [self.sides[0].links, Directory::default(), self.sides[1].links];
        let merger = Merger::new(self.overlay, links, [self.their_name; 2]);
        let wanted = merger.directory([base, None, Some(theirs)].map(listing), depth)?;
        if base.is_some() && wanted.page.is_none() {
            return Ok(());
        }
        live.map(|it| if is_replaced { self.graft(place, live, None) } else { self.step_aside(place, it) })
            .transpose()?;
        let node = Node { content: Content::Directory(wanted), ..theirs.clone() };
        let plain = |node| Some(Scion { node, link: None, slices: None });
        if self.bring(place, &node)? {
            return Ok(());
        } else if !self.overlay.has_made(&wanted) && self.leaving.is_empty() && links[2].page.is_none() {
            return self.graft(place, None, plain(&node));
        }
        let empty = Node { content: Content::Directory(Directory::default()), ..theirs.clone() };
        self.graft(place, None, plain(&empty))?;
        let (ino, _) = self.folder.occupant(place.0, place.1)?.ok_or(BackupError::Raced)?;
        self.directory(ino, [None, Some(&node)], depth)
    }

    /// The content of files with hard links, which can change while no directory does.
    fn linked_files(&mut self) -> Result<()> {
        let links = self.sides.each_ref().map(|side| side.links);
        for entry in aligned(self.overlay, if links[0] == links[1] { Default::default() } else { links }) {
            let (name, [base, theirs]) = entry?;
            let (base, Some(Leaf { node: theirs, .. })) =
                (self.leaf(0, &base)?.map(|it| it.node), self.leaf(1, &theirs)?)
            else {
                continue;
            };
            let is_edited = base.as_ref().is_some_and(|base| base.content != theirs.content);
            match self.folder.occupant(Ino::LINKS, &name)? {
                live if self.pass == Pass::Survey => {
                    self.is_contested |= is_edited && live.is_none_or(|(_, inode)| inode.is_dirty());
                }
                Some((ino, inode)) if content_of(&inode) == Some(&theirs.content) || (base.is_some() && !is_edited) => {
                    self.follow_attributes(ino, base.as_ref(), &theirs)?;
                }
                Some((ino, inode)) if base.as_ref().is_some_and(|base| content_of(&inode) == Some(&base.content)) => {
                    unless_raced(self.folder.volume.graft_content(ino, &edited(&inode, base.as_ref(), &theirs))?)?;
                    self.folder.announce_later(ino, None);
                }
                None if !is_edited => {}
                // Its names are not known here, so their version goes where it is seen.
                _ => self.set_beside((Ino::ROOT, b"linked file"), Scion { node: &theirs, link: None, slices: None })?,
            }
        }
        Ok(())
    }

    fn follow_attributes(&self, ino: Ino, base: Option<&Node>, theirs: &Node) -> Result<()> {
        let follow = |now: &Attributes| {
            let now = portable(now);
            attributes(Some(base.map_or(&now, |base| &base.attributes)), &now, &theirs.attributes)
        };
        if self.folder.volume.graft_attributes(ino, follow)? {
            self.folder.announce_later(ino, None);
        }
        Ok(())
    }

    fn try_graft(&self, (directory, name): Place, old: Option<&Live>, new: Option<Scion>) -> Result<bool> {
        let occupant = old.map(|(ino, _)| {
            let mut refuges = conflict_names(name, &self.folder.remote.keys.name, std::time::SystemTime::now().into());
            Occupant { ino: *ino, refuge: refuges.next().unwrap_or_default() }
        });
        let is_done = self.folder.with(|volume| volume.graft(directory, name, occupant.as_ref(), new))?;
        if is_done {
            let linked = new.and_then(|new| new.link).map(|link| self.folder.occupant(Ino::LINKS, &link.name()));
            let linked = linked.transpose()?.flatten();
            old.into_iter().chain(&linked).for_each(|(ino, _)| self.folder.announce_later(*ino, None));
            self.announce((directory, name));
        }
        Ok(is_done)
    }

    fn graft(&self, place: Place, old: Option<&Live>, new: Option<Scion>) -> Result<()> {
        unless_raced(self.try_graft(place, old, new)?)
    }

    fn announce(&self, (directory, name): Place) {
        [Some(name), None].into_iter().for_each(|name| self.folder.announce_later(directory, name));
    }

    fn shift(&self, ino: Ino, from: Place, to: Place) -> Result<bool> {
        let is_done = self.folder.with(|volume| volume.graft_move(ino, from, to))?;
        [from, to].into_iter().for_each(|place| self.announce(place));
        Ok(is_done)
    }

    /// Gives the version of this folder a conflict's name.
    fn step_aside(&self, place @ (directory, name): Place, (ino, inode): &Live) -> Result<()> {
        for refuge in conflict_names(name, &self.folder.remote.keys.name, inode.attributes.modified) {
            if self.folder.occupant(directory, &refuge)?.is_none() {
                return unless_raced(self.shift(*ino, place, (directory, &refuge))?);
            }
        }
        Ok(())
    }

    /// Gives their version a conflict's name.
    fn set_beside(&self, (directory, name): Place, scion: Scion) -> Result<()> {
        for refuge in conflict_names(name, self.their_name, scion.node.attributes.modified) {
            match self.folder.occupant(directory, &refuge)? {
                None => return self.graft((directory, &refuge), None, Some(scion)),
                Some((_, inode)) if content_of(&inode) == Some(&scion.node.content) => break,
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn note_leaving(&mut self, (directory, name): Place, (ino, inode): (Ino, &Inode), base: Option<&Node>) {
        let is_worth_moving = |base: &&Node| base.size() > 0 && content_of(inode) == Some(&base.content);
        if self.pass == Pass::Survey && inode.link.is_none() && self.leaving.len() < MAX_MOVES {
            self.leaving
                .extend(base.filter(is_worth_moving).map(|it| (digest(&it.content), (directory, name.into(), ino))));
        }
    }

    fn note_replaced(
        &mut self,
        (directory, name): Place,
        live: Option<&Live>,
        base: Option<&Leaf>,
        theirs: Option<&Leaf>,
    ) {
        match (live, base, theirs) {
            _ if self.replaced.len().max(self.losers.len()) >= MAX_MOVES => {}
            (Some((ino, _)), Some(base), _) if base.link.is_none() && !base.is_version_of(theirs) => {
                self.replaced.insert(digest(&base.node.content), (directory, name.into(), *ino));
            }
            (_, None, Some(theirs)) if theirs.link.is_none() && is_conflict_name(name) => {
                self.losers.push((directory, name.into(), digest(&theirs.node.content)));
            }
            _ => {}
        }
    }

    /// Moves something with the same content, which they removed, to a free name. Returns whether there was one.
    fn bring(&mut self, place: Place, node: &Node) -> Result<bool> {
        let Some((directory, name, ino)) = self.leaving.remove(&digest(&node.content)) else { return Ok(false) };
        let volume = &self.folder.volume;
        let above = std::iter::successors(Some(directory), |&at| {
            volume.inode(at).ok().map(|it| it.parent).filter(|&it| it != at)
        });
        let is_intact = above.into_iter().all(|at| !self.moved.contains(&at))
            && volume.inode(ino).is_ok_and(|it| it.link.is_none() && content_of(&it) == Some(&node.content));
        if !(is_intact && self.shift(ino, (directory, &name), place)?) {
            return Ok(false);
        }
        self.moved.insert(ino);
        self.follow_attributes(ino, None, node).map(|()| true)
    }
}

/// Their content, with the attributes that either side changed.
fn edited(live: &Inode, base: Option<&Node>, theirs: &Node) -> Node {
    let merged = attributes(base.map(|base| &base.attributes), &portable(&live.attributes), &theirs.attributes);
    Node { attributes: Attributes { modified: theirs.attributes.modified, ..merged }, ..theirs.clone() }
}
