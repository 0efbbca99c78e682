//! A folder that was rolled back can descend from a snapshot that is pruned. What it has not changed stands in for it.

use crate::folder::error::Result;
use crate::folder::on_demand::Loader;
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Directory, Entry, Node, Target};
use crate::repository::tree::merge::{as_directory, listing};
use crate::repository::tree::{Entries, Overlay, check_depth, find};
use crate::volume::Volume;
use crate::volume::inode::{Body, Ino, Inode, portable};

pub struct BaseRebuilder<'a> {
    pub volume: &'a Volume,
    pub loader: &'a Loader,
    pub overlay: &'a Overlay<'a>,
}

impl BaseRebuilder<'_> {
    /// Returns a base that can be read wherever it differs from `theirs`.
    pub async fn rebuild(&self, base: &Snapshot, theirs: &Snapshot) -> Result<Snapshot> {
        let root = self.directory(Some(Ino::ROOT), listing(Some(&base.root)), listing(Some(&theirs.root)), 0).await?;
        let mut rebuilt = base.clone();
        rebuilt.root.content = Content::Directory(root);
        rebuilt.links = self.directory(Some(Ino::LINKS), base.links, theirs.links, 0).await?;
        Ok(rebuilt)
    }

    async fn directory(
        &self,
        live: Option<Ino>,
        base: Directory,
        theirs: Directory,
        depth: usize,
    ) -> Result<Directory> {
        check_depth(depth)?;
        if base == theirs {
            return Ok(base);
        }
        let live =
            live.filter(|&ino| self.volume.inode(ino).is_ok_and(|inode| inode.is_directory() && !inode.is_unloaded()));
        let mut entries = if !self.overlay.is_gone(&base).await? {
            Entries::new(self.overlay, &base).all().await?
        } else if let Some(ino) = live {
            self.published_entries(ino, &theirs).await?
        } else {
            Vec::new()
        };
        for Entry { name, target } in &mut entries {
            let Target::Node(Node { content: Content::Directory(below), .. }) = target else { continue };
            let live_below = match live {
                Some(ino) => self.loader.occupant(ino, name).await?.map(|(ino, _)| ino),
                None => None,
            };
            let theirs_below = listing(as_directory(find(self.overlay, &theirs, name).await?.as_ref()));
            *below = Box::pin(self.directory(live_below, *below, theirs_below, depth + 1)).await?;
        }
        Ok(self.overlay.write(entries)?)
    }

    /// The entries of a directory in the folder that have not changed since its last snapshot.
    async fn published_entries(&self, ino: Ino, theirs: &Directory) -> Result<Vec<Entry>> {
        let published = self.volume.totals().published;
        let is_published = |inode: &Inode| !inode.is_dirty() && inode.changed <= published;
        let is_untouched = is_published(&self.volume.inode(ino)?);
        let mut found = Vec::new();
        let mut cookie = 0;
        loop {
            let page = self.volume.page(ino, cookie)?;
            let Some(last) = page.last() else { break };
            cookie = last.cookie;
            for listed in page {
                let inode = listed.inode;
                // In a directory that changed, a name that only this folder has may have been moved there.
                let is_old = is_untouched || find(self.overlay, theirs, &listed.name).await?.is_some();
                if !is_old || inode.is_local_only() {
                    continue;
                }
                let content = match (&inode.body, &inode.saved) {
                    (Body::Other(content), _) if inode.changed <= published => content.clone(),
                    (_, Some(saved)) if is_published(&inode) => saved.content.clone(),
                    (Body::Directory(_), Some(saved)) if saved.generation <= published => saved.content.clone(),
                    _ => continue,
                };
                let target = match inode.link {
                    Some(link) if ino != Ino::LINKS => Target::Link(link),
                    _ => Target::Node(Node { attributes: portable(&inode.attributes), names: inode.names, content }),
                };
                found.push(Entry { name: listed.name.into(), target });
            }
        }
        found.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(found)
    }
}
