//! The directory that the volume is mounted on.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::Access;
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::disk::files::{if_found, shown};
use crate::disk::mounts::is_mount_point;
use crate::format::text::printable;

pub(super) const OTHERS_FORBIDDEN: &str = "mount.allow_other needs the line user_allow_other in /etc/fuse.conf";

/// What keeps this user from mounting, and what to do about it.
pub fn obstacle(allow_other: bool) -> Option<&'static str> {
    let is_root = rustix::process::geteuid().is_root();
    let device = File::options().read(true).write(true).open("/dev/fuse");
    if device.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
        Some("/dev/fuse is missing; load the kernel's fuse module, or pass the device into the container")
    } else if !is_root && !has_fusermount() {
        Some("fusermount3 is missing; install the package fuse3")
    } else if device.is_err() {
        Some("this user may not open /dev/fuse; ask for access to it, or run as root")
    } else if allow_other && !is_root && are_others_forbidden() {
        Some(OTHERS_FORBIDDEN)
    } else {
        None
    }
}

fn has_fusermount() -> bool {
    Command::new("fusermount3").arg("-V").stdout(Stdio::null()).stderr(Stdio::null()).status().is_ok()
}

/// Reads the file as fusermount3 does, which skips a last line that has no end.
fn are_others_forbidden() -> bool {
    let allows = |line: &str| line.ends_with('\n') && line.split('#').next().map(str::trim) == Some("user_allow_other");
    match fs::read_to_string("/etc/fuse.conf") {
        Ok(text) => !text.split_inclusive('\n').any(allows),
        // fusermount3 may be able to read what this user cannot.
        Err(error) => error.kind() == io::ErrorKind::NotFound,
    }
}

pub fn detach(path: &Path) -> io::Result<()> {
    if rustix::mount::unmount(path, UnmountFlags::DETACH).is_ok() {
        return Ok(());
    }
    // An ordinary user may unmount only through fusermount3.
    let output = Command::new("fusermount3").args(["-u", "-z", "--"]).arg(path).output()?;
    if output.status.success() { Ok(()) } else { Err(io::Error::other(printable(output.stderr.trim_ascii()))) }
}

/// Clears the mount that a killed daemon left.
pub fn clear_stale(path: &Path) -> Result<()> {
    // `stat` can be answered from the kernel's cache, and `statfs` cannot.
    while matches!(rustix::fs::statfs(path), Err(Errno::NOTCONN | Errno::CONNABORTED)) {
        detach(path).with_context(|| format!("the stale mount on {} cannot be removed", shown(path)))?;
    }
    Ok(())
}

/// Refuses a directory whose files a mount would hide.
pub fn check(path: &Path) -> Result<()> {
    clear_stale(path)?;
    let cannot = || format!("{} cannot be the mount point", shown(path));
    let Some(mut entries) = if_found(fs::read_dir(path)).with_context(cannot)? else { return Ok(()) };
    if is_mount_point(path) && rustix::fs::statfs(path).is_ok_and(|found| found.f_type == libc::FUSE_SUPER_MAGIC) {
        bail!("{}: something is mounted there already. Choose another folder", cannot());
    }
    if let Some(entry) = entries.next().transpose().with_context(cannot)? {
        bail!(
            "{}: it is not empty, and the mount would hide {} and whatever else is in it. Move that away, or choose another folder",
            cannot(),
            printable(entry.file_name().as_encoded_bytes())
        );
    }
    let is_own = fs::metadata(path).with_context(cannot)?.uid() == rustix::process::geteuid().as_raw();
    let is_open = is_own || rustix::process::geteuid().is_root() || rustix::fs::access(path, Access::WRITE_OK).is_ok();
    ensure!(is_open, "{}: it belongs to another user. Have it given to you, or choose another folder", cannot());
    Ok(())
}

/// Returns the directory itself, which the mount is about to cover.
pub(super) fn prepare(path: &Path) -> Result<File> {
    check(path)?;
    let cannot = || format!("{} cannot be made", shown(path));
    fs::create_dir_all(path).with_context(cannot)?;
    let covered = File::open(path).with_context(cannot)?;
    // fusermount3 mounts only where the user can write.
    set_mode(&covered, 0o700);
    Ok(covered)
}

/// While nothing is mounted, a program that saves there gets an error, not a file without a backup.
pub(super) fn make_read_only(covered: &File) {
    set_mode(covered, 0o500);
}

/// A directory of another user keeps its mode, and may still be mounted on.
fn set_mode(covered: &File, mode: u32) {
    if let Err(error) = covered.set_permissions(Permissions::from_mode(mode)) {
        tracing::debug!("the mount point's mode cannot be set to {mode:o}: {error}");
    }
}
