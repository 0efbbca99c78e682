//! A circle of throwaway devices that leaves no daemon, mount or file behind.

mod device;
mod disk;
mod internet;
mod network;
mod tree;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

pub use device::Device;
pub use disk::Disk;
pub use internet::{Home, Internet, Namespace};
pub use network::{Link, socket_bytes};
use tempfile::TempDir;
pub use tree::{Times, assert_same, describe, files_below, try_files_below};

pub const MIB: usize = 1 << 20;
pub const BINARY: &str = env!("CARGO_BIN_EXE_kithfs");

/// Declare it first, so that it is dropped after the devices and disks in it.
pub struct Scratch {
    directory: TempDir,
    /// Every device that is set up with `init` gets these.
    settings: Vec<Setting>,
    /// The owner of a circle and its siblings get these as well.
    owner_settings: &'static [Setting],
}

/// A key, and the value that `kithfs config set` gives it.
pub type Setting = (&'static str, &'static str);

impl Scratch {
    /// Its devices have the shipped settings, apart from their addresses, paths and offers.
    pub fn new() -> Self {
        Self::with(&[])
    }

    /// Every device gets these settings.
    pub fn with(settings: &[Setting]) -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests mount disks, so they need root; run scripts/test");
        let directory = tempfile::Builder::new().prefix("kithfs-test-").tempdir().unwrap();
        sh(directory.path(), "chmod 755 .");
        Self { directory, settings: settings.to_vec(), owner_settings: &[] }
    }

    /// Turns automatic snapshots and proactive repair off, until the test sets them itself.
    ///
    /// This is for a test that counts snapshots, fragments or bytes, or that needs a change to stay unsaved.
    pub fn only_on_request(mut self) -> Self {
        self.settings.insert(0, ("repair.budget", "0"));
        self.owner_settings = SNAPSHOTS_ON_REQUEST;
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn directory(&self, name: &str) -> PathBuf {
        std::fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    /// The device is not set up yet.
    pub fn device(&self, name: &str) -> Device {
        Device::new(self.directory.path(), name, self.settings.clone())
    }

    /// The device is not set up yet. It runs as an ordinary user, who owns the directory that is returned with it.
    pub fn ordinary(&self, name: &str) -> (Device, PathBuf) {
        let mut device = self.device(name);
        let place = self.directory("theirs");
        sh(&place, &format!("cp {BINARY} kithfs && chown 65534:65534 ."));
        device.home = place.join("home");
        device.kit = place.join("kit");
        device.user = Some((65534, place.join("kithfs")));
        (device, place)
    }

    /// Starts an owner with a mount and these settings, and holders without either.
    pub fn circle(&self, holders: usize, settings: &[(&str, &str)]) -> (Device, Vec<Device>) {
        self.circle_around(self.device("owner"), holders, settings)
    }

    pub fn circle_around(&self, mut owner: Device, holders: usize, settings: &[(&str, &str)]) -> (Device, Vec<Device>) {
        owner.init();
        owner.set_all(self.owner_settings);
        owner.set_all(settings);
        owner.start();
        let holders = (1..=holders).map(|number| self.holder(&format!("holder{number}"), &owner)).collect();
        (owner, holders)
    }

    pub fn holder(&self, name: &str, inviter: &Device) -> Device {
        self.device(name).joined(inviter)
    }

    /// Recovers into a fresh home, from the phrase and one address alone.
    pub fn recover(&self, name: &str, owner: &Device, peer: &Device) -> Device {
        let heir = self.device(name);
        heir.try_recover(&owner.kit, &peer.listen).expect(0);
        heir
    }

    /// Starts another device of the same owner.
    pub fn sibling(&self, name: &str, owner: &Device, peer: &Device) -> Device {
        let sibling = self.recover(name, owner, peer);
        sibling.configure();
        sibling.set_all(self.owner_settings);
        sibling.started()
    }

    /// Restores the newest snapshot on a fresh device, and returns where it is.
    pub fn restored(&self, name: &str, owner: &Device, peer: &Device) -> PathBuf {
        let target = self.path(&format!("{name}-restored"));
        self.recover(name, owner, peer).ok(&["restore", "--to", text(&target)]);
        target
    }
}

pub const SNAPSHOTS_ON_REQUEST: &[(&str, &str)] = &[("snapshot.quiet", "1h"), ("snapshot.max_delay", "1h")];
pub const SHORT_GRACE: &[(&str, &str)] = &[("store.grace", "1s"), ("cluster.heartbeat", "1s")];
pub const FOUR_OF_SIX: &[(&str, &str)] = &[("redundancy.needed", "4"), ("redundancy.total", "6")];

pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output =
            command.output().unwrap_or_else(|error| panic!("{command:?} cannot run: {error}; run scripts/test"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code().unwrap_or(-1), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, code, "stdout: {}\nstderr: {}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(
            self.stdout.contains(words) || self.stderr.contains(words),
            "{words:?} is not in:\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }
}

#[track_caller]
pub fn sh(directory: &Path, script: &str) -> String {
    Outcome::of(Command::new("bash").args(["-euo", "pipefail", "-c", script]).current_dir(directory)).expect(0).stdout
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[track_caller]
pub fn wait_for(what: &str, mut is_met: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_met() {
        assert!(started.elapsed() < Duration::from_secs(180), "gave up waiting for {what}");
        // Asking starts processes, which would take the processor from the daemons.
        std::thread::sleep((started.elapsed() / 4).clamp(Duration::from_millis(20), Duration::from_millis(400)));
    }
}

/// Removes the directory in one step, since a running daemon may fill the directory again while it is being emptied.
pub fn wipe(directory: &Path) {
    let aside = directory.with_extension("wiped");
    std::fs::rename(directory, &aside).unwrap();
    wait_for("the directory to go", || std::fs::remove_dir_all(&aside).is_ok());
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    // BLAKE3 is optimised in the test build, and the generators of `rand` are not.
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// `scripts/soak` sets these to run the same tests for longer.
pub fn scale(variable: &str, quick: u64) -> u64 {
    std::env::var(variable).map_or(quick, |value| value.parse().unwrap())
}

/// Keeps a process from outliving its test.
pub struct Background(pub std::process::Child);

impl Drop for Background {
    fn drop(&mut self) {
        // The process may have ended already, and a failing test must not panic again here.
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub fn stored_bytes(holders: &[Device]) -> usize {
    holders.iter().map(|holder| holder.number("/stored_bytes")).sum()
}

/// Syncs the devices in turn, until they show one tree.
#[track_caller]
pub fn converge(devices: &[&Device]) {
    wait_for("the devices to show one tree", || {
        // Every device syncs in each round, even after one has failed.
        let codes: Vec<_> = devices.iter().map(|device| device.run(&["sync"]).code).collect();
        let is_safe = codes.iter().all(|&code| code == 0);
        let histories: Vec<_> = devices.iter().map(|device| device.snapshots().pop()).collect();
        is_safe
            && histories.iter().all(|newest| *newest == histories[0])
            && devices.iter().all(|device| device.status()["state"] == "safe")
    });
    for device in devices {
        device.sync();
    }
    for device in &devices[1..] {
        assert_same(&devices[0].mount, &device.mount);
    }
}
