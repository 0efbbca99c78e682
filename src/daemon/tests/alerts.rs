//! When a person is told of trouble.

use std::time::Duration;

use tokio::time::sleep;

use super::machine::{Lan, Machine};
use crate::disk::rows::Table;
use crate::policy::alarm::Alarm;
use crate::runtime::IDLE_TICK;

fn has_told(machine: &Machine) -> bool {
    let alarms = machine.parts().base.db.lock().all::<Alarm>(Table::Alarm).unwrap();
    alarms.iter().any(|(_, alarm)| alarm.is_sent)
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_shorter_patience_counts_at_once_on_a_calm_machine() {
    let mut laptop = Lan::new().machine(0, "laptop", "");
    laptop.start().await;
    // Just after a look that found no trouble, the next one is furthest away.
    let second = Duration::from_secs(1);
    sleep(IDLE_TICK).await;
    sleep(laptop.parts().base.runtime.clock.next_tick(IDLE_TICK) + second).await;
    laptop.configure("notify.after = \"4s\"\n").await;
    laptop.write("photo", b"with nowhere to go").await;

    sleep(2 * second).await;
    assert!(!has_told(&laptop));
    sleep(8 * second).await;
    assert!(has_told(&laptop));
}
