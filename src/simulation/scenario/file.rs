//! A scenario as a file, with one JSON object in each line. A line that begins with `#` is a comment.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, from_value, json};

use super::steps::{Action, Command, DAY_MS, Fault, Scenario, Specification, Step};
use crate::disk::files::read_at_most;
use crate::format::text::decode;
use crate::runtime::Baseline;
use crate::settings::file::{ConfigError, ConfigFile};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Heading {
    seed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    study: Option<Baseline>,
}

const MAX_BYTES: u64 = 64 << 20;
const MAX_FILE_BYTES: usize = 256 << 20;

impl Specification {
    /// Its name becomes that of a directory, and its settings the lines of a file.
    pub fn check(&self) -> Result<()> {
        let is_plain = !self.name.is_empty() && self.name.chars().all(|letter| letter.is_ascii_alphanumeric());
        ensure!(is_plain, "the name {:?} is not made of letters and digits", self.name);
        ensure!(self.uplink_mbit > 0, "{} has no uplink", self.name);
        match ConfigFile::parse_bytes(Path::new(&self.name), self.config().as_bytes())?.settings() {
            // The user has never seen that file, so its line numbers would mislead.
            Err(ConfigError::Line { problem, .. }) => bail!("a setting of {}: {problem}", self.name),
            settings => Ok(settings.map(drop)?),
        }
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
        let mut lines = vec![json!(Heading { seed: self.seed, study: self.study })];
        lines.extend(self.machines.iter().map(|machine| json!(machine)));
        lines.extend(self.steps.iter().map(|step| json!(step)));
        lines.iter().map(|line| format!("{line}\n")).collect()
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut scenario = Self { seed: 0, study: None, machines: Vec::new(), steps: Vec::new() };
        let lines = (1..).zip(text.lines().map(str::trim));
        let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        for (position, (number, line)) in lines.enumerate() {
            scenario.add_line(line, position == 0).with_context(|| format!("line {number}"))?;
        }
        ensure!(!scenario.machines.is_empty(), "it describes no machine");
        Ok(scenario)
    }

    fn add_line(&mut self, line: &str, is_first: bool) -> Result<()> {
        let not_an_object =
            |error: serde_json::Error| anyhow!("it is not a JSON object; see column {}", error.column());
        let fields: Map<String, Value> = serde_json::from_str(line).map_err(not_an_object)?;
        if fields.contains_key("seed") {
            ensure!(is_first, "the seed must come first, and only once");
            let Heading { seed, study } = from_value(fields.into())?;
            self.seed = seed;
            self.study = study;
            Ok(())
        } else if fields.contains_key("name") {
            self.add_machine(from_value(fields.into())?)
        } else {
            ensure!(fields.len() == 3, "a step has `at_ms`, `machine`, and one of `routine`, `user` and `fault`");
            self.add_step(from_value(fields.into())?)
        }
    }

    fn add_machine(&mut self, machine: Specification) -> Result<()> {
        machine.check()?;
        let is_new = self.machines.iter().all(|other| other.name != machine.name);
        ensure!(is_new, "{} is described for the second time", machine.name);
        self.machines.push(machine);
        Ok(())
    }

    fn add_step(&mut self, step: Step) -> Result<()> {
        let is_known = self.machines.iter().any(|machine| machine.name == step.machine);
        ensure!(is_known, "no line above describes the machine {:?}", step.machine);
        let is_in_order = self.steps.last().is_none_or(|last| last.at_ms <= step.at_ms);
        ensure!(is_in_order, "its `at_ms` is earlier than that of the step above");
        step.check()?;
        self.steps.push(step);
        Ok(())
    }
}
