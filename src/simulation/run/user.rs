//! Carries out a user's commands on a device, and notes each version that they make or supersede.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::cluster::membership::IfNeeded;
use crate::control::answers::Synced;
use crate::control::{Handle, Parts, requests};
use crate::folder::Folder;
use crate::folder::deleting::Mode;
use crate::folder::sources::Repeat;
use crate::folder::sources::import::Import;
use crate::repository::check::Depth;
use crate::runtime::Progress;
use crate::settings::Key;
use crate::settings::file::ConfigFile;
use crate::simulation::scenario::{Command, SCRATCH};
use crate::simulation::truth::catalog::phrase_of;
use crate::simulation::truth::versions::{Origin, Size, Versions};
use crate::simulation::world::files::{self, volume_path};
use crate::volume::attributes::SetIdBits;

const SYNC_LIMIT: Duration = Duration::from_secs(600);

/// What a command tells the checks.
pub enum Outcome {
    Done,
    Fsynced(Size),
    Synced { began: Instant },
    KeepsImport,
    WrongBytes(String),
}

pub async fn ask<R: Handle>(parts: &Arc<Parts>, request: R) -> Result<R::Answer> {
    // Work whose progress nobody follows takes its command for gone.
    let (meter, _progress) = watch::channel(Progress::default());
    request.handle(parts, meter).await
}

pub struct User {
    pub owner: u8,
    pub parts: Arc<Parts>,
    pub folder: Folder,
    pub outside: PathBuf,
    pub versions: Arc<Mutex<Versions>>,
}

impl User {
    /// A command that names another machine must have the name of its device.
    pub async fn run(&self, command: &Command) -> Result<Outcome> {
        let parts = &self.parts;
        match command {
            Command::Save { path, bytes, fsync } => return self.save(path, *bytes, *fsync).await,
            Command::SaveAgain { path } => self.save_again(path).await?,
            Command::Append { path, bytes } => self.append(path, *bytes).await?,
            Command::Move { path, to } => self.rename(path, to).await?,
            Command::Delete { path } => self.delete(path).await?,
            Command::Read { path } => return self.read(path).await,
            Command::Ignore => self.ignore().await?,
            Command::SaveInSource { name, bytes } => self.save_in_source(name, *bytes),
            Command::KeepImport => return self.keep_import().await,
            Command::ImportCard { bytes } => self.import_card(*bytes).await?,
            Command::Sync => return self.sync().await,
            Command::Evict { path } => drop(ask(parts, requests::Evict { path: volume_path(path) }).await?),
            Command::Pin { path } => drop(ask(parts, requests::Pin { path: volume_path(path) }).await?),
            Command::ForgetOld => self.forget_old().await?,
            Command::Prune => drop(ask(parts, requests::Prune { mode: Mode::Apply }).await?),
            Command::Verify => drop(ask(parts, requests::Verify { depth: Depth::Sample }).await?),
            Command::Pause { minutes } => ask(parts, requests::Pause { length: Duration::from_mins(*minutes) }).await?,
            Command::Set { key, value } => self.set(key, value).await?,
            Command::Leave => self.leave().await?,
            Command::Remove { target } => {
                ask(parts, requests::Remove { name: target.clone(), if_needed: IfNeeded::Refuse }).await?;
            }
            Command::Revoke { target } => self.revoke(target).await?,
        }
        Ok(Outcome::Done)
    }

    async fn place_of<'a>(&self, path: &'a str) -> Result<files::Place<'a>> {
        ensure!(!self.folder.checkout.would_look_empty()?, "the folder is not mounted");
        Ok(files::place_of(&self.folder, path).await?)
    }

    fn size_at(&self, place: &files::Place) -> Result<Option<Size>> {
        Ok(files::file_at(&self.folder.volume, place)?.map(|(_, size)| size))
    }

    async fn save(&self, path: &str, new_bytes: usize, fsync: bool) -> Result<Outcome> {
        let place = self.place_of(path).await?;
        let replaced = self.size_at(&place)?;
        let bytes = self.versions.lock().add(self.owner, path, Origin::Folder, None, new_bytes);
        files::save(&self.folder.volume, &place, &bytes)?;
        self.versions.lock().supersede(replaced);
        if !fsync {
            return Ok(Outcome::Done);
        }
        let volume = self.folder.volume.clone();
        self.parts.base.runtime.tasks.blocking(move || volume.commit()).await?;
        Ok(Outcome::Fsynced(bytes.len()))
    }

    /// The version stays superseded, since a sibling may yet delete it under its old name.
    async fn save_again(&self, path: &str) -> Result<()> {
        let place = self.place_of(path).await?;
        let replaced = self.size_at(&place)?;
        let mut versions = self.versions.lock();
        let deleted = versions.all.values().filter(|version| version.owner == self.owner && version.is_superseded);
        let deleted: Vec<_> = deleted.collect();
        ensure!(!deleted.is_empty(), "nothing was deleted yet");
        let chosen = deleted[self.parts.base.runtime.random.value::<u32>() as usize % deleted.len()];
        files::save(&self.folder.volume, &place, &chosen.bytes)?;
        versions.supersede(replaced);
        Ok(())
    }

    async fn append(&self, path: &str, new_bytes: usize) -> Result<()> {
        let place = self.place_of(path).await?;
        let (ino, _) = files::file_at(&self.folder.volume, &place)?.context("there is no such file")?;
        self.folder.loader.load_if_needed(ino).await?;
        let (ino, size) = files::file_at(&self.folder.volume, &place)?.context("there is no such file")?;
        let bytes = self.versions.lock().add(self.owner, path, Origin::Folder, Some(size), new_bytes);
        self.folder.volume.write_at(ino, size as u64, &bytes[size..], SetIdBits::Keep)?;
        self.versions.lock().supersede(Some(size));
        Ok(())
    }

    async fn rename(&self, path: &str, to: &str) -> Result<()> {
        let from = self.place_of(path).await?;
        let to = self.place_of(to).await?;
        let replaced = self.size_at(&to)?;
        files::rename(&self.folder.volume, &from, &to)?;
        self.versions.lock().supersede(replaced);
        Ok(())
    }

    async fn delete(&self, path: &str) -> Result<()> {
        let place = self.place_of(path).await?;
        let deleted = self.size_at(&place)?;
        if deleted.is_none() {
            self.folder.loader.with(|volume| volume.remove_directory(place.directory, place.name)).await?;
            // Nobody knows any more what was in it.
            let mut versions = self.versions.lock();
            versions
                .all
                .values_mut()
                .filter(|version| version.owner == self.owner)
                .for_each(|version| version.is_superseded = true);
            return Ok(());
        }
        self.folder.volume.unlink(place.directory, place.name)?;
        self.versions.lock().supersede(deleted);
        Ok(())
    }

    async fn read(&self, path: &str) -> Result<Outcome> {
        let ino = self.folder.loader.find(&volume_path(path)).await?;
        let bytes = files::read(&self.folder, ino).await?;
        let is_right = self.versions.lock().all.get(&bytes.len()).is_some_and(|version| version.bytes == bytes);
        Ok(if is_right { Outcome::Done } else { Outcome::WrongBytes(path.into()) })
    }

    async fn ignore(&self) -> Result<()> {
        let place = self.place_of(".kithignore").await?;
        self.versions.lock().ignoring.insert(self.owner);
        Ok(files::save(&self.folder.volume, &place, format!("{SCRATCH}/\n").as_bytes())?)
    }

    /// The kernel would give the file and its directory the real time, which differs from run to run.
    fn write_outside(&self, path: &Path, bytes: &[u8]) {
        let directory = path.parent().unwrap();
        fs::create_dir_all(directory).unwrap();
        let temporary = self.outside.join("saving");
        fs::write(&temporary, bytes).unwrap();
        fs::rename(temporary, path).unwrap();
        for written in [path, directory] {
            File::open(written).unwrap().set_modified(self.parts.base.runtime.clock.now()).unwrap();
        }
    }

    fn source_destination(&self) -> String {
        format!("source-of-{}", self.parts.base.keys.name)
    }

    fn save_in_source(&self, name: &str, new_bytes: usize) {
        let device = self.parts.base.keys.device;
        let path = format!("{}/{name}", self.source_destination());
        let mut versions = self.versions.lock();
        let replaced = versions.in_source(device).find(|(_, version, _)| version.path == path).map(|(size, ..)| size);
        versions.supersede(replaced);
        let bytes = versions.add(self.owner, &path, Origin::Source(device, Instant::now()), None, new_bytes);
        self.write_outside(&self.outside.join("source").join(name), &bytes);
    }

    async fn import(&self, source: &Path, destination: &str, repeat: Repeat) -> Result<()> {
        let import = Import {
            source: source.as_os_str().as_bytes().to_vec().into(),
            destination: volume_path(destination),
            deletes: false,
            excludes: Vec::new(),
        };
        let imported = ask(&self.parts, requests::Import { import, repeat }).await?;
        ensure!(imported.problem_count == 0, "{}", imported.problems.join("; "));
        Ok(())
    }

    async fn keep_import(&self) -> Result<Outcome> {
        for name in ["first", "second", "third"] {
            self.save_in_source(name, 3000);
        }
        self.import(&self.outside.join("source"), &self.source_destination(), Repeat::Kept).await?;
        Ok(Outcome::KeepsImport)
    }

    async fn import_card(&self, new_bytes: usize) -> Result<()> {
        let bytes = self.versions.lock().add(self.owner, "cards/photo", Origin::Card, None, new_bytes);
        let card = self.outside.join(format!("card{}", bytes.len()));
        self.write_outside(&card.join("photo"), &bytes);
        self.import(&card, "cards", Repeat::Once).await?;
        Ok(fs::remove_dir_all(card)?)
    }

    async fn sync(&self) -> Result<Outcome> {
        let began = Instant::now();
        match ask(&self.parts, requests::Sync { limit: SYNC_LIMIT }).await? {
            (Synced::Safe, _) => Ok(Outcome::Synced { began }),
            (Synced::Degraded, _) => bail!("the backup is degraded"),
            (Synced::NotBackedUp(reason), _) => bail!(reason),
        }
    }

    async fn forget_old(&self) -> Result<()> {
        let listed = ask(&self.parts, requests::History {}).await?.snapshots;
        let current = self.parts.repository.snapshots.current()?;
        let ids = listed.into_iter().map(|(id, _)| id).filter(|id| !current.contains(id)).collect();
        ask(&self.parts, requests::Forget { ids, mode: Mode::Apply }).await.map(drop)
    }

    async fn set(&self, key: &str, value: &str) -> Result<()> {
        let mut config = ConfigFile::read(&self.parts.home.config)?;
        config.set(Key::named(key).map_err(anyhow::Error::msg)?, value)?;
        config.save()?;
        ask(&self.parts, requests::Reload {}).await
    }

    async fn leave(&self) -> Result<()> {
        ensure!(!ask(&self.parts, requests::LacksContent {}).await?, "some content is only on holders");
        self.set("store.offer", "0").await?;
        ask(&self.parts, requests::Leave { if_needed: IfNeeded::Refuse }).await.map(drop)
    }

    async fn revoke(&self, name: &str) -> Result<()> {
        let words = phrase_of(self.owner).words().collect::<Vec<_>>().join(" ");
        let revoked = ask(&self.parts, requests::Revoke { name: name.into(), words }).await?;
        ensure!(revoked.witnesses > 0, "no other member has heard of it");
        ask(&self.parts, requests::Overrule { device: revoked.device }).await.map(drop)
    }
}
