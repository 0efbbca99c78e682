//! Paths in the volume, as people give them.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, bail, ensure};

use crate::disk::files::shown;
use crate::disk::home::Home;
use crate::format::tree::is_valid_name;
use crate::repository::tree::VolumePath;
use crate::settings::file::ConfigFile;

/// Takes a path under the mount point, or else one relative to the volume's root.
pub fn in_volume(home: &Home, given: &Path) -> Result<VolumePath> {
    let mut mounts = Vec::new();
    if let Some(mount) = ConfigFile::read(&home.config)?.settings()?.mount_path {
        mounts.push(mount.clone());
        mounts.extend(mount.canonicalize().ok());
    }
    // From a directory outside the folder, `Kith/photos` is the folder's `photos` too.
    let absolute = tidy(&std::env::current_dir().unwrap_or_default().join(given));
    let relative = match mounts.iter().find_map(|mount| absolute.strip_prefix(mount).ok()) {
        Some(inside) => inside.to_owned(),
        None => tidy(given),
    };
    let mut names = Vec::new();
    for component in relative.components() {
        match component {
            Component::Normal(name) => names.push(name.as_bytes().to_vec().into()),
            Component::ParentDir => bail!("{} leads out of the volume", shown(given)),
            _ => {}
        }
    }
    let path = VolumePath(names);
    ensure!(path.0.iter().all(|name| is_valid_name(name)), "{} has a name longer than 255 bytes", shown(given));
    Ok(path)
}

/// Resolves `.` and `..` without looking at the disk: the path may exist only in a snapshot.
pub fn tidy(path: &Path) -> PathBuf {
    let mut tidied = PathBuf::new();
    for component in path.components() {
        match (component, tidied.components().next_back()) {
            (Component::ParentDir, Some(Component::Normal(_))) => {
                tidied.pop();
            }
            (Component::CurDir, _) | (Component::ParentDir, Some(Component::RootDir)) => {}
            _ => tidied.push(component),
        }
    }
    tidied
}
