//! When a person is told of trouble.

use std::time::Duration;

use tokio::time::sleep;

use super::machine::{Lan, Machine};
use crate::disk::rows::Table;
use crate::policy::alarm::Alarm;
use crate::runtime::IDLE_TICK;

const SECOND: Duration = Duration::from_secs(1);

fn has_told(machine: &Machine) -> bool {
    let alarms = machine.parts().base.db.lock().all::<Alarm>(Table::Alarm).unwrap();
    alarms.iter().any(|(_, alarm)| alarm.is_sent)
}

/// A machine without friends, some time after a look that found no trouble.
async fn calm_for(time: Duration) -> Machine {
    let mut laptop = Lan::new().machine(0, "laptop", "");
    laptop.start().await;
    sleep(IDLE_TICK).await;
    sleep(laptop.parts().base.runtime.clock.next_tick(IDLE_TICK) + time).await;
    laptop
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_shorter_patience_counts_at_once_on_a_calm_machine() {
    let laptop = calm_for(SECOND).await;
    laptop.configure("notify.after = \"4s\"\n").await;
    laptop.write("photo", b"with nowhere to go").await;

    sleep(2 * SECOND).await;
    assert!(!has_told(&laptop));
    sleep(8 * SECOND).await;
    assert!(has_told(&laptop));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn the_calm_before_trouble_is_not_counted_as_trouble() {
    let laptop = calm_for(40 * SECOND).await;
    laptop.write("photo", b"with nowhere to go").await;
    laptop.configure("notify.after = \"20s\"\n").await;

    sleep(19 * SECOND).await;
    assert!(!has_told(&laptop));
    sleep(11 * SECOND).await;
    assert!(has_told(&laptop));
}
