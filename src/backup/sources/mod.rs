//! Runs imports, remembers them, and repeats those that are kept. No source waits for another.

mod record;
mod runs;

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::time::timeout;

pub use self::record::Source;
use self::runs::{Run, Runs};
use super::import::watch::{NO_ANSWER, Probes};
use super::import::{Import, ImportError, Imported, Importer, Job};
use super::uploader::Uploader;
use super::{Meter, report};
use crate::disk::db::Db;
use crate::disk::files::{path_in, shown};
use crate::disk::rows::Rows;
use crate::policy::verdict::SourceFacts;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// The clock that times the repeats stands still while the machine sleeps, so their ages are looked at this often.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// How a kept source, or an import that is under way, stands.
pub struct SourceReport {
    pub import: Import,
    pub is_kept: bool,
    pub problem: Option<String>,
    pub notice: Option<String>,
    pub facts: SourceFacts,
}

pub struct Sources {
    uploader: Arc<Uploader>,
    own_paths: Vec<PathBuf>,
    runs: Runs,
    probes: Probes,
    /// The records are read, changed and written back under it. It is never held while a source is touched.
    db: Mutex<Arc<Db<Rows>>>,
}

fn refusal(cause: String) -> ImportError {
    io::Error::other(cause).into()
}

fn silence(run: &Run) -> Option<String> {
    run.watch.stuck_at().map(|path| format!("{}: {NO_ANSWER}", shown(&path)))
}

impl Sources {
    pub fn new(uploader: Arc<Uploader>, own_paths: Vec<PathBuf>) -> Arc<Self> {
        let db = Mutex::new(uploader.folder.remote.ledger.db.clone());
        Arc::new(Self { uploader, own_paths, runs: Runs::default(), probes: Probes::default(), db })
    }

    fn kept(&self) -> io::Result<Vec<Source>> {
        let mut sources = Source::all(&self.db.lock())?;
        sources.retain(|source| source.is_kept);
        Ok(sources)
    }

    fn commit(&self) -> io::Result<()> {
        self.uploader.folder.remote.ledger.db.commit()
    }

    /// Imports once. With `keeps` it is repeated from now on, with these options. It blocks.
    pub fn import(&self, import: &Import, keeps: bool, meter: &Meter) -> Result<Imported, ImportError> {
        let resolved = path_in(&import.source).canonicalize()?.into_os_string().into_vec();
        self.check_destination(import, &resolved)?;
        let run = self.begin_command(import, meter)?;
        let outcome = self.record_and_run(&run, &resolved, keeps);
        let is_interrupted = matches!(outcome, Err(ImportError::Interrupted));
        if keeps && is_interrupted {
            self.runs.forget_last(&import.destination);
        }
        self.runs.end(&run, keeps && !is_interrupted);
        outcome
    }

    fn check_destination(&self, import: &Import, resolved: &[u8]) -> Result<(), ImportError> {
        let overlaps = |other: &&Source| {
            let ours = &import.destination.0;
            let theirs = &other.import.destination.0;
            let is_same_source = other.is_at(&import.source) || other.is_at(resolved);
            !is_same_source
                && (ours == theirs
                    || (ours.starts_with(theirs) && other.import.deletes)
                    || (theirs.starts_with(ours) && import.deletes))
        };
        match self.kept()?.iter().find(overlaps) {
            Some(Source { import: other, .. }) => {
                let source = shown(path_in(&other.source));
                Err(refusal(format!("{} is the kept copy of {source}; give another DEST", other.destination)))
            }
            None => Ok(()),
        }
    }

    /// A command takes the place of a repeat, and waits for another command.
    fn begin_command(&self, import: &Import, meter: &Meter) -> Result<Arc<Run>, ImportError> {
        loop {
            let run = Arc::new(Run::for_command(import.clone(), meter.clone()));
            let Err(other) = self.runs.begin(&run) else { return Ok(run) };
            if let Some(silence) = silence(&other) {
                return Err(refusal(format!("an earlier import into {} is stuck at {silence}", import.destination)));
            } else if meter.is_closed() {
                return Err(ImportError::Interrupted);
            }
            other.cancel();
            std::thread::sleep(LOOK_EVERY / 10);
        }
    }

    fn record_and_run(&self, run: &Run, resolved: &[u8], keeps: bool) -> Result<Imported, ImportError> {
        let import = &run.import;
        let db = self.db.lock();
        let is_it = |it: &Source| {
            it.import.destination == import.destination && (it.is_at(&import.source) || it.is_at(resolved))
        };
        let known = Source::all(&db)?.into_iter().find(is_it);
        let mut source = known.clone().unwrap_or_else(|| Source::new(import.clone()));
        // Before the first byte is read, so that a restart goes on with it and nothing is called safe meanwhile.
        if keeps && !(source.is_kept && source.import == *import) {
            source.delete(&db);
            source.import = import.clone();
            source.is_kept = true;
            source.current_at = None;
            source.problem = None;
        }
        source.save(&db);
        drop(db);
        if keeps {
            self.commit()?;
        }

        let outcome = self.run(run, &source);
        let db = self.db.lock();
        let Some(now) = source.reload(&db)? else { return outcome };
        // It was refused as a whole, so the user knows that it is not kept.
        if keeps
            && matches!(outcome, Err(ImportError::Source(_)))
            && known.as_ref().is_none_or(|it| !it.is_kept || it.import != *import)
        {
            source.delete(&db);
            known.inspect(|known| known.save(&db));
        } else if !now.is_kept && !now.memory.has_mounts() {
            source.delete(&db);
        }
        drop(db);
        self.commit()?;
        outcome
    }

    /// Runs an import, and notes what came of it in the source's record, unless that was forgotten meanwhile.
    fn run(&self, run: &Run, source: &Source) -> Result<Imported, ImportError> {
        let began = SystemTime::now();
        let mut memory = source.memory.clone();
        let job = Job {
            import: &run.import,
            is_kept: source.is_kept,
            own_paths: &self.own_paths,
            meter: &run.meter,
            watch: &run.watch,
            probes: &self.probes,
        };
        let outcome = Importer::run(&self.uploader, job, &mut memory);
        let db = self.db.lock();
        if let Some(mut source) = source.reload(&db)? {
            source.memory = memory;
            if (source.import.deletes, &source.import.excludes) == (run.import.deletes, &run.import.excludes) {
                source.conclude(began, &outcome);
            }
            source.save(&db);
        }
        outcome
    }

    /// Starts a repeat on a thread of its own, unless the destination is busy.
    fn start_repeat(self: &Arc<Self>, listed: Source) {
        let run = Arc::new(Run::for_repeat(listed.import.clone()));
        if self.runs.begin(&run).is_err() {
            return;
        }
        let sources = self.clone();
        tokio::task::spawn_blocking(move || {
            let counts = sources.repeat(&run, &listed).unwrap_or_else(|error| {
                tracing::warn!(
                    "what came of the import of {} was not saved: {error}",
                    shown(path_in(&listed.import.source))
                );
                true
            });
            sources.runs.end(&run, counts);
        });
    }

    /// Returns whether it went on to its end.
    fn repeat(&self, run: &Run, listed: &Source) -> io::Result<bool> {
        // It may have been forgotten, or given other options, since it was listed.
        let now = listed.reload(&self.db.lock())?;
        let Some(source) = now.filter(|it| it.is_kept && it.import == run.import) else { return Ok(false) };
        let outcome = self.run(run, &source);
        let db = self.db.lock();
        if let (Ok(imported), Some(mut source)) = (&outcome, source.reload(&db)?) {
            source.note_replaced(imported);
            source.save(&db);
        }
        drop(db);
        self.commit()?;
        Ok(!matches!(outcome, Err(ImportError::Interrupted)))
    }

    /// Starts the repeats that are due, and returns when the next may be.
    pub async fn step(self: &Arc<Self>) -> io::Result<()> {
        let mut endings = self.runs.endings.subscribe();
        let mut settings = self.uploader.folder.remote.settings.clone();
        let interval = settings.borrow_and_update().import_interval;
        let mut wait = LONGEST_WAIT;
        for source in self.kept()? {
            let last = self.runs.last(&source.import.destination);
            let left = last.map_or(Duration::ZERO, |last| interval.saturating_sub(last.ended.elapsed()));
            let has_slept = last
                .zip(source.age())
                .is_some_and(|(last, age)| age > last.started.elapsed() + interval + LONGEST_WAIT);
            if left.is_zero() || (has_slept && source.problem.is_none()) {
                self.start_repeat(source);
            } else {
                wait = wait.min(left);
            }
        }
        tokio::select! {
            () = tokio::time::sleep(wait) => {}
            _ = endings.changed() => {}
            _ = settings.changed() => {}
        }
        Ok(())
    }

    /// Returns once every kept source has been read after `since`, and the imports that were under way then have
    /// ended, as far as they are not stuck.
    pub async fn read_all(self: &Arc<Self>, since: Instant, meter: &Meter) -> io::Result<()> {
        let mut endings = self.runs.endings.subscribe();
        loop {
            let mut awaited = self.runs.all();
            awaited.retain(|run| run.started < since);
            let mut has_started = false;
            for source in self.kept()?.into_iter().filter(|source| !self.was_read(source, since)) {
                match self.runs.running(&source.import.destination) {
                    Some(run) => awaited.push(run),
                    None => {
                        self.start_repeat(source);
                        has_started = true;
                    }
                }
            }
            if !has_started && awaited.iter().all(|run| run.watch.stuck_at().is_some()) {
                return Ok(());
            }
            report(meter, "reading the imports", 0, 0);
            // Being stuck is noticed only by looking again.
            drop(timeout(LOOK_EVERY, endings.changed()).await);
        }
    }

    fn was_read(&self, source: &Source, since: Instant) -> bool {
        self.runs.last(&source.import.destination).is_some_and(|last| last.started >= since)
    }

    /// As things stand, or for `sync`, as far as what was there at some moment is concerned.
    pub fn reports(&self, since: Option<Instant>) -> io::Result<Vec<SourceReport>> {
        // The runs come first: one that ends meanwhile has written its record by then.
        let mut runs = self.runs.all();
        let mut reports = Vec::new();
        for source in self.kept()? {
            let at = runs.iter().position(|run| run.import.destination == source.import.destination);
            let run = at.map(|at| runs.swap_remove(at));
            let is_copying = match since {
                Some(since) => !self.was_read(&source, since),
                None => run.as_ref().is_some_and(|run| run.is_copying()),
            };
            let problem = run.as_deref().and_then(silence).or(source.problem.clone());
            let facts = SourceFacts { has_problem: problem.is_some(), is_copying, age: source.age() };
            let notice = source.notice().map(str::to_owned);
            reports.push(SourceReport { import: source.import, is_kept: true, problem, notice, facts });
        }
        // One whose command has gone, or that was forgotten, is no longer asked for.
        runs.retain(|run| !run.meter.is_closed() && since.is_none_or(|since| run.started < since));
        for run in runs {
            let problem = silence(&run);
            let facts = SourceFacts { has_problem: problem.is_some(), is_copying: true, age: None };
            reports.push(SourceReport { import: run.import.clone(), is_kept: false, problem, notice: None, facts });
        }
        Ok(reports)
    }

    /// Forgets every import of a source, and returns how many there were. What they copied stays. It blocks.
    pub fn forget(&self, path: &[u8]) -> io::Result<usize> {
        let db = self.db.lock();
        let mut known = Source::all(&db)?;
        known.retain(|source| source.is_at(path));
        known.iter().for_each(|source| source.delete(&db));
        drop(db);
        self.commit()?;
        for source in &known {
            let destination = &source.import.destination;
            // Nothing more is copied or deleted after this returns, unless a share that hangs comes back.
            while let Some(run) = self.runs.running(destination).filter(|run| run.is_repeat()) {
                run.cancel();
                if run.watch.stuck_at().is_some() {
                    break;
                }
                std::thread::sleep(LOOK_EVERY / 10);
            }
            self.runs.forget_last(destination);
        }
        Ok(known.len())
    }
}
