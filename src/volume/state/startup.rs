//! Removes what the last run left behind, and makes the roots that are missing.

use super::inodes::State;
use super::tree::Removal;
use crate::disk::rows::{Table, number_in};
use crate::format::tree::{Account, Attributes};
use crate::volume::entries;
use crate::volume::error::Result;
use crate::volume::inode::{Body, DirectoryBody, Ino, Inode, localised};

impl State {
    pub fn tidy(&mut self) -> Result<()> {
        self.layers.remove_from(self.totals.next_layer)?;
        self.forget_history()?;
        for (key, ()) in self.rows.all(Table::Orphan)? {
            self.destroy(Ino(number_in(&key)))?;
        }
        for ino in [Ino::ROOT, Ino::LINKS, Ino::STAGING, Ino::HISTORY] {
            if !self.rows.has(&ino.key(Table::Inode, &[]))? {
                self.make_root(ino)?;
            }
        }
        self.clear_staging()
    }

    fn forget_history(&mut self) -> Result<()> {
        for table in [Table::Inode, Table::Name, Table::Cookie, Table::Piece] {
            for (key, ()) in self.rows.scan(&table.key(&[]), &Ino::HISTORY.0.to_be_bytes(), usize::MAX)? {
                self.rows.delete(table.key(&[&key]));
            }
        }
        Ok(())
    }

    fn make_root(&mut self, ino: Ino) -> Result<()> {
        let own = Account { number: 0, is_own: true };
        let permissions = if ino.is_history() { 0o555 } else { 0o755 };
        let modified = self.clock.time();
        let attributes = Attributes { permissions, user: own, group: own, modified, ..Attributes::default() };
        let body = Body::Directory(DirectoryBody { is_unloaded: ino.is_history(), ..DirectoryBody::default() });
        let parent = if ino.is_history() { Ino::ROOT } else { ino };
        self.put(ino, &Inode { names: 1, ..Inode::new(localised(&attributes), body, parent) })
    }

    /// Drops what an import left unfinished.
    fn clear_staging(&mut self) -> Result<()> {
        let mut last_cookie = 0;
        loop {
            let batch = entries::after(&self.rows, Ino::STAGING, last_cookie)?;
            if batch.is_empty() {
                return Ok(());
            }
            for (cookie, name, _) in batch {
                self.remove(Ino::STAGING, &name, Removal::NotDirectory)?;
                last_cookie = cookie;
            }
        }
    }
}
