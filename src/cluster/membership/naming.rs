//! Finds the device that a user means by a name.

use anyhow::{Result, bail};

use crate::circle::{Circle, Roster};
use crate::format::keys::Keys;
use crate::format::membership::Certificate;

/// Another device among those that `is_eligible`: by its name, or by its id as `peers` shows it.
pub fn named(
    keys: &Keys,
    circle: &Circle,
    name: &str,
    is_eligible: impl Fn(&Roster, &Certificate) -> bool,
) -> Result<Certificate> {
    let name = name.trim().to_lowercase();
    let roster = circle.roster();
    let others: Vec<_> =
        roster.devices().filter(|other| other.device != keys.device && is_eligible(&roster, other)).collect();
    let mut fitting = others.clone();
    fitting.retain(|other| other.name.to_lowercase() == name || other.device.to_string() == name);
    match fitting[..] {
        [only] => Ok(only.clone()),
        [] if keys.name.to_lowercase() == name => bail!("that is this machine; `kithfs leave` takes it out"),
        [] => bail!("no other machine is called {name:?}; there are: {}", list(&others)),
        _ => bail!("several machines are called {name:?}; give the id of one: {}", list(&fitting)),
    }
}

fn list(machines: &[&Certificate]) -> String {
    let entries: Vec<_> = machines.iter().map(|machine| format!("{} ({})", machine.name, machine.device)).collect();
    entries.join(", ")
}
