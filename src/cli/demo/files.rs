//! The demo's sample data, and the comparison at its end.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::disk::files::shown;

pub fn write_sample(root: &Path) -> io::Result<()> {
    fs::create_dir_all(root.join("notes"))?;
    fs::create_dir_all(root.join("photos"))?;
    for number in 1..=200 {
        fs::write(root.join(format!("notes/note-{number}.txt")), format!("This is note {number}.\n").repeat(number))?;
    }
    let mut photo = vec![0; 3_000_000];
    for number in 1..=12 {
        rand::fill(&mut photo[..]);
        fs::write(root.join(format!("photos/photo-{number}.jpg")), &photo)?;
    }
    std::os::unix::fs::symlink("photos/photo-7.jpg", root.join("favourite.jpg"))
}

/// Compares names, kinds, modes, times and bytes. Returns the number of files and their size.
pub fn compare(original: &Path, copy: &Path) -> Result<(u64, u64)> {
    let differs = |what: &str| format!("{} came back with other {what}", shown(original));
    let (before, after) = (fs::symlink_metadata(original)?, fs::symlink_metadata(copy).with_context(|| shown(copy))?);
    ensure!(
        (before.mode() & 0o170_777, before.modified()?) == (after.mode() & 0o170_777, after.modified()?),
        differs("attributes")
    );
    if before.is_dir() {
        let names = |path| {
            fs::read_dir(path)?
                .map(|entry| Ok(entry?.file_name()))
                .collect::<io::Result<std::collections::BTreeSet<_>>>()
        };
        let listed = names(original)?;
        ensure!(listed == names(copy)?, differs("entries"));
        let add = |(files, bytes): (u64, u64), name| {
            compare(&original.join(name), &copy.join(name)).map(|more| (files + more.0, bytes + more.1))
        };
        return listed.iter().try_fold((0, 0), add);
    } else if !before.is_file() {
        ensure!(fs::read_link(original).ok() == fs::read_link(copy).ok(), differs("text"));
        return Ok((0, 0));
    }
    let files = [File::open(original)?, File::open(copy)?];
    loop {
        let mut parts = [Vec::new(), Vec::new()];
        files.iter().zip(&mut parts).try_for_each(|(file, part)| file.take(1 << 20).read_to_end(part).map(drop))?;
        ensure!(parts[0] == parts[1], differs("bytes"));
        if parts[0].is_empty() {
            return Ok((1, before.len()));
        }
    }
}
