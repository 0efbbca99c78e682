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
    /// It is written while `filesystem` is locked.
    is_closed: AtomicBool,
}

pub fn is_store(path: &Path) -> bool {
    path.join(MARKER).exists()
}

/// Of the nearest directory that exists. None behind a link that leads nowhere.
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
    create_private_directory(root)
        .and_then(|()| write_durably(&root.join(MARKER), &[MARKER_TEXT.as_bytes()], Existing::Replace))
}

impl Site {
    pub fn open(home: &Home, settings: &Settings, db: &Db<Rows>) -> io::Result<Self> {
        let root = settings.store_path.clone().unwrap_or_else(|| home.default_store.clone());
        let seen: Option<Seen> = db.lock().get(&Table::StorePath.key(&[]))?;
        let (mut filesystem, mut objection) = (None, None);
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
            _ => objection = create(&root).err().map(|error| format!("the store cannot be made: {error}")),
        }
        if is_store(&root) {
            filesystem = filesystem_at(&root);
            db.lock().put(
                Table::StorePath.key(&[]),
                &Seen { root: root.as_os_str().as_encoded_bytes().to_vec().into(), filesystem },
            );
        }
        Ok(Self { root, filesystem: Mutex::new(filesystem), objection, is_closed: AtomicBool::new(false) })
    }

    /// From now on the store is not used, and not begun again if it is deleted.
    pub fn close(&self) {
        let _looking = self.filesystem.lock();
        self.is_closed.store(true, Ordering::Relaxed);
    }

    /// Why the store cannot be used now. One that is missing from the very filesystem it was on is begun again.
    pub fn problem(&self) -> Option<String> {
        let (marker, mut filesystem) = (self.root.join(MARKER), self.filesystem.lock());
        if self.is_closed.load(Ordering::Relaxed) {
            return Some("the store is closed".into());
        }
        match fs::read(&marker) {
            Ok(text) if text.is_empty() || text == MARKER_TEXT.as_bytes() => {
                *filesystem = filesystem.or_else(|| filesystem_at(&self.root));
                None
            }
            Ok(_) => Some(format!("the store in {} has a format that this release cannot read", shown(&self.root))),
            Err(_) if filesystem.is_some() && *filesystem == filesystem_at(&self.root) && create(&self.root).is_ok() => {
                tracing::warn!("the store in {} was wiped, and begins again", shown(&self.root));
                None
            }
            Err(_) => Some(self.objection.clone().unwrap_or_else(|| {
                let (root, marker) = (shown(&self.root), shown(&marker));
                format!("the store is missing from {root}. If its disk is not mounted, mount it. If it is lost for good, create the empty file {marker}")
            })),
        }
    }
}
