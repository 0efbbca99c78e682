//! A scenario as a file, with one JSON object in each line. A line that begins with `#` is a comment.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Scenario, Specification, Step};

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Line {
    Seed { seed: u64 },
    Machine(Specification),
    Step(Step),
}

impl Scenario {
    pub fn to_text(&self) -> String {
        let mut lines = vec![Line::Seed { seed: self.seed }];
        lines.extend(self.machines.iter().cloned().map(Line::Machine));
        lines.extend(self.steps.iter().cloned().map(Line::Step));
        lines.iter().map(|line| serde_json::json!(line).to_string() + "\n").collect()
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut scenario = Self { seed: 0, machines: Vec::new(), steps: Vec::new() };
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let parsed = serde_json::from_str(line);
            match parsed.ok().with_context(|| format!("line {number} is not a seed, a machine or a step"))? {
                Line::Seed { seed } => scenario.seed = seed,
                Line::Machine(machine) => scenario.machines.push(machine),
                Line::Step(step) => {
                    let is_known = scenario.machines.iter().any(|machine| machine.name == step.machine);
                    ensure!(is_known, "line {number} names a machine that no line above describes");
                    scenario.steps.push(step);
                }
            }
        }
        ensure!(!scenario.machines.is_empty(), "it describes no machine");
        Ok(scenario)
    }
}
