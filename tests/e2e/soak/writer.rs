//! An owner at work, with a model of what each of its safe snapshots must hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::process::Stdio;

use rand::RngExt;
use rand::rngs::StdRng;

use crate::harness::*;

/// Each file's name, and the seed of its content. There are few seeds, so what was pruned is often written again.
type Model = BTreeMap<String, u64>;

fn content(seed: u64) -> Vec<u8> {
    noise(seed, 1 + (seed * seed * 400) as usize)
}

#[track_caller]
fn assert_holds(directory: &Path, model: &Model, what: &str) {
    assert_eq!(files_below(directory).len(), model.len(), "{what} has other files");
    for (name, &seed) in model {
        assert!(fs::read(directory.join(name)).unwrap() == content(seed), "{name} is wrong in {what}");
    }
}

#[derive(Default)]
pub struct Writer {
    model: Model,
    /// Oldest first.
    pub safe: Vec<(String, Model)>,
    /// With whether it is a `sync`.
    command: Option<(Background, bool)>,
}

impl Writer {
    /// Notes the outcome of the last command. Returns whether it has ended.
    pub fn is_idle(&mut self, device: &Device) -> bool {
        let Some((running, is_sync)) = &mut self.command else { return true };
        let Some(status) = running.0.try_wait().unwrap() else { return false };
        if *is_sync && status.success() {
            self.note_safe(device);
        }
        self.command = None;
        true
    }

    fn note_safe(&mut self, device: &Device) {
        let newest = device.snapshots().pop().filter(|id| self.safe.last().is_none_or(|(last, _)| last != id));
        if let Some(id) = newest {
            self.safe.push((id, self.model.clone()));
        }
    }

    fn begin(&mut self, device: &Device, words: &[&str]) {
        let child = device.command(words).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        self.command = Some((Background(child), words[0] == "sync"));
    }

    /// Returns what it began.
    pub fn work(&mut self, device: &Device, rng: &mut StdRng) -> &'static str {
        match rng.random_range(0..10) {
            0 if self.safe.len() > 2 => {
                let (id, _) = self.safe.remove(rng.random_range(0..self.safe.len() - 1));
                self.begin(device, &["forget", &id]);
                "forgets a snapshot"
            }
            1 => {
                self.begin(device, &["prune"]);
                "prunes"
            }
            _ => {
                for _ in 0..rng.random_range(1..4) {
                    let name = format!("{}/{}", rng.random_range(0..3), rng.random_range(0..4));
                    let seed = rng.random_range(0..60);
                    if seed % 4 == 0 && self.model.remove(&name).is_some() {
                        fs::remove_file(device.at(&name)).unwrap();
                    } else {
                        device.write(&name, content(seed));
                        self.model.insert(name, seed);
                    }
                }
                File::open(&device.mount).unwrap().sync_all().unwrap();
                self.begin(device, &["sync", "--timeout", "20s"]);
                "writes, and syncs"
            }
        }
    }

    /// Returns whether all of it is safe, and proven.
    pub fn settle(&mut self, device: &Device) -> bool {
        let is_safe = self.is_idle(device) && device.run(&["sync"]).code == 0;
        if !is_safe {
            return false;
        }
        self.note_safe(device);
        let verified = device.run(&["verify"]);
        assert!(
            !verified.stdout.contains("incomplete:") || verified.stdout.contains("no answer"),
            "{}",
            verified.stdout
        );
        verified.code == 0
    }

    pub fn assert_shown_by(&self, device: &Device) {
        assert_holds(&device.mount, &self.model, &format!("the folder of {}", device.name));
    }

    pub fn assert_restored_by(&self, heir: &Device, target: &Path) {
        assert!(!self.safe.is_empty());
        for (id, model) in &self.safe {
            heir.ok(&["restore", "--snapshot", id, "--to", text(target)]);
            assert_holds(target, model, &format!("snapshot {id}"));
            fs::remove_dir_all(target).unwrap();
        }
    }
}
