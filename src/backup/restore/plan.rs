//! Walks the snapshot, makes the directories, and lines up the steps that need content.

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::existing::{exact_names, has_mode_and_time, open, stat};
use super::metadata::{disinherit, path_of};
use super::write::{Step, Writer};
use super::{Place, Restore, Setback, Witness};
use crate::backup::tree::{VolumePath, entries, resolve, slices};
use crate::disk::files::{names_in, naming};
use crate::format::tree::{Content, LinkId, MAX_DEPTH, Node, Target};

/// Marks a directory that a restore has made and not finished.
const UNFINISHED: u32 = 0o1700;
/// Holds one name for each file with hard links, until the end.
const LINKS_NAME: &[u8] = b".kithfs-partial-links";

pub struct Planner<'a> {
    restore: &'a Restore<'a>,
    writer: Writer<'a>,
    target: Arc<OwnedFd>,
    is_target_empty: bool,
    /// The outermost directory that is restored. It takes the links if the target is closed to this user.
    top: Option<Arc<OwnedFd>>,
    links: Option<Arc<OwnedFd>>,
    linked: HashSet<LinkId>,
}

impl<'a> Planner<'a> {
    pub fn new(restore: &'a Restore<'a>, target: &Path, witness: &'a mut dyn Witness) -> io::Result<Self> {
        let opened =
            std::fs::create_dir_all(target).and_then(|()| std::fs::File::open(target)).map_err(naming(target))?;
        Ok(Self {
            restore,
            writer: Writer::new(restore.supplier, witness),
            target: Arc::new(opened.into()),
            is_target_empty: std::fs::read_dir(target)?.next().is_none(),
            top: None,
            links: None,
            linked: HashSet::new(),
        })
    }

    pub fn run(mut self, node: &Node, path: &VolumePath) -> io::Result<()> {
        let (directory, overwrites) = (self.target.clone(), self.restore.overwrites);
        let node = &self.restore.localised(node.clone());
        if let Some(name) = path.0.last() {
            self.node(
                Place { directory, name: name.to_vec(), path: path.clone(), overwrites, is_vacant: false },
                node,
            )?;
        } else {
            // A target that has other things in it, such as a home directory, keeps its own mode.
            let is_ours = claim(&directory, node, self.is_target_empty).unwrap_or(false);
            self.fill(Entered { directory, is_ours, is_new: false, overwrites }, node, path.clone())?;
        }
        self.writer.flush()?;
        Ok(rustix::fs::syncfs(&self.target)?)
    }

    fn fill(&mut self, entered: Entered, node: &Node, path: VolumePath) -> io::Result<()> {
        let is_top = Arc::ptr_eq(self.top.get_or_insert_with(|| entered.directory.clone()), &entered.directory);
        self.entries(&entered, node, &path)?;
        let Entered { directory, is_ours, .. } = entered;
        if is_top {
            self.writer.flush()?;
            remove_links(&self.target).and(remove_links(&directory))?;
        }
        self.writer.push(if is_ours { Step::Finish(directory, node.clone(), path) } else { Step::Leave })
    }

    fn entries(&mut self, entered: &Entered, node: &Node, path: &VolumePath) -> io::Result<()> {
        let (Restore { supplier, snapshot, .. }, Some(listing)) = (*self.restore, node.directory()) else {
            return Ok(());
        };
        // Only what is there under its exact name is replaced. On a disk that ignores case, a file would otherwise
        // replace another that has just been restored.
        let replaceable = if entered.overwrites { exact_names(&entered.directory) } else { Ok(HashSet::new()) };
        for entry in entries(supplier, listing) {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    self.writer.witness.setback(Setback::Lost, path, &format!("some or all of its entries: {error}"));
                    continue;
                }
            };
            let place = Place {
                directory: entered.directory.clone(),
                path: path.join(&entry.name),
                overwrites: replaceable.as_ref().map_or(true, |names| names.contains(&entry.name[..])),
                name: entry.name.into_vec(),
                is_vacant: entered.is_new,
            };
            let link = if let Target::Link(link) = entry.target { Some(link) } else { None };
            match (resolve(supplier, &snapshot.links, entry.target).map(|it| self.restore.localised(it)), link) {
                (Ok(node), Some(link)) => self.link(place, &node, link)?,
                (Ok(node), None) => self.node(place, &node)?,
                (Err(error), _) => self.writer.witness.setback(Setback::Lost, &place.path, &error),
            }
        }
        Ok(())
    }

    fn node(&mut self, place: Place, node: &Node) -> io::Result<()> {
        if node.directory().is_none() {
            return if place.is_vacant || self.judge(&place, node) == Some(false) {
                self.build(place, node)
            } else {
                Ok(())
            };
        }
        match enter(&place, node) {
            Ok(Some(entered)) => self.fill(entered, node, place.path)?,
            Ok(None) => self.writer.witness.setback(
                Setback::InTheWay,
                &place.path,
                &"something that is not a directory is there",
            ),
            Err(error) => self.writer.witness.setback(Setback::Lost, &place.path, &error),
        }
        Ok(())
    }

    /// Whether the place is right already. None if it must be left as it is.
    fn judge(&mut self, place: &Place, node: &Node) -> Option<bool> {
        let witness = &mut self.writer.witness;
        match stat(&place.directory, &place.name) {
            Ok(Some(found)) if self.restore.is_right(place, &found, node) => {
                witness.advance(node.size());
                witness.restored(node.size(), true);
                return Some(true);
            }
            Ok(Some(found)) if FileType::from_raw_mode(found.st_mode) == FileType::Directory => {
                witness.setback(Setback::InTheWay, &place.path, &"a directory is there, which restore never deletes");
            }
            Ok(Some(_)) if !place.overwrites => {
                witness.setback(Setback::InTheWay, &place.path, &"another version is there")
            }
            Ok(_) => return Some(false),
            Err(error) => witness.setback(Setback::Lost, &place.path, &error),
        }
        None
    }

    fn build(&mut self, place: Place, node: &Node) -> io::Result<()> {
        let find = || open(&place.directory, &place.partial(node), OFlags::RDONLY | OFlags::NONBLOCK).ok();
        let partial = (!place.is_vacant).then(find).flatten().filter(is_plain_file);
        self.writer.push(Step::Begin { place, node: node.clone(), resumes: partial.is_some() })?;
        if let Content::File { spans, .. } = &node.content {
            for slice in slices(self.restore.supplier, spans) {
                match (slice, &partial) {
                    (Ok((offset, slice)), Some(file))
                        if slice.is_whole() && self.restore.has_slice(file, offset, slice) =>
                    {
                        self.writer.witness.advance(slice.length.into());
                    }
                    (Ok((offset, slice)), _) => self.writer.push(Step::Write(offset, slice))?,
                    (Err(error), _) => self.writer.push(Step::Fail(error))?,
                }
            }
        }
        self.writer.push(Step::End)
    }

    fn link(&mut self, place: Place, node: &Node, link: LinkId) -> io::Result<()> {
        let Some(is_right) = self.judge(&place, node) else { return Ok(()) };
        let directory = match self.links_directory() {
            Ok(directory) => directory,
            Err(_) if is_right => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::StorageFull => return Err(error),
            Err(error) => {
                let cause = format!("it has several names, which takes a temporary directory at the top: {error}");
                self.writer.witness.setback(Setback::Lost, &place.path, &cause);
                return Ok(());
            }
        };
        let first =
            Place { directory, name: link.name(), path: place.path.clone(), overwrites: true, is_vacant: false };
        // A name that is right in every way but its inode is joined to the others, which loses nothing.
        let is_twin = is_right
            && stat(&place.directory, &place.name).is_ok_and(|it| it.is_some_and(|it| has_mode_and_time(&it, node)));
        if is_right && !is_twin {
            return Ok(());
        }
        if !self.linked.contains(&link) {
            _ = rustix::fs::unlinkat(&first.directory, &first.name[..], AtFlags::empty());
            if is_twin {
                let staged = rustix::fs::linkat(
                    &place.directory,
                    &place.name[..],
                    &first.directory,
                    &first.name[..],
                    AtFlags::empty(),
                );
                self.linked.extend(staged.ok().map(|()| link));
                return Ok(());
            }
            self.linked.insert(link);
            self.build(first.clone(), node)?;
        }
        self.writer.push(Step::Link {
            first,
            place: Place { overwrites: place.overwrites || is_twin, ..place },
            node: node.clone(),
        })
    }

    fn links_directory(&mut self) -> io::Result<Arc<OwnedFd>> {
        if let Some(links) = &self.links {
            return Ok(links.clone());
        }
        let make = |parent: &OwnedFd| match rustix::fs::mkdirat(parent, LINKS_NAME, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => open(parent, LINKS_NAME, OFlags::DIRECTORY),
            Err(error) => Err(error.into()),
        };
        let links = make(&self.target).or_else(|error| self.top.as_deref().map_or(Err(error), make))?;
        Ok(self.links.insert(Arc::new(links.into())).clone())
    }
}

fn remove_links(parent: &OwnedFd) -> io::Result<()> {
    let Ok(links) = open(parent, LINKS_NAME, OFlags::DIRECTORY) else { return Ok(()) };
    for name in names_in(Path::new(&path_of(links.as_fd())))? {
        rustix::fs::unlinkat(&links, name, AtFlags::empty())?;
    }
    Ok(rustix::fs::unlinkat(parent, LINKS_NAME, AtFlags::REMOVEDIR)?)
}

/// A second name could be outside the target.
fn is_plain_file(file: &std::fs::File) -> bool {
    file.metadata().is_ok_and(|found| found.is_file() && std::os::unix::fs::MetadataExt::nlink(&found) == 1)
}

struct Entered {
    directory: Arc<OwnedFd>,
    /// Its attributes are to be set.
    is_ours: bool,
    is_new: bool,
    overwrites: bool,
}

/// Opens a directory, making it if need be.
fn enter(place: &Place, node: &Node) -> io::Result<Option<Entered>> {
    if place.path.0.len() > MAX_DEPTH {
        return Err(io::Error::other(format!("it is more than {MAX_DEPTH} directories deep")));
    }
    let found = stat(&place.directory, &place.name)?.map(|found| FileType::from_raw_mode(found.st_mode));
    let is_new = found != Some(FileType::Directory);
    if is_new {
        if found.is_some() && !place.overwrites {
            return Ok(None);
        }
        found.map(|_| rustix::fs::unlinkat(&place.directory, &place.name[..], AtFlags::empty())).transpose()?;
        rustix::fs::mkdirat(&place.directory, &place.name[..], Mode::from_raw_mode(UNFINISHED))?;
    }
    let directory = Arc::new(OwnedFd::from(open(&place.directory, &place.name, OFlags::PATH | OFlags::DIRECTORY)?));
    is_new.then(|| disinherit(directory.as_fd())).transpose()?;
    let is_ours = claim(&directory, node, place.overwrites || is_new)?;
    Ok(Some(Entered { directory, is_ours, is_new, overwrites: place.overwrites && !is_new }))
}

/// Marks a directory as unfinished if it may be changed, or if an earlier restore made it.
fn claim(directory: &OwnedFd, node: &Node, may_change: bool) -> io::Result<bool> {
    let found = rustix::fs::fstat(directory)?;
    let is_ours = may_change || found.st_mode & 0o1777 == UNFINISHED || has_mode_and_time(&found, node);
    if is_ours && found.st_mode & 0o7777 != UNFINISHED {
        // Some filesystems have no modes. Finishing the directory reports that.
        _ = rustix::fs::chmod(path_of(directory.as_fd()), Mode::from_raw_mode(UNFINISHED));
    }
    Ok(is_ours)
}
