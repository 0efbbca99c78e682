//! Where the store is, and whether an empty place means a wiped store or a disk that is not mounted.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::log::Log;
use crate::disk::db::Db;
use crate::disk::files::{Existing, create_private_directory, names_in, path_in, shown, write_durably};
use crate::disk::home::Home;
use crate::disk::rows::{Rows, Table};
use crate::settings::Settings;

const MARKER: &str = "kithfs-store";
const CLOSED: &str = "the store is closed";
const MARKER_TEXT: &str = "kithfs store, format 1\n";

#[derive(Serialize, Deserialize)]
struct Seen {
    root: ByteBuf,
    filesystem: Option<u64>,
}

pub struct Site {
    pub root: PathBuf,
    /// The filesystem that the store was last seen on.
    filesystem: Mutex<Option<u64>>,
    /// Why this directory must not be used, if it was found wanting at the start.
    objection: Option<String>,
    is_closed: AtomicBool,
    /// This is held while a wiped store is begun again, so that closing waits for that. A store that is there is
    /// checked without it.
    may_begin_again: Mutex<bool>,
}

pub fn is_store(path: &Path) -> bool {
    path.join(MARKER).exists()
}

/// The filesystem of the nearest directory that exists. A link that leads nowhere has none.
fn filesystem_at(path: &Path) -> Option<u64> {
    let nearest = path.ancestors().find(|path| fs::symlink_metadata(path).is_ok())?;
    let id = rustix::fs::statvfs(nearest).ok()?.f_fsid;
    if id == 0 { fs::metadata(nearest).ok().map(|found| found.dev()) } else { Some(id) }
}

/// The logs do not count: they are written again from the database.
fn has_fragments(root: &Path) -> io::Result<bool> {
    for owner in Log::owners_in(root)? {
        let directory = root.join(format!("{owner:#}"));
        if names_in(&directory)?.iter().any(|name| directory.join(name).is_dir()) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn create(root: &Path) -> io::Result<()> {
    create_private_directory(root)?;
    write_durably(&root.join(MARKER), &[MARKER_TEXT.as_bytes()], Existing::Replace)
}

impl Site {
    pub fn open(home: &Home, settings: &Settings, db: &Db<Rows>) -> io::Result<Self> {
        let root = settings.store_path.clone().unwrap_or_else(|| home.default_store.clone());
        let seen: Option<Seen> = db.lock().get(&Table::StorePath.key(&[]))?;
        let mut filesystem = None;
        let mut objection = None;
        match seen.as_ref().map(|seen| (path_in(&seen.root), seen.filesystem)) {
            _ if is_store(&root) => {}
            Some((old, seen_on)) if old == root => filesystem = seen_on,
            Some((old, _)) if has_fragments(old)? => {
                objection = Some(format!(
                    "store.path changed, but the fragments are in {}; move them to {}",
                    shown(old),
                    shown(&root)
                ));
            }
            _ => {
                if let Err(error) = create(&root) {
                    objection = Some(format!("the store cannot be made: {error}"));
                }
            }
        }
        if is_store(&root) {
            filesystem = filesystem_at(&root);
            let seen = Seen { root: ByteBuf::from(root.as_os_str().as_encoded_bytes()), filesystem };
            db.lock().put(Table::StorePath.key(&[]), &seen);
        }
        Ok(Self {
            root,
            filesystem: Mutex::new(filesystem),
            objection,
            is_closed: AtomicBool::new(false),
            may_begin_again: Mutex::new(true),
        })
    }

    /// From now on the store is not used, and not begun again if it is deleted.
    pub fn close(&self) {
        *self.may_begin_again.lock() = false;
        self.is_closed.store(true, Ordering::Relaxed);
    }

    /// Why the store cannot be used now. One that is missing from the very filesystem it was on is begun again.
    pub fn problem(&self) -> Option<String> {
        if self.is_closed.load(Ordering::Relaxed) {
            return Some(CLOSED.into());
        }
        match fs::read(self.root.join(MARKER)) {
            Ok(text) => self.problem_with_marker(&text),
            Err(_) => self.problem_without_marker(),
        }
    }

    fn problem_with_marker(&self, text: &[u8]) -> Option<String> {
        if !text.is_empty() && text != MARKER_TEXT.as_bytes() {
            return Some(format!("the store in {} has a format that this release cannot read", shown(&self.root)));
        }
        let mut filesystem = self.filesystem.lock();
        if filesystem.is_none() {
            *filesystem = filesystem_at(&self.root);
        }
        None
    }

    fn problem_without_marker(&self) -> Option<String> {
        let marker = self.root.join(MARKER);
        let may_begin_again = self.may_begin_again.lock();
        if !*may_begin_again {
            return Some(CLOSED.into());
        }
        // Another thread may have begun it again while this one waited.
        if let Ok(text) = fs::read(&marker) {
            return self.problem_with_marker(&text);
        }
        let last_seen_on = *self.filesystem.lock();
        let is_wiped = last_seen_on.is_some() && last_seen_on == filesystem_at(&self.root);
        if is_wiped && create(&self.root).is_ok() {
            tracing::warn!("the store in {} was wiped, and begins again", shown(&self.root));
            return None;
        }
        if let Some(objection) = &self.objection {
            return Some(objection.clone());
        }
        Some(format!(
            "the store is missing from {}. If its disk is not mounted, mount it. If it is lost for good, create the \
             empty file {}",
            shown(&self.root),
            shown(&marker)
        ))
    }
}
