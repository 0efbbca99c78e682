//! Makes a failing scenario short, by leaving out whatever it still fails without.

use super::scenario::Scenario;

/// `fails` is asked at most `attempts` times.
pub fn shrink(scenario: &Scenario, mut attempts: usize, mut fails: impl FnMut(&Scenario) -> bool) -> Scenario {
    let mut best = scenario.clone();
    let mut try_instead = |best: &mut Scenario, shorter: Scenario| {
        let is_better = attempts > 0 && shorter != *best && fails(&shorter);
        attempts = attempts.saturating_sub(1);
        if is_better {
            *best = shorter;
        }
        is_better
    };

    let mut length = best.steps.len().div_ceil(2).max(1);
    loop {
        let steps_before = best.steps.len();
        for machine in best.machines.clone().iter().rev().filter(|_| length <= 4 || length * 4 > steps_before) {
            let mut shorter = best.clone();
            shorter.machines.retain(|other| other != machine);
            shorter.steps.retain(|step| step.machine != machine.name);
            if !shorter.machines.is_empty() {
                try_instead(&mut best, shorter);
            }
        }
        // The end goes first, because what follows the finding cannot matter.
        let mut end = best.steps.len();
        while end > 0 {
            let start = end.saturating_sub(length);
            let mut shorter = best.clone();
            shorter.steps.drain(start..end);
            try_instead(&mut best, shorter);
            end = start;
        }
        if length == 1 && best.steps.len() == steps_before {
            return best;
        }
        length = length.div_ceil(2);
    }
}
