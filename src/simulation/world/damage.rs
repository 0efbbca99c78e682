//! What a failing disk, or a careless person, does to a machine's files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rand::RngExt;
use rand::rngs::StdRng;

use super::image::entries_below;
use crate::daemon::node::STATE_FILE;
use crate::disk::files::if_found;
use crate::disk::home::Home;
use crate::simulation::scenario::Part;

fn files_below(directory: &Path) -> impl Iterator<Item = PathBuf> {
    entries_below(directory).into_iter().filter(|(_, metadata)| metadata.is_file()).map(|(path, _)| path)
}

/// A fragment's file is in the directory of a shard, which is in that of an owner.
pub fn fragment_files(home: &Home) -> Vec<PathBuf> {
    let depth = home.default_store.components().count() + 3;
    let is_finished = |path: &Path| !path.file_name().unwrap().as_encoded_bytes().starts_with(b".");
    files_below(&home.default_store).filter(|path| path.components().count() == depth && is_finished(path)).collect()
}

fn some_fragments(home: &Home, percent: u32, random: &mut StdRng) -> Vec<PathBuf> {
    fragment_files(home).into_iter().filter(|_| random.random_ratio(percent, 100)).collect()
}

pub fn rot_fragments(home: &Home, percent: u32, random: &mut StdRng) {
    for path in some_fragments(home, percent, random) {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let offset = random.random_range(0..file.metadata().unwrap().len().max(1));
        let mut byte = [0];
        file.read_at(&mut byte, offset).unwrap();
        file.write_all_at(&[byte[0] ^ random.random_range(1..=u8::MAX)], offset).unwrap();
    }
}

pub fn delete_fragments(home: &Home, percent: u32, random: &mut StdRng) {
    for path in some_fragments(home, percent, random) {
        fs::remove_file(path).unwrap();
    }
}

pub fn wipe_store(home: &Home) {
    if_found(fs::remove_dir_all(&home.default_store)).unwrap();
}

pub fn lose(home: &Home, part: Part, random: &mut StdRng) {
    let files: Vec<_> = match part {
        Part::DeviceDatabase => return lose_database(&home.state.join(STATE_FILE), random),
        Part::FolderDatabase => return lose_database(&home.state.join(crate::volume::DATABASE), random),
        Part::Content => files_below(&home.state.join("content")).collect(),
        Part::Cache => files_below(&home.cache).collect(),
        Part::HeadLogs => files_below(&home.default_store).filter(|path| path.ends_with("heads")).collect(),
    };
    for path in files {
        fs::remove_file(path).unwrap();
    }
}

fn lose_database(path: &Path, random: &mut StdRng) {
    if random.random() {
        if_found(fs::remove_file(path)).unwrap();
    } else if path.exists() {
        fs::write(path, [0; 8192]).unwrap();
    }
}
