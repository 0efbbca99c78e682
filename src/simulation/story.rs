//! What a run tells afterwards.

use std::io::Write;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::measures::Measures;

/// Nothing is logged unless this variable asks for it.
pub const LOG_FILTER: &str = "KITHFS_LOG";

/// The promises that the checks tell apart. A shorter story counts as the same finding if it breaks the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Promise {
    RightBytes,
    FilesStay,
    LastCopyStays,
    GraceIsKept,
    StatusIsTrue,
    RecoveryFindsTheBest,
    DaemonRuns,
    BecomesSafe,
    SiblingsAgree,
    GoesQuiet,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub promise: Promise,
    pub detail: String,
}

pub type Checked<T = ()> = Result<T, Finding>;

/// Ends a check with a finding.
macro_rules! broken {
    ($promise:ident, $($detail:tt)+) => {
        return Err($crate::simulation::story::Finding {
            promise: $crate::simulation::story::Promise::$promise,
            detail: format!($($detail)+),
        })
    };
}
pub(super) use broken;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub faults: u64,
    pub commands: u64,
    pub checks: u64,
    pub recoveries: u64,
    pub hours: u64,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.faults += other.faults;
        self.commands += other.commands;
        self.checks += other.checks;
        self.recoveries += other.recoveries;
        self.hours += other.hours;
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub story: Vec<String>,
    /// The commands and faults that could not be played.
    pub skipped: Vec<String>,
    pub counts: Counts,
    /// Only a study has these.
    pub measures: Option<Measures>,
    /// This covers the story, every state that `status` gave, every pack's id and the bytes that each machine sent.
    pub hash: String,
    pub finding: Option<Finding>,
}

/// For example, "2d 03:04:05.678".
pub fn moment(time: Duration) -> String {
    let seconds = time.as_secs();
    let (days, hours, minutes) = (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    format!("{days}d {hours:02}:{minutes:02}:{:02}.{:03}", seconds % 60, time.subsec_millis())
}

/// A reader that has gone, such as `head`, is no reason to end a run with a panic.
pub fn log(line: &str) {
    drop(writeln!(std::io::stderr(), "{line}"));
}

pub struct Story {
    pub counts: Counts,
    started: Instant,
    lines: Vec<String>,
    skipped: Vec<String>,
    hasher: blake3::Hasher,
    /// Its name differs from run to run, so it is taken out of every message.
    directory: String,
    pub is_logged: bool,
}

impl Story {
    pub fn new(directory: &std::path::Path) -> Self {
        Self {
            counts: Counts::default(),
            started: Instant::now(),
            lines: Vec::new(),
            skipped: Vec::new(),
            hasher: blake3::Hasher::new(),
            directory: directory.display().to_string(),
            is_logged: std::env::var_os(LOG_FILTER).is_some(),
        }
    }

    pub fn tell(&mut self, text: &str) {
        let line = format!("{}  {}", moment(self.started.elapsed()), text.replace(&self.directory, ""));
        if self.is_logged {
            log(&line);
        }
        self.hasher.update(line.as_bytes());
        self.lines.push(line);
    }

    pub fn skip(&mut self, machine: &str, step: &dyn std::fmt::Display) {
        self.skipped.push(format!("{}  {machine} {step}", moment(self.started.elapsed())));
    }

    pub fn hours(&self) -> u64 {
        self.started.elapsed().as_secs() / 3600
    }

    /// Makes something part of the hash that the story does not tell.
    pub fn witness(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
    }

    pub fn end(mut self, finding: Option<Finding>) -> Report {
        let finding = finding.map(|found| Finding { detail: found.detail.replace(&self.directory, ""), ..found });
        if let Some(Finding { promise, detail }) = &finding {
            self.tell(&format!("BROKEN: {promise:?}: {detail}"));
        }
        self.counts.hours = self.hours();
        let hash = self.hasher.finalize().to_hex()[..16].into();
        Report { story: self.lines, skipped: self.skipped, counts: self.counts, measures: None, hash, finding }
    }
}
