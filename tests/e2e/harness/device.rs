//! One home, and the daemon on it.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal};
use serde_json::Value;

use super::{BINARY, Background, Outcome, Setting, files_below, sh, text, wait_for};

static DEVICES: AtomicU32 = AtomicU32::new(0);

pub struct Device {
    pub name: String,
    pub home: PathBuf,
    pub mount: PathBuf,
    pub kit: PathBuf,
    pub listen: String,
    pub environment: Vec<(&'static str, String)>,
    /// Another user, with a copy of the binary that it can reach.
    pub user: Option<(u32, PathBuf)>,
    /// The process whose network namespace it lives in.
    pub namespace: Option<u32>,
    binary: PathBuf,
    settings: Vec<Setting>,
    log: PathBuf,
    daemon: Option<Child>,
}

impl Device {
    pub(super) fn new(root: &Path, name: &str, settings: Vec<Setting>) -> Self {
        // Each has its own loopback address and a port below those that the kernel hands out, so a restart finds it free.
        let number = DEVICES.fetch_add(1, Ordering::Relaxed);
        let process = std::process::id();
        let ip = format!("127.{}.{}.{}", 1 + process % 250, number / 250, 1 + number % 250);
        let port = 10_000 + process / 250 % 20_000;
        Self {
            name: name.into(),
            home: root.join(name),
            mount: root.join(format!("{name}-folder")),
            kit: root.join(format!("{name}-kit.txt")),
            listen: format!("/ip4/{ip}/tcp/{port}"),
            environment: Vec::new(),
            user: None,
            namespace: None,
            binary: BINARY.into(),
            settings,
            log: root.join(format!("{name}.log")),
            daemon: None,
        }
    }

    /// From now on its commands, and the next daemon that it starts, are those of the last release.
    pub fn released(mut self) -> Self {
        self.binary = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/released/0.1.0/kithfs");
        assert!(self.binary.exists(), "{} is missing; run scripts/build-released", self.binary.display());
        self
    }

    /// Replaces the binary as a package manager does, so a daemon that runs is left running.
    pub fn upgrade(&mut self) {
        self.binary = BINARY.into();
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let binary = self.user.as_ref().map_or(&self.binary, |(_, binary)| binary).as_path();
        let mut command = match self.namespace {
            Some(process) => {
                let mut nsenter = Command::new("nsenter");
                nsenter.arg(format!("--net=/proc/{process}/ns/net")).arg(binary);
                nsenter
            }
            None => Command::new(binary),
        };
        command
            .arg("--home")
            .arg(&self.home)
            .args(words)
            .envs(self.environment.clone())
            .current_dir("/")
            .stdin(Stdio::null());
        if let Some((user, _)) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn run(&self, words: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(words))
    }

    #[track_caller]
    pub fn ok(&self, words: &[&str]) -> String {
        self.run(words).expect(0).stdout
    }

    #[track_caller]
    pub fn json(&self, words: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[words, &["--json"]].concat())).unwrap()
    }

    pub fn status(&self) -> Value {
        self.json(&["status"])
    }

    /// A number in the status, as in `/traffic/backup_sent`.
    pub fn number(&self, pointer: &str) -> usize {
        self.status().pointer(pointer).and_then(Value::as_u64).unwrap() as usize
    }

    #[track_caller]
    pub fn await_state(&self, state: &str) {
        wait_for(&format!("{} to be {state}", self.name), || self.status()["state"] == state);
    }

    #[track_caller]
    pub fn await_warning(&self, words: &str) {
        wait_for(&format!("the warning {words:?}"), || self.status()["warnings"].to_string().contains(words));
    }

    #[track_caller]
    pub fn await_online(&self, count: usize) {
        wait_for(&format!("{count} to be online"), || self.number("/online") == count);
    }

    #[track_caller]
    pub fn sync(&self) {
        self.ok(&["sync"]);
    }

    /// Every `sync` until then must fail too.
    #[track_caller]
    pub fn await_refusal(&self, words: &str) {
        wait_for(&format!("sync to say {words:?}"), || {
            let Outcome { stdout, stderr, .. } = self.run(&["sync", "--timeout", "2s"]).expect(1);
            (stdout + &stderr).contains(words)
        });
    }

    pub fn snapshots(&self) -> Vec<String> {
        self.json(&["snapshots"]).as_array().unwrap().iter().map(|row| row["id"].as_str().unwrap().into()).collect()
    }

    /// What `peers` says of another device.
    pub fn peer(&self, other: &Self) -> Value {
        let peers = self.json(&["peers"]);
        peers.as_array().unwrap().iter().find(|peer| peer["name"] == *other.name).cloned().unwrap_or_default()
    }

    pub fn set(&self, key: &str, value: &str) {
        self.ok(&["config", "set", key, value]);
    }

    pub fn set_all(&self, settings: &[(&str, &str)]) {
        for (key, value) in settings {
            self.set(key, value);
        }
    }

    pub fn set_and_start(&mut self, key: &str, value: &str) -> &Self {
        self.set(key, value);
        self.start();
        self
    }

    /// It keeps what it holds, and has no room for more.
    pub fn fill_up(&self) {
        self.set("store.offer", &self.number("/stored_bytes").to_string());
    }

    /// Returns what the file holds now.
    pub fn damage_database(&self, name: &str) -> Vec<u8> {
        let path = self.home.join("state").join(name);
        let mut bytes = fs::read(&path).unwrap();
        for byte in bytes.iter_mut().skip(4096 + 9).step_by(512) {
            *byte ^= 0x55;
        }
        fs::write(path, &bytes).unwrap();
        bytes
    }

    pub fn init(&self) {
        self.init_with(&["--mount", text(&self.mount)]);
    }

    pub fn init_without_mount(&self) {
        self.init_with(&["--no-mount"]);
    }

    fn init_with(&self, options: &[&str]) {
        let words =
            ["init", "--name", &self.name, "--listen", &self.listen, "--offer", "20GB", "--kit", text(&self.kit)];
        self.ok(&[&words, options].concat());
        self.configure();
    }

    /// Gives it the settings that every device of its test has.
    pub fn configure(&self) {
        self.set_all(&self.settings);
    }

    /// Sets it up as a holder without a mount, starts it, and joins the inviter's circle.
    pub fn joined(mut self, inviter: &Self) -> Self {
        self.init_without_mount();
        self.start();
        self.ok(&["join", inviter.ok(&["invite"]).trim()]);
        self
    }

    pub fn process(&self) -> Option<u32> {
        self.daemon.as_ref().map(Child::id)
    }

    pub fn recover_command(&self, peer: &str) -> Command {
        self.command(&[
            "recover",
            "--name",
            &self.name,
            "--listen",
            &self.listen,
            "--mount",
            text(&self.mount),
            "--offer",
            "0",
            "--peer",
            peer,
        ])
    }

    pub fn try_recover(&self, kit: &Path, peer: &str) -> Outcome {
        Outcome::of(self.recover_command(peer).arg("--kit").arg(kit))
    }

    pub fn try_replace(&self, lost: &Self, peer: &Self) -> Outcome {
        Outcome::of(self.recover_command(&peer.listen).args(["--kit", text(&lost.kit), "--replaces", &lost.name]))
    }

    pub fn start(&mut self) {
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let mut command = self.command(&["daemon"]);
        // SAFETY: one system call, which allocates nothing.
        unsafe { command.pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?)) };
        self.daemon = Some(command.stderr(log).spawn().unwrap());
        wait_for("the daemon to start", || {
            assert!(self.daemon.as_mut().unwrap().try_wait().unwrap().is_none(), "{} did not start", self.name);
            self.home.join("control.sock").exists() && self.run(&["status"]).code == 0
        });
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(self.daemon.as_ref().unwrap()), signal).unwrap();
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.daemon.take().unwrap().wait().unwrap().success(), "{} did not stop cleanly", self.name);
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// Restarts the daemon with its wall clock shifted, as in `+20y`.
    pub fn shift_clock(&mut self, shift: Option<&str>) {
        let library = sh("/".as_ref(), "ls /usr/lib/*/faketime/libfaketimeMT.so.1").trim().to_owned();
        self.stop();
        if let Some(shift) = shift {
            self.environment.push(("LD_PRELOAD", library));
            self.environment.push(("FAKETIME", shift.into()));
            self.environment.push(("DONT_FAKE_MONOTONIC", "1".into()));
        }
        self.start();
        self.environment.clear();
    }

    pub fn start_if_stopped(&mut self) {
        if self.daemon.is_none() {
            self.start();
        }
    }

    pub fn stop_if_running(&mut self) {
        if self.daemon.is_some() {
            self.stop();
        }
    }

    /// Kills the daemon, which leaves its mount stale.
    pub fn kill(&mut self) {
        if let Some(daemon) = self.daemon.take() {
            drop(Background(daemon));
        }
    }

    /// The machine's disk is lost.
    pub fn destroy(&mut self) {
        self.kill();
        self.detach_mount();
        fs::remove_dir_all(&self.home).unwrap();
    }

    fn detach_mount(&self) {
        // This fails if nothing is mounted, as on a holder or after a clean stop.
        _ = rustix::mount::unmount(&self.mount, UnmountFlags::DETACH);
    }

    pub fn at(&self, path: &str) -> PathBuf {
        self.mount.join(path)
    }

    #[track_caller]
    pub fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(path).parent().unwrap()).unwrap();
        fs::write(self.at(path), bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.at(path)).unwrap()
    }

    /// Lists the fragment files in its store, with the largest first.
    pub fn fragments(&self) -> Vec<PathBuf> {
        let mut files = files_below(&self.home.join("store"));
        // Beside the directories of fragments are the store's marker, and its logs of heads and of the roster.
        files.retain(|path| path.parent().and_then(Path::file_name).is_some_and(|directory| directory.len() == 2));
        files.sort_by_cached_key(|path| std::cmp::Reverse(fs::metadata(path).map_or(0, |found| found.len())));
        files
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        if std::thread::panicking() && self.daemon.is_some() {
            self.signal(Signal::CONT);
            let mut status = Command::new("timeout");
            let status = Outcome::of(status.args(["5", text(&self.binary), "--home", text(&self.home), "status"]));
            eprintln!("--- the status of {}\n{}{}", self.name, status.stdout, status.stderr);
        }
        self.kill();
        self.detach_mount();
        if std::thread::panicking() {
            eprintln!("--- the log of {}\n{}", self.name, self.log());
        } else {
            // A panic would end a release build, but here it ends only one task.
            assert!(!self.log().contains(" panicked at "), "{}", self.log());
        }
    }
}
