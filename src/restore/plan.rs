//! Walks the snapshot, makes the directories, and lines up the steps that need content.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::build::Start;
use super::existing::{exact_names, has_mode_and_time, has_slice, is_right};
use super::job::{Listener, Overwrite, Restore, Setback};
use super::metadata::{path_of, remove_inherited_acls};
use super::place::{Place, open};
use super::write::{Step, Writer};
use crate::disk::files::{names_in, naming};
use crate::disk::system::sync_filesystem;
use crate::format::tree::{Content, Entry, LinkId, MAX_DEPTH, Node, Target};
use crate::repository::tree::{Entries, Slices, VolumePath, resolve};
use crate::runtime::Tasks;

/// This mode marks a directory that a restore has made and not finished.
const UNFINISHED: u32 = 0o1700;
/// This directory holds one name for each file with hard links, until the end.
const LINKS_NAME: &[u8] = b".kithfs-partial-links";

/// Restores the root into `target`, or anything else as `target` and its last name.
pub async fn restore(
    restore: &Restore<'_>,
    node: &Node,
    path: &VolumePath,
    target: &Path,
    tasks: &Tasks,
    listener: &mut dyn Listener,
) -> io::Result<()> {
    let opened = fs::create_dir_all(target).and_then(|()| File::open(target)).map_err(naming(target))?;
    let is_target_empty = fs::read_dir(target)?.next().is_none();
    let mut planner = Planner {
        restore,
        writer: Writer::new(restore.chunks, tasks, listener),
        target: Arc::new(opened.into()),
        is_target_empty,
        top: None,
        links: None,
        linked: HashSet::new(),
    };
    let outcome = planner.run(&restore.localised(node.clone()), path).await;
    planner.writer.close().await;
    outcome
}

struct Planner<'a> {
    restore: &'a Restore<'a>,
    writer: Writer<'a>,
    target: Arc<OwnedFd>,
    is_target_empty: bool,
    /// The outermost directory that is restored. It takes the links if the target is closed to this user.
    top: Option<Arc<OwnedFd>>,
    links: Option<Arc<OwnedFd>>,
    linked: HashSet<LinkId>,
}

/// What is in a place, compared with what belongs there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Right,
    /// There is nothing, or something that may be replaced.
    Replaceable,
    /// It must be left as it is, which has been reported.
    InTheWay,
}

/// A directory of the target that is open.
struct Entered {
    directory: Arc<OwnedFd>,
    /// Its attributes are to be set.
    is_ours: bool,
    is_new: bool,
    overwrites: bool,
}

impl Planner<'_> {
    async fn run(&mut self, node: &Node, path: &VolumePath) -> io::Result<()> {
        let directory = self.target.clone();
        let overwrites = self.restore.overwrite == Overwrite::Files;
        if let Some(name) = path.0.last() {
            self.node(Place { directory, name: name.to_vec(), path: path.clone(), overwrites, is_vacant: false }, node)
                .await?;
        } else {
            // A target that has other things in it, such as a home directory, keeps its own mode.
            let is_ours = claim(&directory, node, self.is_target_empty).unwrap_or(false);
            self.fill(Entered { directory, is_ours, is_new: false, overwrites }, node, path.clone()).await?;
        }
        self.writer.flush().await?;
        sync_filesystem(&File::from(self.target.try_clone()?))
    }

    fn report(&mut self, kind: Setback, path: &VolumePath, cause: impl Display) {
        self.writer.listener.setback(kind, path, &cause);
    }

    async fn fill(&mut self, entered: Entered, node: &Node, path: VolumePath) -> io::Result<()> {
        let top = self.top.get_or_insert_with(|| entered.directory.clone());
        let is_top = Arc::ptr_eq(top, &entered.directory);
        self.entries(&entered, node, &path).await?;
        let Entered { directory, is_ours, .. } = entered;
        if is_top {
            self.writer.flush().await?;
            remove_links(&self.target).and(remove_links(&directory))?;
        }
        self.writer.push(if is_ours { Step::Finish(directory, node.clone(), path) } else { Step::Leave }).await
    }

    async fn entries(&mut self, entered: &Entered, node: &Node, path: &VolumePath) -> io::Result<()> {
        let Some(listing) = node.directory() else { return Ok(()) };
        // Only what is there under its exact name is replaced. On a disk that ignores case, a file would otherwise
        // replace another that has just been restored.
        let replaceable = if entered.overwrites { exact_names(&entered.directory) } else { Ok(HashSet::new()) };
        let mut entries = Entries::new(self.restore.chunks, listing);
        while let Some(entry) = entries.next().await {
            let Entry { name, target } = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    self.report(Setback::Lost, path, format!("some or all of its entries: {error}"));
                    continue;
                }
            };
            let place = Place {
                directory: entered.directory.clone(),
                path: path.join(&name),
                overwrites: replaceable.as_ref().map_or(true, |names| names.contains(&name[..])),
                name: name.into_vec(),
                is_vacant: entered.is_new,
            };
            self.entry(place, target).await?;
        }
        Ok(())
    }

    async fn entry(&mut self, place: Place, target: Target) -> io::Result<()> {
        let link = if let Target::Link(link) = target { Some(link) } else { None };
        let node = match resolve(self.restore.chunks, &self.restore.snapshot.links, target).await {
            Ok(node) => self.restore.localised(node),
            Err(error) => {
                self.report(Setback::Lost, &place.path, error);
                return Ok(());
            }
        };
        match link {
            Some(link) => self.link(place, &node, link).await,
            None => self.node(place, &node).await,
        }
    }

    async fn node(&mut self, place: Place, node: &Node) -> io::Result<()> {
        if node.directory().is_some() {
            match enter(&place, node) {
                Ok(Some(entered)) => Box::pin(self.fill(entered, node, place.path)).await?,
                Ok(None) => self.report(Setback::InTheWay, &place.path, "something that is not a directory is there"),
                Err(error) => self.report(Setback::Lost, &place.path, error),
            }
        } else if place.is_vacant || self.look_at(&place, node).await == Found::Replaceable {
            self.build(place, node).await?;
        }
        Ok(())
    }

    async fn look_at(&mut self, place: &Place, node: &Node) -> Found {
        let found = match place.stat() {
            Ok(Some(found)) => found,
            Ok(None) => return Found::Replaceable,
            Err(error) => {
                self.report(Setback::Lost, &place.path, error);
                return Found::InTheWay;
            }
        };
        if is_right(self.restore, place, &found, node).await {
            self.writer.listener.advance(node.size());
            self.writer.listener.kept(node.size());
            Found::Right
        } else if FileType::from_raw_mode(found.st_mode) == FileType::Directory {
            self.report(Setback::InTheWay, &place.path, "a directory is there, which restore never deletes");
            Found::InTheWay
        } else if place.overwrites {
            Found::Replaceable
        } else {
            self.report(Setback::InTheWay, &place.path, "another version is there");
            Found::InTheWay
        }
    }

    async fn build(&mut self, place: Place, node: &Node) -> io::Result<()> {
        let partial = if place.is_vacant { None } else { open_partial(&place, node) };
        let start = if partial.is_some() { Start::Resume } else { Start::Afresh };
        self.writer.push(Step::Begin { place, node: node.clone(), start }).await?;
        if let Content::File { spans, .. } = &node.content {
            let mut slices = Slices::new(self.restore.chunks, spans);
            while let Some(slice) = slices.next().await {
                if let (Ok((offset, slice)), Some(file)) = (&slice, &partial)
                    && slice.is_whole()
                    && has_slice(self.restore, file, *offset, *slice).await
                {
                    self.writer.listener.advance(slice.length.into());
                    continue;
                }
                self.writer.push(slice.map_or_else(Step::Fail, |(offset, slice)| Step::Write(offset, slice))).await?;
            }
        }
        self.writer.push(Step::End).await
    }

    /// Restores one name of a file with hard links.
    async fn link(&mut self, place: Place, node: &Node, link: LinkId) -> io::Result<()> {
        let is_right = match self.look_at(&place, node).await {
            Found::InTheWay => return Ok(()),
            found => found == Found::Right,
        };
        let directory = match self.links_directory() {
            Ok(directory) => directory,
            Err(_) if is_right => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::StorageFull => return Err(error),
            Err(error) => {
                let cause = format!("it has several names, which takes a temporary directory at the top: {error}");
                self.report(Setback::Lost, &place.path, cause);
                return Ok(());
            }
        };
        let first =
            Place { directory, name: link.name(), path: place.path.clone(), overwrites: true, is_vacant: false };
        // A name that is right in every way but its inode is joined to the others, which loses nothing.
        let is_twin = is_right && matches!(place.stat(), Ok(Some(found)) if has_mode_and_time(&found, node));
        if is_right && !is_twin {
            return Ok(());
        }
        if !self.linked.contains(&link) {
            // Only a restore that was interrupted leaves something there.
            first.unlink().ok();
            if is_twin {
                if place.link_to(&first.directory, &first.name).is_ok() {
                    self.linked.insert(link);
                }
                return Ok(());
            }
            self.linked.insert(link);
            self.build(first.clone(), node).await?;
        }
        let place = Place { overwrites: place.overwrites || is_twin, ..place };
        self.writer.push(Step::Link { first, place, node: node.clone() }).await
    }

    fn links_directory(&mut self) -> io::Result<Arc<OwnedFd>> {
        if let Some(links) = &self.links {
            return Ok(links.clone());
        }
        let make = |parent: &OwnedFd| match rustix::fs::mkdirat(parent, LINKS_NAME, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => open(parent, LINKS_NAME, OFlags::DIRECTORY),
            Err(error) => Err(error.into()),
        };
        let links = match (make(&self.target), &self.top) {
            (Err(_), Some(top)) => make(top)?,
            (made, _) => made?,
        };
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

/// What an interrupted restore has left of a file. One with a second name is not resumed, as that could be anywhere.
fn open_partial(place: &Place, node: &Node) -> Option<File> {
    let file = open(&place.directory, &place.partial(node), OFlags::RDONLY | OFlags::NONBLOCK).ok()?;
    file.metadata().is_ok_and(|found| found.is_file() && found.nlink() == 1).then_some(file)
}

/// Opens a directory, making it if need be. None if something else has its name.
fn enter(place: &Place, node: &Node) -> io::Result<Option<Entered>> {
    if place.path.0.len() > MAX_DEPTH {
        return Err(io::Error::other(format!("it is more than {MAX_DEPTH} directories deep")));
    }
    let found = place.stat()?.map(|found| FileType::from_raw_mode(found.st_mode));
    let is_new = found != Some(FileType::Directory);
    if is_new {
        if found.is_some() {
            if !place.overwrites {
                return Ok(None);
            }
            place.unlink()?;
        }
        rustix::fs::mkdirat(&place.directory, &place.name[..], Mode::from_raw_mode(UNFINISHED))?;
    }
    let directory = Arc::new(OwnedFd::from(open(&place.directory, &place.name, OFlags::PATH | OFlags::DIRECTORY)?));
    if is_new {
        remove_inherited_acls(directory.as_fd())?;
    }
    let is_ours = claim(&directory, node, place.overwrites || is_new)?;
    Ok(Some(Entered { directory, is_ours, is_new, overwrites: place.overwrites && !is_new }))
}

/// Marks a directory as unfinished if it may be changed, or if an earlier restore made it. Returns whether it did.
fn claim(directory: &OwnedFd, node: &Node, may_change: bool) -> io::Result<bool> {
    let found = rustix::fs::fstat(directory)?;
    let is_ours = may_change || found.st_mode & 0o1777 == UNFINISHED || has_mode_and_time(&found, node);
    if is_ours && found.st_mode & 0o7777 != UNFINISHED {
        // Some filesystems have no modes. Finishing the directory reports that.
        rustix::fs::chmod(path_of(directory.as_fd()), Mode::from_raw_mode(UNFINISHED)).ok();
    }
    Ok(is_ours)
}
