//! A small disk in a file: it can fill up, and it can lose power.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use super::{Scratch, sh, text, wait_for};

const SHUTDOWN: libc::Ioctl = 0x8004_587d;
/// Drops the journal and the data that are not on the disk yet.
const WITHOUT_FLUSHING: u32 = 2;

pub struct Disk {
    pub path: PathBuf,
    image: PathBuf,
}

impl Disk {
    pub fn new(scratch: &Scratch, name: &str, mebibytes: u64) -> Self {
        let disk = Self::formatted(scratch, name, mebibytes, "mkfs.ext4 -q -m 0 -b 4096");
        disk.mount();
        disk
    }

    /// This disk is formatted as a memory stick is, so it ignores case and has no modes.
    pub fn exfat(scratch: &Scratch, name: &str, mebibytes: u64) -> Self {
        let disk = Self::formatted(scratch, name, mebibytes, "mkfs.exfat");
        sh("/".as_ref(), &format!("mount -t exfat-fuse -o loop {} {}", text(&disk.image), text(&disk.path)));
        disk
    }

    fn formatted(scratch: &Scratch, name: &str, mebibytes: u64, mkfs: &str) -> Self {
        let disk =
            Self { path: scratch.directory(name), image: scratch.path(&format!("{}.img", name.replace('/', "-"))) };
        sh(&disk.path, &format!("truncate -s {mebibytes}M {0} && {mkfs} {0}", text(&disk.image)));
        disk
    }

    pub fn mount(&self) {
        sh("/".as_ref(), &format!("mount -o loop {} {}", text(&self.image), text(&self.path)));
    }

    pub fn unmount(&self) {
        // A process that another test is just starting can hold an inherited descriptor for a moment.
        wait_for("the disk to unmount", || Command::new("umount").arg(&self.path).output().unwrap().status.success());
        // So can a mount namespace that another test has made, and mounting again would get the same filesystem.
        wait_for("the disk to be released", || {
            sh("/".as_ref(), &format!("losetup -j {}", text(&self.image))).is_empty()
        });
    }

    pub fn cut_power(&self) {
        let root = File::open(&self.path).unwrap();
        // SAFETY: the call reads one 32-bit value.
        assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), SHUTDOWN, &WITHOUT_FLUSHING) }, 0);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // This fails if the test has left the disk unmounted.
        _ = rustix::mount::unmount(&self.path, rustix::mount::UnmountFlags::DETACH);
    }
}
