//! `scripts/simulate`. Each run has a process of its own, which makes it repeatable, and lets one that hangs be ended.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;
use std::{fs, io, thread};

use anyhow::{Context, Result, anyhow};
use clap::Parser;
use rustix::process::{Resource, Rlimit, Signal, set_parent_process_death_signal, setrlimit};

use super::measures::Measures;
use super::run::play;
use super::scenario::{DAY_MS, Scenario, Study, draw};
use super::shrink::shrink;
use super::story::{Counts, Finding, Promise, Report, log};
use super::world::{directory_for_disks, remove_abandoned_disks, wanted_logs};
use crate::format::text::count;
use crate::runtime::Baseline;

const FINDINGS_DIRECTORY: &str = "target/findings";
/// A run that takes more of the processor than these allow is taken to spin.
const SECONDS_PER_PAIR_AND_DAY: u64 = 2;
const SECONDS_PER_RUN: u64 = 240;
/// A run that outgrows these is ended before it takes all of the memory, in which its disks are too.
const MAX_MEMORY_BYTES: u64 = 4 << 30;
const MAX_FILE_BYTES: u64 = 1 << 30;

/// Runs whole circles in virtual time, and exits with status 1 if a promise is broken
#[derive(Parser)]
#[command(name = "scripts/simulate")]
struct Options {
    /// The seed of the first run. Each further run has the next
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How long the faults go on [default: from the seed, 1 to 35]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=3650))]
    days: Option<u64>,
    /// How many seeds to run
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    runs: u64,
    /// The size of the circle [default: from the seed, 2 to 12]
    #[arg(long, value_parser = clap::value_parser!(u8).range(2..=64))]
    devices: Option<u8>,
    /// Play this saved scenario, and not a seed's
    #[arg(long, value_name = "FILE", conflicts_with_all = ["seed", "days", "runs", "devices", "study"])]
    scenario: Option<PathBuf>,
    /// Measure repair in the ordinary life of this circle, for 365 days unless --days says otherwise
    #[arg(long, conflicts_with = "devices")]
    study: Option<Study>,
    /// In a study, count a holder as gone after this many hours of silence
    #[arg(long, value_name = "HOURS", value_parser = clap::value_parser!(u64).range(13..=720))]
    #[arg(requires = "study", conflicts_with_all = ["devices", "scenario"])]
    timeout: Option<u64>,
    /// In a study, let no device become a master
    #[arg(long, requires = "study", conflicts_with_all = ["timeout", "devices", "scenario"])]
    no_master: bool,
    /// Give every machine this setting
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_setting)]
    set: Vec<(String, String)>,
    /// How many runs to spend on making the story of a finding short
    #[arg(long, value_name = "RUNS", default_value_t = 200)]
    shrink: usize,
    /// Tell the story of a run that breaks no promise too
    #[arg(long)]
    story: bool,
    /// Play the scenario on the standard input with its disks in DIR, and print the report as JSON
    #[arg(long, hide = true, value_name = "DIR")]
    child: Option<PathBuf>,
}

fn parse_setting(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("a setting is KEY=VALUE")?;
    Ok((key.trim().into(), value.trim().into()))
}

impl Options {
    fn baseline(&self) -> Baseline {
        match self.timeout {
            Some(hours) => Baseline::Timeout { hours },
            None if self.no_master => Baseline::NoMaster,
            None => Baseline::Shipped,
        }
    }

    fn scenario(&self, run: u64) -> Result<Scenario> {
        let seed = self.seed.wrapping_add(run);
        let mut scenario = match (&self.scenario, self.study) {
            (Some(path), _) => Scenario::read(path).with_context(|| format!("{} cannot be played", path.display()))?,
            (None, Some(study)) => study.draw(seed, self.days.unwrap_or(365), self.baseline()),
            (None, None) => draw(seed, self.days, self.devices.map(usize::from)),
        };
        for machine in &mut scenario.machines {
            machine.settings.retain(|(key, _)| self.set.iter().all(|(given, _)| given != key));
            machine.settings.extend(self.set.iter().cloned());
            machine.check()?;
        }
        Ok(scenario)
    }
}

pub fn main() -> ExitCode {
    let options = Options::parse();
    let outcome = options.child.as_deref().map_or_else(|| simulate(&options), play_as_child);
    outcome.unwrap_or_else(|error| {
        let has_no_reader = error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe);
        if !has_no_reader {
            log(&format!("error: {error:#}"));
        }
        ExitCode::from(2)
    })
}

fn play_as_child(directory: &Path) -> Result<ExitCode> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    let scenario = Scenario::parse(&io::read_to_string(io::stdin())?)?;
    let days = scenario.steps.last().map_or(0, |step| step.at_ms / DAY_MS);
    let pairs = scenario.machines.len().pow(2) as u64;
    let seconds = SECONDS_PER_RUN + days * pairs * SECONDS_PER_PAIR_AND_DAY;
    let limits = [(Resource::Cpu, seconds), (Resource::Data, MAX_MEMORY_BYTES), (Resource::Fsize, MAX_FILE_BYTES)];
    for (resource, limit) in limits {
        setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) })?;
    }
    serde_json::to_writer(io::stdout().lock(), &play(&scenario, directory)?)?;
    Ok(ExitCode::SUCCESS)
}

fn play_in_child(scenario: &Scenario) -> Result<Report> {
    let mut command = Command::new(std::env::current_exe()?);
    let directory = directory_for_disks()?;
    let mut child = command
        .arg("--child")
        .arg(directory.path())
        .env("TZ", "UTC")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let handed_over = child.stdin.take().unwrap().write_all(scenario.to_text().as_bytes());
    // As an `io::Error`, a broken pipe would be taken for a reader of the output that has left.
    handed_over.map_err(|error| anyhow!("a run ended before it had read its scenario: {error}"))?;
    let output = child.wait_with_output()?;
    if output.status.code().is_none() {
        let detail = format!("the run was ended by {}; it may spin, or grow without end", output.status);
        return Ok(Report { finding: Some(Finding { promise: Promise::DaemonRuns, detail }), ..Report::default() });
    }
    serde_json::from_slice(&output.stdout).context("a run gave no report")
}

/// Returns the report, and what is to be printed of the run.
fn run_one(options: &Options, scenario: &Scenario) -> Result<(Report, String)> {
    let report = play_in_child(scenario)?;
    let Counts { faults, hours, .. } = report.counts;
    let machines = count(scenario.machines.len(), "machine");
    let mut text = format!("seed {}: {machines}, {}, {}", scenario.seed, count(hours, "hour"), count(faults, "fault"));
    if options.scenario.is_some() {
        report.skipped.iter().for_each(|step| log(&format!("skipped: {step}")));
    }
    let Some(finding) = &report.finding else {
        if options.story {
            text = format!("{}\n{text}", report.story.join("\n"));
        }
        return Ok((report, text));
    };

    let mut shortest = report.clone();
    let fails_alike = |shorter: &Scenario| match play_in_child(shorter) {
        Ok(report) if report.finding.as_ref().is_some_and(|found| found.promise == finding.promise) => {
            shortest = report;
            true
        }
        _ => false,
    };
    let shrunk = shrink(scenario, options.shrink, fails_alike);
    let path = Path::new(FINDINGS_DIRECTORY).join(format!("seed-{}.jsonl", scenario.seed));
    fs::create_dir_all(FINDINGS_DIRECTORY)?;
    fs::write(&path, shrunk.to_text())?;
    text += &format!(", and a broken promise: {:?}: {}\n", finding.promise, finding.detail);
    text += &format!("  {}\n  The scenario of this story is in {}.", shortest.story.join("\n  "), path.display());
    Ok((report, text))
}

fn simulate(options: &Options) -> Result<ExitCode> {
    // A run would pass over a bad filter in silence.
    wanted_logs()?;
    remove_abandoned_disks();
    let next_run = AtomicU64::new(0);
    let (sender, results) = mpsc::channel();
    let work = |sender: mpsc::Sender<_>| {
        let runs = std::iter::repeat_with(|| next_run.fetch_add(1, Ordering::Relaxed));
        for run in runs.take_while(|&run| run < options.runs) {
            let result = options.scenario(run).and_then(|scenario| run_one(options, &scenario));
            if sender.send((run, result)).is_err() {
                return;
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism()?.get() {
            let sender = sender.clone();
            scope.spawn(|| work(sender));
        }
        drop(sender);
        print_in_order(results)
    })
}

fn print_in_order(results: mpsc::Receiver<(u64, Result<(Report, String)>)>) -> Result<ExitCode> {
    let mut out = io::stdout();
    let mut waiting = BTreeMap::new();
    let mut total = Counts::default();
    let mut measures = None;
    let mut hasher = blake3::Hasher::new();
    let mut runs = 0;
    let mut findings = 0;
    for (run, result) in results {
        waiting.insert(run, result?);
        while let Some((report, text)) = waiting.remove(&runs) {
            writeln!(out, "{text}")?;
            runs += 1;
            findings += u64::from(report.finding.is_some());
            total.add(&report.counts);
            if let Some(measured) = &report.measures {
                measures.get_or_insert_with(Measures::default).add(measured);
            }
            hasher.update(report.hash.as_bytes());
        }
    }
    if let Some(measures) = measures {
        writeln!(out, "{measures}")?;
    }
    let Counts { faults, commands, checks, recoveries, hours } = total;
    let hash = &hasher.finalize().to_hex()[..16];
    writeln!(
        out,
        "runs={runs} hours={hours} faults={faults} commands={commands} recoveries={recoveries} checks={checks} \
         findings={findings} hash={hash}"
    )?;
    Ok(if findings == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
