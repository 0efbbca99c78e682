//! Runs imports, and repeats those that are kept. Each is a job of its own, so no source waits for another.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::import::{Import, ImportError, Imported, Importer, Job, NO_ANSWER};
use super::record::{Source, SourceRecords};
use super::runs::{Run, Runs};
use crate::disk::files::{path_in, shown};
use crate::folder::lineage::Checkout;
use crate::policy::verdict::SourceFacts;
use crate::repository::index::Database;
use crate::runtime::{Clock, Meter, Tasks, report};

/// An import that is stuck says nothing, so whoever waits for one looks again this often.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const CANCELLING_TAKES: Duration = Duration::from_millis(25);
/// The clock that times the repeats stands still while the machine sleeps, so their ages are looked at this often.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// It crosses the control socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Repeat {
    Once,
    /// The import is repeated from now on, with these options.
    Kept,
}

/// How a kept source, or an import that is under way, stands.
pub struct SourceReport {
    pub import: Import,
    pub is_kept: bool,
    pub problem: Option<String>,
    pub notice: Option<String>,
    pub facts: SourceFacts,
}

#[derive(new)]
pub struct Sources {
    database: Database,
    records: Arc<SourceRecords>,
    importer: Arc<Importer>,
    checkout: Arc<Checkout>,
    clock: Clock,
    tasks: Tasks,
    /// These are kithfs's own directories, which it must not copy into itself.
    #[new(default)]
    own_paths: std::sync::OnceLock<Vec<PathBuf>>,
    #[new(default)]
    runs: Runs,
}

fn silence(run: &Run) -> Option<String> {
    run.watch.stuck_at().map(|path| format!("{}: {NO_ANSWER}", shown(&path)))
}

impl Sources {
    /// The daemon calls this once the mount point exists, and before any import.
    pub fn exclude_own(&self, paths: Vec<PathBuf>) {
        self.own_paths.get_or_init(|| paths);
    }

    /// Carries out `kithfs import`. It ends soon after nobody listens to the meter any more.
    pub async fn import(
        self: &Arc<Self>,
        import: Import,
        repeat: Repeat,
        meter: Meter,
    ) -> Result<Imported, ImportError> {
        let this = self.clone();
        self.tasks.job(async move || this.run_command(&import, repeat, &meter).await).await
    }

    async fn run_command(&self, import: &Import, repeat: Repeat, meter: &Meter) -> Result<Imported, ImportError> {
        let resolved = path_in(&import.source).canonicalize()?.into_os_string().into_vec();
        self.check_destination(import, &resolved)?;
        let run = self.begin_command(import, meter).await?;
        let outcome = self.record_and_run(&run, &resolved, repeat).await;
        match repeat {
            Repeat::Kept if matches!(outcome, Err(ImportError::Interrupted)) => {
                self.runs.forget_last(&import.destination);
                self.runs.end(&run);
            }
            Repeat::Kept => self.runs.end_reading(&run),
            Repeat::Once => self.runs.end(&run),
        }
        outcome
    }

    /// Refuses a destination in which this import and a kept one would undo each other's work.
    fn check_destination(&self, import: &Import, resolved: &[u8]) -> Result<(), ImportError> {
        let ours = &import.destination.0;
        for other in self.records.kept()? {
            let theirs = &other.import.destination.0;
            let is_same_source = other.is_at(&import.source) || other.is_at(resolved);
            let would_be_deleted = ours.starts_with(theirs) && other.import.deletes;
            let would_delete = theirs.starts_with(ours) && import.deletes;
            if !is_same_source && (ours == theirs || would_be_deleted || would_delete) {
                let source = shown(path_in(&other.import.source));
                return Err(ImportError::refusal(format!(
                    "{} is the kept copy of {source}; give another DEST",
                    other.import.destination
                )));
            }
        }
        Ok(())
    }

    /// A command takes the place of a repeat, and waits for another command.
    async fn begin_command(&self, import: &Import, meter: &Meter) -> Result<Arc<Run>, ImportError> {
        loop {
            let run = Arc::new(Run::for_command(import.clone(), meter.clone()));
            let Err(other) = self.runs.begin(&run) else { return Ok(run) };
            if let Some(silence) = silence(&other) {
                return Err(ImportError::refusal(format!(
                    "an earlier import into {} is stuck at {silence}",
                    import.destination
                )));
            }
            if meter.is_closed() {
                return Err(ImportError::Interrupted);
            }
            other.cancel();
            sleep(CANCELLING_TAKES).await;
        }
    }

    async fn record_and_run(&self, run: &Run, resolved: &[u8], repeat: Repeat) -> Result<Imported, ImportError> {
        let keeps = repeat == Repeat::Kept;
        // It is on disk before the first byte is read, so that a restart goes on with it, and nothing is called safe.
        let (source, before) = self.records.begin(&run.import, resolved, keeps)?;
        if keeps {
            self.database.commit().await?;
        }
        let outcome = self.run(run, &source).await;
        let is_newly_kept = keeps && !before.as_ref().is_some_and(|before| before.is_kept_as(&run.import));
        // It was refused as a whole, so the user knows that it is not kept.
        if is_newly_kept && matches!(outcome, Err(ImportError::Source(_))) {
            self.records.undo(&source, before.as_ref())?;
        } else {
            self.records.drop_if_needless(&source)?;
        }
        self.database.commit().await?;
        outcome
    }

    /// Runs an import, and notes what came of it in the source's record.
    async fn run(&self, run: &Run, source: &Source) -> Result<Imported, ImportError> {
        let began = self.clock.time();
        let mut memory = source.memory.clone();
        let own_paths = self.own_paths.get().map_or(&[][..], Vec::as_slice);
        let job = Job { import: &run.import, is_kept: source.is_kept, own_paths, meter: &run.meter, watch: &run.watch };
        let outcome = self.importer.run(job, &mut memory).await;
        self.records.update(source, |source| {
            source.memory = memory;
            // A single import with other options says nothing about the kept one.
            if source.import.deletes == run.import.deletes && source.import.excludes == run.import.excludes {
                source.conclude(began, &outcome);
            }
        })?;
        outcome
    }

    /// Starts a repeat, unless the destination is busy.
    fn start_repeat(self: &Arc<Self>, listed: Source) {
        // The folder would be mounted with nothing but this source in it, and what has changed there would conflict.
        if matches!(self.checkout.would_look_empty(), Ok(true)) {
            return;
        }
        let run = Arc::new(Run::for_repeat(listed.import.clone()));
        if self.runs.begin(&run).is_err() {
            return;
        }
        let this = self.clone();
        self.tasks.job(async move || match this.repeat(&run, &listed).await {
            Ok(true) => this.runs.end_reading(&run),
            Ok(false) => this.runs.end(&run),
            Err(error) => {
                tracing::warn!(
                    "what came of the import of {} was not saved: {error}",
                    shown(path_in(&listed.import.source))
                );
                this.runs.end_reading(&run);
            }
        });
    }

    /// Returns whether it went on to its end.
    async fn repeat(&self, run: &Run, listed: &Source) -> io::Result<bool> {
        // It may have been forgotten, or given other options, since it was listed.
        let Some(source) = self.records.reload(listed)?.filter(|now| now.is_kept_as(&run.import)) else {
            return Ok(false);
        };
        let outcome = self.run(run, &source).await;
        if let Ok(imported) = &outcome {
            self.records.update(&source, |source| source.note_replaced(imported, self.clock.time()))?;
        }
        self.database.commit().await?;
        Ok(!matches!(outcome, Err(ImportError::Interrupted)))
    }

    /// It fires whenever an import has ended.
    pub fn endings(&self) -> watch::Receiver<()> {
        self.runs.endings()
    }

    /// Starts the repeats that are due, and returns how long it is until the next may be.
    pub fn start_due(self: &Arc<Self>, interval: Duration) -> io::Result<Duration> {
        let mut wait = LONGEST_WAIT;
        for source in self.records.kept()? {
            let last = self.runs.last(&source.import.destination);
            let left = last.map_or(Duration::ZERO, |last| interval.saturating_sub(last.ended.elapsed()));
            let ages = last.zip(source.age(&self.clock));
            let has_slept =
                ages.is_some_and(|(last, by_wall)| by_wall > last.started.elapsed() + interval + LONGEST_WAIT);
            if left.is_zero() || (has_slept && source.problem.is_none()) {
                self.start_repeat(source);
            } else {
                wait = wait.min(left);
            }
        }
        Ok(wait)
    }

    /// Returns once every kept source has been read after `since`, and the imports that were under way then have
    /// ended, as far as they are not stuck.
    pub async fn read_all(self: &Arc<Self>, since: Instant, meter: &Meter) -> io::Result<()> {
        let mut endings = self.runs.endings();
        loop {
            let mut awaited = self.runs.all();
            awaited.retain(|run| run.started < since);
            let mut has_started = false;
            for source in self.records.kept()?.into_iter().filter(|source| !self.was_read(source, since)) {
                if let Some(run) = self.runs.running(&source.import.destination) {
                    awaited.push(run);
                } else {
                    self.start_repeat(source);
                    has_started = true;
                }
            }
            if !has_started && awaited.iter().all(|run| run.watch.stuck_at().is_some()) {
                return Ok(());
            }
            report(meter, "reading the imports", 0, 0);
            // Either way it is time to look again.
            drop(timeout(LOOK_EVERY, endings.changed()).await);
        }
    }

    fn was_read(&self, source: &Source, since: Instant) -> bool {
        self.runs.last(&source.import.destination).is_some_and(|last| last.started >= since)
    }

    /// How the sources stand now or, for `sync`, as far as what was there at some moment is concerned.
    pub fn reports(&self, since: Option<Instant>) -> io::Result<Vec<SourceReport>> {
        // The runs are read first, because one that ends meanwhile has written its record by then.
        let mut runs = self.runs.all();
        let mut reports = Vec::new();
        for source in self.records.kept()? {
            let at = runs.iter().position(|run| run.import.destination == source.import.destination);
            let run = at.map(|at| runs.swap_remove(at));
            let is_copying = match since {
                Some(since) => !self.was_read(&source, since),
                None => run.as_ref().is_some_and(|run| run.is_copying()),
            };
            let problem = run.as_deref().and_then(silence).or(source.problem.clone());
            let facts = SourceFacts { has_problem: problem.is_some(), is_copying, age: source.age(&self.clock) };
            let notice = source.notice(&self.clock);
            reports.push(SourceReport { import: source.import, is_kept: true, problem, notice, facts });
        }
        // An import whose command has gone, or that was forgotten, is no longer asked for.
        runs.retain(|run| !run.meter.is_closed() && since.is_none_or(|since| run.started < since));
        for run in runs {
            let problem = silence(&run);
            let facts = SourceFacts { has_problem: problem.is_some(), is_copying: true, age: None };
            reports.push(SourceReport { import: run.import.clone(), is_kept: false, problem, notice: None, facts });
        }
        Ok(reports)
    }

    /// Forgets every import of a source, and returns how many there were. What they copied stays.
    pub async fn forget(self: &Arc<Self>, path: Vec<u8>) -> io::Result<usize> {
        let this = self.clone();
        self.tasks.spawn(async move { this.forget_and_cancel(&path).await }).await
    }

    async fn forget_and_cancel(&self, path: &[u8]) -> io::Result<usize> {
        let forgotten = self.records.forget(path)?;
        self.database.commit().await?;
        for destination in forgotten.iter().map(|source| &source.import.destination) {
            // Nothing more is copied or deleted after this returns, unless a share that hangs comes back.
            while let Some(run) = self.runs.running(destination).filter(|run| run.is_repeat()) {
                run.cancel();
                if run.watch.stuck_at().is_some() {
                    break;
                }
                sleep(CANCELLING_TAKES).await;
            }
            self.runs.forget_last(destination);
        }
        Ok(forgotten.len())
    }
}
