//! Makes an inode of a snapshot's node. Its content stays on the holders.

use super::inodes::State;
use crate::format::tree::{Content, LinkId, Node, Span};
use crate::volume::error::Result;
use crate::volume::inode::{Body, DirectoryBody, FileBody, Ino, Inode, Saved, localised};

impl State {
    /// `links` is the links directory of the tree that the inode is in.
    pub fn put_node(&mut self, ino: Ino, node: &Node, parent: Ino, links: Ino, link: Option<LinkId>) -> Result<()> {
        let body = match &node.content {
            Content::Directory(directory) => Body::Directory(DirectoryBody {
                is_unloaded: directory.page.is_some(),
                subdirectories: directory.subdirectories,
                last_cookie: 0,
            }),
            Content::File { spans, .. } => Body::File(self.put_spans(ino, node.size(), spans)?),
            other => Body::Other(other.clone()),
        };
        let mut inode = Inode::new(localised(&node.attributes), body, parent);
        inode.names = if link.is_some() { node.names.max(1) } else { 1 };
        inode.links = links;
        inode.link = link;
        inode.saved =
            Some(Saved { generation: 0, content: node.content.clone(), modified: node.attributes.modified, rules: 0 });
        self.put(ino, &inode)
    }

    /// A file stays unloaded if some of its spans are in lists that would have to be fetched.
    fn put_spans(&mut self, ino: Ino, size: u64, spans: &[Span]) -> Result<FileBody> {
        let is_unloaded = spans.iter().any(|span| matches!(span, Span::List { .. }));
        let mut file = FileBody { size, is_unloaded, ..FileBody::default() };
        if is_unloaded {
            return Ok(file);
        }
        let mut offset = 0;
        for span in spans {
            if let Span::Data(slice) = span {
                self.put_slices(ino, &mut file, &[(offset, *slice)])?;
            }
            offset += span.length();
        }
        Ok(file)
    }
}
