//! The demo's sample data, and the comparison at its end.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rand::RngExt;

use crate::disk::files::shown;
use crate::runtime::Random;

pub fn write_sample(root: &Path) -> io::Result<()> {
    fs::create_dir_all(root.join("notes"))?;
    fs::create_dir_all(root.join("photos"))?;
    for number in 1..=200 {
        fs::write(root.join(format!("notes/note-{number}.txt")), format!("This is note {number}.\n").repeat(number))?;
    }
    let mut random = Random::system().generator();
    let mut photo = vec![0; 3_000_000];
    for number in 1..=12 {
        random.fill(&mut photo[..]);
        fs::write(root.join(format!("photos/photo-{number}.jpg")), &photo)?;
    }
    std::os::unix::fs::symlink("photos/photo-7.jpg", root.join("favourite.jpg"))
}

/// Compares names, kinds, modes, times and bytes. Returns the number of files and their size.
pub fn compare(original: &Path, copy: &Path) -> Result<(u64, u64)> {
    let differs = |what: &str| format!("{} came back with other {what}", shown(original));
    let before = fs::symlink_metadata(original)?;
    let after = fs::symlink_metadata(copy).with_context(|| shown(copy))?;
    let has_same_mode = before.mode() & 0o170_777 == after.mode() & 0o170_777;
    ensure!(has_same_mode && before.modified()? == after.modified()?, differs("attributes"));
    if before.is_file() {
        ensure!(has_same_bytes(original, copy)?, differs("bytes"));
        return Ok((1, before.len()));
    }
    if !before.is_dir() {
        ensure!(fs::read_link(original).ok() == fs::read_link(copy).ok(), differs("text"));
        return Ok((0, 0));
    }
    let names = names_in(original)?;
    ensure!(names == names_in(copy)?, differs("entries"));
    let mut files = 0;
    let mut bytes = 0;
    for name in &names {
        let (more_files, more_bytes) = compare(&original.join(name), &copy.join(name))?;
        files += more_files;
        bytes += more_bytes;
    }
    Ok((files, bytes))
}

fn names_in(directory: &Path) -> io::Result<BTreeSet<OsString>> {
    fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect()
}

fn has_same_bytes(original: &Path, copy: &Path) -> io::Result<bool> {
    let original = File::open(original)?;
    let copy = File::open(copy)?;
    loop {
        let part = next_part(&original)?;
        if part != next_part(&copy)? {
            return Ok(false);
        }
        if part.is_empty() {
            return Ok(true);
        }
    }
}

fn next_part(file: &File) -> io::Result<Vec<u8>> {
    let mut part = Vec::new();
    file.take(1 << 20).read_to_end(&mut part)?;
    Ok(part)
}
