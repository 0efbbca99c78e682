//! `demo`: the whole story, on throwaway daemons on loopback.

mod files;
mod stage;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::Instant;

use self::stage::Stage;
use super::exit::Exit;
use super::output::say;
use super::threads::run_async;
use crate::disk::files::shown;
use crate::format::text::{count, size};
use crate::mount::point;
use crate::runtime::Tasks;

const HOLDERS: [&str; 6] = ["holder-1", "holder-2", "holder-3", "holder-4", "holder-5", "holder-6"];
const OWNER: &str = "laptop";
const HEIR: &str = "new-laptop";

#[derive(clap::Args)]
pub struct Demo {
    /// A directory to use as the data; it is only read [default: a generated sample]
    #[arg(value_name = "SRC")]
    source: Option<PathBuf>,
}

impl Demo {
    pub fn run(self) -> Result<Exit> {
        let source = self
            .source
            .map(|path| path.canonicalize().with_context(|| format!("{} cannot be read", shown(&path))))
            .transpose()?;
        ensure!(source.as_ref().is_none_or(|source| source.is_dir()), "the data for the demo must be a directory");
        run_async(async |runtime| {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            let mut hangup = signal(SignalKind::hangup())?;
            let mut stage = Stage::new()?;
            ensure!(
                !source.as_ref().is_some_and(|source| stage.root().starts_with(source)),
                "the demo's own files would be inside its data; set TMPDIR to a place outside it"
            );
            let told = tokio::select! {
                biased;
                _ = interrupt.recv() => None,
                _ = terminate.recv() => None,
                _ = hangup.recv() => None,
                told = tell(&mut stage, &runtime.tasks, source) => Some(told),
            };
            stage.clear().await?;
            let Some(told) = told else { bail!("the demo was interrupted; its daemons and files are gone") };
            told?;
            say("\nThe daemons and their files are gone again. To start for real: kithfs init --name NAME")?;
            Ok(Exit::Done)
        })
    }
}

async fn tell(stage: &mut Stage, tasks: &Tasks, source: Option<PathBuf>) -> Result<()> {
    let started = Instant::now();
    let root = stage.root().to_owned();
    let kit = root.join("kit.txt");
    let folder = root.join("Kith");
    let is_sample = source.is_none();
    let source = source.unwrap_or_else(|| root.join("sample"));
    if is_sample {
        files::write_sample(&source)?;
    }

    stage.set_up(OWNER, &[&"init", &"--mount", &folder, &"--kit", &kit]).await?;
    stage.run(OWNER, &[&"config", &"set", &"redundancy.needed", &"4"]).await?;
    stage.run(OWNER, &[&"config", &"set", &"redundancy.total", &"6"]).await?;
    let obstacle = match stage.start(OWNER).await {
        Ok(()) => None,
        Err(error) => {
            stage.run(OWNER, &[&"config", &"set", &"mount.path", &"none"]).await?;
            stage.start(OWNER).await?;
            Some(point::obstacle(false).map_or_else(|| format!("{error:#}"), Into::into))
        }
    };
    for holder in HOLDERS {
        stage.set_up(holder, &[&"init", &"--no-mount"]).await?;
        stage.start(holder).await?;
        let token = stage.run(OWNER, &[&"invite"]).await?;
        stage.run(holder, &[&"join", &token]).await?;
    }
    say("1. A laptop and six friends' machines form a circle: seven real daemons, on loopback.")?;

    match &obstacle {
        None => {
            stage::output(tokio::process::Command::new("cp").arg("-a").arg(&source).arg(folder.join("data"))).await?;
            say(format_args!("2. The files are copied into the laptop's folder, {}.", shown(&folder)))?;
        }
        Some(obstacle) => {
            stage.run(OWNER, &[&"import", &source, &"data"]).await?;
            say(format_args!("2. FUSE cannot mount here, so the files go in by `kithfs import`.\n   ({obstacle})"))?;
        }
    }
    say(format_args!("3. `kithfs sync` says: {}", stage.run(OWNER, &[&"sync", &"--timeout", &"1d"]).await?))?;

    let status: serde_json::Value = serde_json::from_str(&stage.run(HOLDERS[5], &[&"status", &"--json"]).await?)?;
    let address = status["addresses"][0].as_str().context("a holder has no address")?;
    let held = size(status["stored_bytes"].as_u64().unwrap_or_default());
    say(format_args!("   Each friend holds {held} of encrypted fragments, and can read none of it."))?;
    for lost in [OWNER, HOLDERS[0], HOLDERS[1]] {
        stage.destroy(lost).await?;
    }
    say("4. Disaster: the laptop and two of the friends' machines are killed, and their disks erased.")?;

    stage.set_up(HEIR, &[&"recover", &"--no-mount", &"--kit", &kit, &"--peer", &address]).await?;
    say("5. A new laptop runs `kithfs recover` with the 24 words and one friend's address.")?;
    stage.run(HEIR, &[&"restore", &"--to", &root.join("restored")]).await?;
    compare(tasks, &source, &root.join("restored/data"), "6. `kithfs restore` brings back").await?;
    if obstacle.is_none() {
        stage.run(HEIR, &[&"config", &"set", &"mount.path", &folder]).await?;
        stage.start(HEIR).await?;
        compare(tasks, &source, &folder.join("data"), "7. Its mounted folder shows the same").await?;
    }
    Ok(say(format_args!("   All of that took {:.0} s.", started.elapsed().as_secs_f64()))?)
}

async fn compare(tasks: &Tasks, original: &Path, copy: &Path, story: &str) -> Result<()> {
    let original = original.to_owned();
    let copy = copy.to_owned();
    let (files, bytes) = tasks.blocking(move || files::compare(&original, &copy)).await?;
    Ok(say(format_args!("{story} {}, {}. Every byte is identical.", count(files, "file"), size(bytes)))?)
}
