//! A device with its home, which a test can stop, start and ask what a command would ask.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::LocalBoxFuture;
use futures::stream::LocalBoxStream;
use tempfile::TempDir;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::cluster::membership::{Approach, Recovery};
use crate::control::answers::Synced;
use crate::control::status::Status;
use crate::control::{Handle, Parts, requests};
use crate::daemon::device::{Device, Frontends};
use crate::daemon::node::{Node, STATE_FILE};
use crate::disk::files::{create_private_directory, if_found};
use crate::disk::home::Home;
use crate::format::ids::ChunkId;
use crate::format::index::Snapshot;
use crate::format::keys::{Keys, OwnerKeys};
use crate::format::phrase::Phrase;
use crate::net::Role;
use crate::net::address::PeerAddress;
use crate::net::memory::Switchboard;
use crate::net::transport::StartTransport;
use crate::repository::read::ChunkReader;
use crate::repository::tree::{ChunkSource, Kind, Read, VolumePath};
use crate::restore::{ChunkStream, Listener, Overwrite, Restore, Setback, restore};
use crate::runtime::{Clock, Progress, Runtime};
use crate::settings::Settings;
use crate::settings::file::ConfigFile;
use crate::simulation::world::damage;
pub use crate::simulation::world::files::volume_path as path;
use crate::simulation::world::files::{file_at, place_of, read, save};
use crate::volume::attributes::{Change, SetIdBits};
use crate::volume::inode::Ino;

/// The shipped settings, but for the desktop, and for timers that would make a test play through weeks.
const SETTINGS: &str = r#"
mount.path = "none"
notify.desktop = false
store.offer = "1GB"
store.grace = "2m"
cluster.heartbeat = "20s"
repair.interval = "1m"
repair.typical_downtime = "20s"
"#;
const PATIENCE: Duration = Duration::from_secs(3600);

pub type Files = BTreeMap<String, Vec<u8>>;

/// What the machines of one test share.
pub struct Lan {
    switchboard: Switchboard,
    clock: Clock,
}

pub struct Machine {
    pub keys: Arc<Keys>,
    owner: u8,
    home: Home,
    switchboard: Switchboard,
    clock: Clock,
    running: Option<(Device, Arc<Parts>)>,
    _directory: TempDir,
}

pub fn files<const N: usize>(pairs: [(&str, &[u8]); N]) -> Files {
    pairs.into_iter().map(|(name, bytes)| (name.to_owned(), bytes.to_vec())).collect()
}

/// Fails once an hour of virtual time has passed.
pub async fn until(what: &str, mut is_met: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_met().await {
        assert!(Instant::now() < deadline, "it never came to pass that {what}");
        sleep(Duration::from_secs(5)).await;
    }
}

impl Lan {
    pub fn new() -> Self {
        Self { switchboard: Switchboard::default(), clock: Clock::simulated() }
    }

    /// A machine that is set up and switched off.
    pub fn machine(&self, owner: u8, name: &str, more_settings: &str) -> Machine {
        // What is tested does not outlive the process, and syncing to a real disk would take most of the time.
        let directory = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let home = Home::new(Some(directory.path())).unwrap();
        create_private_directory(&home.state).unwrap();
        fs::create_dir_all(home.config.parent().unwrap()).unwrap();
        fs::write(&home.config, format!("{SETTINGS}{more_settings}")).unwrap();
        Machine {
            keys: Keys::repeatable_sample(owner, name),
            owner,
            home,
            switchboard: self.switchboard.clone(),
            clock: self.clock,
            running: None,
            _directory: directory,
        }
    }

    /// An owner called laptop, and its friends, all online.
    pub async fn circle(&self, friends: u8, owners_settings: &str) -> (Machine, Vec<Machine>) {
        let mut laptop = self.machine(0, "laptop", owners_settings);
        laptop.start().await;
        let mut holders = Vec::new();
        for number in 1..=friends {
            let mut holder = self.machine(number, &format!("friend{number}"), "");
            holder.start().await;
            let token = laptop.ask(requests::Invite { lifetime: PATIENCE }).await;
            holder.ask(requests::Join { token }).await;
            holders.push(holder);
        }
        let everyone = usize::from(friends) + 1;
        until("all are online", async || laptop.status().await.online == everyone).await;
        (laptop, holders)
    }
}

impl Machine {
    fn runtime(&self) -> Runtime {
        Runtime { clock: self.clock, ..Runtime::simulated(self.keys.device.0[0].into()) }
    }

    fn settings(&self) -> Settings {
        ConfigFile::read(&self.home.config).unwrap().settings().unwrap()
    }

    fn transport(&self) -> impl StartTransport {
        |keys: &Keys, _: &Settings, wiring| Ok(self.switchboard.start(keys.device, wiring))
    }

    pub async fn start(&mut self) {
        let runtime = self.runtime();
        let device =
            Device::open(&self.home, self.keys.clone(), self.settings(), &runtime, self.transport()).await.unwrap();
        let parts = device.start(Frontends::default()).unwrap();
        self.running = Some((device, parts));
    }

    pub async fn stop(&mut self) {
        let (device, parts) = self.running.take().unwrap();
        device.stop().await.unwrap();
        parts.base.runtime.tasks.stop();
        drop((device, parts));
        await_stopped_tasks().await;
    }

    /// Adds lines to the settings of a running machine, as `kithfs config set` does.
    pub async fn configure(&self, more_settings: &str) {
        let settings = fs::read_to_string(&self.home.config).unwrap();
        fs::write(&self.home.config, format!("{settings}{more_settings}")).unwrap();
        self.ask(requests::Reload {}).await;
    }

    /// Does what `kithfs recover` does, through one member.
    pub async fn recover(&self, through: &Machine, replaces: Option<&str>) -> Recovery {
        let addresses = through.status().await.addresses;
        let peers: Vec<_> = addresses.iter().map(|address| PeerAddress::parse(address).unwrap()).collect();
        let runtime = self.runtime();
        let node =
            Node::start(&self.home, self.keys.clone(), self.settings(), Role::Command, &runtime, self.transport())
                .unwrap();
        let owner = OwnerKeys::new(&Phrase::from_entropy(&[self.owner; 32]));
        let approach = Approach { peers: &peers, replaces, has_store: false, is_forced: false };
        let recovery = node.cluster.membership.recoverer.recover(&owner, &approach).await.unwrap();
        node.base.database.commit().await.unwrap();
        runtime.tasks.stop();
        drop(node);
        await_stopped_tasks().await;
        recovery
    }

    pub fn device(&self) -> &Device {
        &self.running.as_ref().expect("the machine is switched off").0
    }

    pub fn parts(&self) -> &Arc<Parts> {
        &self.running.as_ref().expect("the machine is switched off").1
    }

    pub async fn try_ask<R: Handle>(&self, request: R) -> anyhow::Result<R::Answer> {
        // Work whose progress nobody follows takes its command for gone.
        let (meter, _progress) = watch::channel(Progress::default());
        request.handle(self.parts(), meter).await
    }

    pub async fn ask<R: Handle>(&self, request: R) -> R::Answer {
        self.try_ask(request).await.unwrap()
    }

    pub async fn status(&self) -> Status {
        self.ask(requests::Status {}).await
    }

    pub async fn sync(&self) -> Synced {
        let (synced, _) = self.ask(requests::Sync { limit: Duration::from_secs(600) }).await;
        synced
    }

    pub async fn back_up(&self) {
        assert_eq!(self.sync().await, Synced::Safe);
    }

    /// Writes a file at the top of the folder, or in a directory that it makes there.
    pub async fn write(&self, name: &str, bytes: &[u8]) {
        let folder = &self.device().folder;
        let place = place_of(folder, name).await.unwrap();
        let Some((ino, _)) = file_at(&folder.volume, &place).unwrap() else {
            return save(&folder.volume, &place, bytes).unwrap();
        };
        let loader = &folder.loader;
        loader.with(|volume| volume.change(ino, Change { size: Some(0), ..Change::default() })).await.unwrap();
        loader.with(|volume| volume.write_at(ino, 0, bytes, SetIdBits::Keep)).await.unwrap();
    }

    pub async fn delete(&self, name: &str) {
        let loader = &self.device().folder.loader;
        loader.with(|volume| volume.unlink(Ino::ROOT, name.as_bytes())).await.unwrap();
    }

    pub async fn remove_directory(&self, name: &str) -> crate::folder::Result<()> {
        self.device().folder.loader.with(|volume| volume.remove_directory(Ino::ROOT, name.as_bytes())).await
    }

    /// Reads a file as the mount does, fetching what the volume lacks.
    pub async fn read(&self, name: &str) -> crate::folder::Result<Vec<u8>> {
        let folder = &self.device().folder;
        read(folder, folder.loader.find(&path(name)).await?).await
    }

    /// Restores a snapshot from the holders, and returns its files.
    pub async fn restore(&self, snapshot: &Snapshot) -> Files {
        let target = TempDir::new().unwrap();
        let Parts { base, repository, .. } = &**self.parts();
        let chunks = FromHolders(repository.reader.clone());
        let own = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let job = Restore { chunks: &chunks, keys: &self.keys, snapshot, overwrite: Overwrite::Never, own };
        restore(&job, &snapshot.root, &path(""), target.path(), &base.runtime.tasks, &mut Intolerant).await.unwrap();
        let found = files_below(target.path()).into_iter();
        found
            .map(|file| (file.strip_prefix(target.path()).unwrap().display().to_string(), fs::read(&file).unwrap()))
            .collect()
    }

    pub async fn restore_newest(&self) -> Files {
        let (_, snapshot) = self.ask(requests::Newest {}).await.snapshot.unwrap();
        self.restore(&snapshot).await
    }

    /// The files in which this machine's store keeps an owner's fragments and heads.
    pub fn files_kept_for(&self, owner: &Machine) -> Vec<PathBuf> {
        let directory = self.home.default_store.join(format!("{:#}", owner.keys.owner));
        if directory.exists() { files_below(&directory) } else { Vec::new() }
    }

    pub fn fragment_files(&self) -> Vec<PathBuf> {
        damage::fragment_files(&self.home)
    }

    /// Deletes files of the store, and restarts so that their loss is known.
    pub async fn lose_fragments(&mut self, files: &[PathBuf]) {
        self.stop().await;
        files.iter().for_each(|file| fs::remove_file(file).unwrap());
        self.start().await;
    }

    /// Deletes the device's database, its cache and its store, while the machine is off.
    pub fn lose_all_but_the_folder(&self) {
        self.lose(STATE_FILE);
        if_found(fs::remove_dir_all(&self.home.cache)).unwrap();
        damage::wipe_store(&self.home);
    }

    pub fn bytes_held_for(&self, owner: &Machine) -> u64 {
        self.parts().base.store.stored_bytes(Some(owner.keys.owner))
    }

    /// A copy of all that this machine knows of heads, for `put_back`.
    pub async fn copy_heads(&mut self) -> Vec<(PathBuf, Vec<u8>)> {
        self.stop().await;
        let mut paths = files_below(&self.home.default_store);
        paths.retain(|path| path.ends_with("heads"));
        paths.push(self.home.state.join(STATE_FILE));
        let copy = paths.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect();
        self.start().await;
        copy
    }

    pub async fn put_back(&mut self, copy: &[(PathBuf, Vec<u8>)]) {
        self.stop().await;
        copy.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        self.start().await;
    }

    /// Both machines must be off.
    pub fn take_store_of(&self, other: &Machine) {
        fs::rename(&other.home.default_store, &self.home.default_store).unwrap();
    }

    /// Deletes a database, or any other file of the state, while the machine is off.
    pub fn lose(&self, file: &str) {
        fs::remove_file(self.home.state.join(file)).unwrap();
    }
}

/// Virtual time moves only once no task can run, so by then the stopped ones have let go of the databases.
async fn await_stopped_tasks() {
    sleep(Duration::from_secs(1)).await;
}

fn files_below(directory: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files_below(&path));
        } else {
            found.push(path);
        }
    }
    found
}

struct FromHolders(Arc<ChunkReader>);

impl ChunkSource for FromHolders {
    fn chunk(&self, id: ChunkId, kind: Kind) -> LocalBoxFuture<'_, Read> {
        self.0.chunk(id, kind)
    }
}

impl ChunkStream for FromHolders {
    fn stream(&self, ids: Vec<ChunkId>) -> LocalBoxStream<'_, io::Result<Read>> {
        self.0.stream(ids, Kind::Bulk).map(Ok).boxed_local()
    }
}

/// Fails the test at the first setback of a restore.
struct Intolerant;

impl Listener for Intolerant {
    fn advance(&mut self, _: u64) {}

    fn setback(&mut self, kind: Setback, path: &VolumePath, cause: &dyn Display) {
        panic!("{path}: {kind:?}: {cause}");
    }

    fn restored(&mut self, _: u64) {}

    fn kept(&mut self, _: u64) {}
}
