//! A scenario as a file, with one JSON object in each line. A line that begins with `#` is a comment.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::steps::{Action, Command, DAY_MS, Fault, Scenario, Specification, Step};
use crate::disk::files::read_at_most;
use crate::format::text::decode;
use crate::runtime::Baseline;
use crate::settings::file::ConfigFile;

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Line {
    Seed {
        seed: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        study: Option<Baseline>,
    },
    Machine(Specification),
    Step(Step),
}

const MAX_BYTES: u64 = 64 << 20;
const MAX_FILE_BYTES: usize = 256 << 20;

impl Specification {
    /// Its name becomes that of a directory, and its settings the lines of a file.
    pub fn check(&self) -> Result<()> {
        let is_plain = !self.name.is_empty() && self.name.chars().all(|letter| letter.is_ascii_alphanumeric());
        ensure!(is_plain, "the name {:?} is not made of letters and digits", self.name);
        ensure!(self.uplink_mbit > 0, "{} has no uplink", self.name);
        ConfigFile::parse_bytes(Path::new(&self.name), self.config().as_bytes())?.settings()?;
        Ok(())
    }

    pub fn config(&self) -> String {
        self.settings.iter().map(|(key, value)| format!("{key} = {value:?}\n")).collect()
    }
}

impl Step {
    fn check(&self) -> Result<()> {
        match &self.action {
            Action::User(
                Command::Save { bytes, .. }
                | Command::Append { bytes, .. }
                | Command::SaveInSource { bytes, .. }
                | Command::ImportCard { bytes },
            ) => ensure!(*bytes <= MAX_FILE_BYTES, "a file has {MAX_FILE_BYTES} bytes at most"),
            Action::Fault(Fault::Rot { percent } | Fault::DeleteFragments { percent }) => {
                ensure!(*percent <= 100, "{percent} is no percentage");
            }
            _ => {}
        }
        if let Action::User(Command::SaveInSource { name, .. }) = &self.action {
            ensure!(name.chars().all(|letter| letter.is_ascii_alphanumeric()), "{name:?} is not letters and digits");
        }
        ensure!(self.at_ms <= 3650 * DAY_MS, "a step comes within ten years");
        Ok(())
    }
}

impl Scenario {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&decode(&read_at_most(path, MAX_BYTES)?)?)
    }

    pub fn to_text(&self) -> String {
        let mut lines = vec![Line::Seed { seed: self.seed, study: self.study }];
        lines.extend(self.machines.iter().cloned().map(Line::Machine));
        lines.extend(self.steps.iter().cloned().map(Line::Step));
        lines.iter().map(|line| serde_json::json!(line).to_string() + "\n").collect()
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut scenario = Self { seed: 0, study: None, machines: Vec::new(), steps: Vec::new() };
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let parsed = serde_json::from_str(line);
            match parsed.ok().with_context(|| format!("line {number} is not a seed, a machine or a step"))? {
                Line::Seed { seed, study } => scenario = Self { seed, study, ..scenario },
                Line::Machine(machine) => {
                    let is_new = scenario.machines.iter().all(|other| other.name != machine.name);
                    ensure!(is_new, "line {number} describes a machine for the second time");
                    scenario.machines.push(machine);
                }
                Line::Step(step) => {
                    let is_known = scenario.machines.iter().any(|machine| machine.name == step.machine);
                    ensure!(is_known, "line {number} names a machine that no line above describes");
                    step.check().with_context(|| format!("line {number}"))?;
                    scenario.steps.push(step);
                }
            }
        }
        ensure!(!scenario.machines.is_empty(), "it describes no machine");
        Ok(scenario)
    }
}
