//! Moving and exchanging names.

use super::entries::Name;
use super::error::{Result, refuse};
use super::inode::{Ino, Saved};
use super::lifecycle::Volume;
use super::state::{Removal, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl Volume {
    /// A rename by the kernel, which moves what it remembers under a name. If that is stale, it would show the old file
    /// under the new name, where no notice finds it. `ESTALE` makes it look the names up and ask again.
    pub fn rename_as_seen(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: Rename) -> Result<()> {
        let mut state = self.state();
        let is_source_stale = state.holds.clear_stale(from);
        let is_target_stale = state.holds.clear_stale(to);
        if is_source_stale || is_target_stale {
            return refuse(libc::ESTALE);
        }
        rename(&mut state, from, to, mode)
    }

    /// A rename that the kernel must be told of.
    pub fn rename_unseen(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: Rename) -> Result<()> {
        let mut state = self.state();
        for (directory, name) in [from, to] {
            if directory != Ino::STAGING
                && let Some(entry) = state.occupant(directory, name)?
            {
                state.holds.mark_stale((directory, name), entry.ino);
            }
        }
        rename(&mut state, from, to, mode)
    }
}

fn rename(state: &mut State, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: Rename) -> Result<()> {
    let (old_directory, old_name) = from;
    let (new_directory, new_name) = to;
    let source = state.existing(old_directory, old_name)?;
    let target = state.occupant(new_directory, new_name)?;
    match (target, mode) {
        (Some(_), Rename::NoReplace) => return refuse(libc::EEXIST),
        (None, Rename::Exchange) => return refuse(libc::ENOENT),
        (Some(target), _) if target.ino == source.ino => return Ok(()),
        _ => {}
    }
    check_outside(state, new_directory, source.ino)?;
    let exchanged = target.filter(|_| mode == Rename::Exchange);
    if let Some(exchanged) = exchanged {
        check_outside(state, old_directory, exchanged.ino)?;
    } else if let Some(replaced) = target {
        prepare_to_replace(state, source.ino, replaced.ino)?;
    }

    state.detach(old_directory, old_name, source)?;
    if let Some(target) = target {
        state.detach(new_directory, new_name, target)?;
        if exchanged.is_some() {
            state.attach(old_directory, old_name, target.ino, Some(source.cookie))?;
        }
        state.drop_if_nameless(target.ino)?;
    }
    // Keeping a place in the listing means that renaming entries while listing them shows each once.
    let cookie = match target {
        Some(target) => Some(target.cookie),
        None if old_directory == new_directory => Some(source.cookie),
        None => None,
    };
    state.attach(new_directory, new_name, source.ino, cookie)?;

    let was_in_snapshots = !source.is_ignored || target.is_some_and(|target| !target.is_ignored);
    if old_directory != new_directory && was_in_snapshots {
        // A tree that moves into an ignored directory is flagged by the next snapshot, which must find it.
        state.touch(old_directory)?;
        state.touch(new_directory)?;
    }
    fetch_if_pinned(state, source)?;
    if let Some(exchanged) = exchanged {
        fetch_if_pinned(state, exchanged)?;
    }
    Ok(())
}

/// Refuses to move a directory into itself.
fn check_outside(state: &State, mut directory: Ino, moved: Ino) -> Result<()> {
    while directory != moved {
        let parent = state.inode(directory)?.parent;
        if parent == directory {
            return Ok(());
        }
        directory = parent;
    }
    refuse(libc::EINVAL)
}

fn prepare_to_replace(state: &mut State, moved_ino: Ino, replaced_ino: Ino) -> Result<()> {
    let mut moved = state.inode(moved_ino)?;
    let removal = if moved.is_directory() { Removal::EmptyDirectory } else { Removal::NotDirectory };
    state.check_removable(replaced_ino, removal)?;
    // A checkpoint shows the replaced file until the new one is uploaded.
    let replaced = state.inode(replaced_ino)?;
    if moved.saved.is_none() && moved.file().is_some() && replaced.file().is_some() {
        moved.saved = replaced.saved.map(|saved| Saved { generation: 0, ..saved });
        state.put(moved_ino, &moved)?;
    }
    Ok(())
}

/// What has moved into a pinned directory must become local.
fn fetch_if_pinned(state: &mut State, moved: Name) -> Result<()> {
    let inode = state.inode(moved.ino)?;
    if (inode.is_directory() || inode.may_lack_content()) && state.is_pinned(moved.ino)? {
        state.totals.pin_requests += 1;
    }
    Ok(())
}
