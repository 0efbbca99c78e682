//! A folder that was rolled back can descend from a snapshot that is pruned. What it has not changed stands in for it.

use super::overlay::Overlay;
use super::trees::{as_directory, listing};
use crate::backup::Result;
use crate::backup::folder::Folder;
use crate::backup::tree::{check_depth, entries, find};
use crate::format::tree::{Content, Directory, Entry, Node, Target};
use crate::volume::inode::{Body, Ino, Inode, portable};

impl Folder {
    /// Returns a base that can be read wherever it differs from `theirs`.
    pub(super) fn mend(
        &self,
        overlay: &Overlay,
        ino: Option<Ino>,
        [base, theirs]: [Directory; 2],
        depth: usize,
    ) -> Result<Directory> {
        check_depth(depth)?;
        if base == theirs {
            return Ok(base);
        }
        let ino = ino.filter(|&ino| self.volume.inode(ino).is_ok_and(|it| it.is_directory() && !it.is_unloaded()));
        let mut mended = match ino {
            _ if !overlay.is_gone(&base)? => entries(overlay, &base).collect::<std::result::Result<_, _>>()?,
            Some(ino) => self.published_entries(overlay, ino, &theirs)?,
            None => Vec::new(),
        };
        for Entry { name, target } in &mut mended {
            if let Target::Node(Node { content: Content::Directory(below), .. }) = target {
                let live = ino.map(|ino| self.occupant(ino, name)).transpose()?.flatten().map(|(ino, _)| ino);
                let theirs = listing(as_directory(find(overlay, &theirs, name)?.as_ref()));
                *below = self.mend(overlay, live, [*below, theirs], depth + 1)?;
            }
        }
        Ok(overlay.write(mended)?)
    }

    fn published_entries(&self, overlay: &Overlay, ino: Ino, theirs: &Directory) -> Result<Vec<Entry>> {
        let published = self.volume.totals().published;
        let is_published = |inode: &Inode| !inode.is_dirty() && inode.changed <= published;
        let (is_untouched, mut cookie, mut found) = (is_published(&self.volume.inode(ino)?), 0, Vec::new());
        while let Some(page) = Some(self.volume.page(ino, cookie)?).filter(|page| !page.is_empty()) {
            for listed in page {
                let inode = listed.inode;
                cookie = listed.cookie;
                // In a directory that changed, a name that only this folder has may have been moved there.
                let is_old = is_untouched || find(overlay, theirs, &listed.name)?.is_some();
                let content = match (&inode.body, &inode.saved) {
                    _ if !is_old || inode.is_local_only() => continue,
                    (Body::Other(content), _) if inode.changed <= published => content.clone(),
                    (_, Some(saved)) if is_published(&inode) => saved.content.clone(),
                    (Body::Directory(_), Some(saved)) if saved.generation <= published => saved.content.clone(),
                    _ => continue,
                };
                let node = Node { attributes: portable(&inode.attributes), names: inode.names, content };
                let target = inode.link.filter(|_| ino != Ino::LINKS).map_or(Target::Node(node), Target::Link);
                found.push(Entry { name: listed.name.into(), target });
            }
        }
        found.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(found)
    }
}
