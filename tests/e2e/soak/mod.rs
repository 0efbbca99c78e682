//! Three owners work while things go wrong, never beyond the redundancy. `scripts/soak` runs it for longer.
//!
//! The seed fixes the order of the faults. How they interleave with the daemons' work differs from run to run.

mod machine;
mod writer;

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use self::machine::{Machine, Outage};
use self::writer::Writer;
use crate::harness::*;
use crate::repair::TWO_OF_FOUR;

const SETTINGS: &[(&str, &str)] = &[
    ("cluster.heartbeat", "2s"),
    ("repair.interval", "2s"),
    ("repair.typical_downtime", "10s"),
    ("repair.budget", "200KiB/s"),
    ("audit.interval", "5s"),
    ("store.grace", "2s"),
    ("retention.all", "36500d"),
];
const OUTAGES: [Outage; 5] = [Outage::Kill, Outage::Freeze, Outage::Partition, Outage::PowerCut, Outage::FullDisk];

fn heal(machines: &mut [Machine], writers: &mut [Writer], internet: &Internet) {
    for machine in machines.iter_mut() {
        machine.mend(internet);
    }
    for (writer, machine) in writers.iter_mut().zip(&*machines) {
        wait_for(&format!("{} to be safe", machine.device.name), || writer.settle(&machine.device));
    }
}

#[test]
fn every_safe_snapshot_outlives_a_storm_of_faults() {
    let seed = scale("KITHFS_TEST_SEED", 1);
    let seconds = scale("KITHFS_TEST_STORM_SECONDS", 60);
    let scratch = Scratch::with(&[SETTINGS, TWO_OF_FOUR, SNAPSHOTS_ON_REQUEST].concat());
    let internet = Internet::new();
    let mut machines: Vec<_> = (10..16).map(|number| Machine::new(&scratch, &internet, number)).collect();
    for machine in &machines[1..] {
        machine.device.ok(&["join", machines[0].device.ok(&["invite"]).trim()]);
    }
    let mut writers: [Writer; 3] = Default::default();
    let [mut rng, mut work_rng] = [0, 1].map(|stream| StdRng::seed_from_u64(2 * seed + stream));
    let started = Instant::now();
    let mut faults = 0;
    let log =
        |name: &str, what: &str| println!("seed {seed}, {:6.1} s: {name} {what}", started.elapsed().as_secs_f64());

    while started.elapsed().as_secs() < seconds {
        for (writer, machine) in writers.iter_mut().zip(&machines).filter(|(_, machine)| machine.is_awake()) {
            if writer.is_idle(&machine.device) && machine.outage != Some(Outage::FullDisk) {
                log(&machine.device.name, writer.work(&machine.device, &mut work_rng));
            }
        }
        // The pause decides where in that work the next fault falls.
        std::thread::sleep(Duration::from_millis(rng.random_range(0..25u64).pow(2)));
        let at = rng.random_range(0..machines.len());
        let roll = rng.random_range(0..40);
        let name = machines[at].device.name.clone();
        let down = machines.iter().filter(|machine| machine.outage.is_some()).count();
        match roll {
            _ if machines[at].outage.is_some() => {
                log(&name, "is back");
                machines[at].mend(&internet);
                continue;
            }
            0 => {
                heal(&mut machines, &mut writers, &internet);
                log(&name, "is replaced");
                let peer = machines[(at + 1) % machines.len()].device.listen.clone();
                machines[at].replace(&scratch, &format!("m{}-{faults}", at + 10), &peer);
                if let Some(writer) = writers.get(at) {
                    writer.assert_shown_by(&machines[at].device);
                }
            }
            1..3 => {
                heal(&mut machines, &mut writers, &internet);
                log(&name, "has fragments rot");
                machines[at].rot(&mut rng);
            }
            _ if down >= 2 => continue,
            3..7 => {
                let shift = *["+3h", "-3h", "+400d", "-400d"].choose(&mut rng).unwrap();
                log(&name, &format!("has its clock jump by {shift}"));
                machines[at].device.shift_clock(Some(shift));
            }
            _ => {
                let outage = *OUTAGES.choose(&mut rng).unwrap();
                log(&name, &format!("suffers: {outage:?}"));
                machines[at].suffer(outage, &internet);
            }
        }
        faults += 1;
    }

    heal(&mut machines, &mut writers, &internet);
    for (number, (writer, machine)) in writers.iter().zip(&machines).enumerate() {
        writer.assert_shown_by(&machine.device);
        let heir = internet.0.device(&scratch, &format!("heir{number}"), "/ip4/203.0.113.1/tcp/7465");
        heir.try_recover(&machine.device.kit, &machines[5].device.listen).expect(0);
        writer.assert_restored_by(&heir.started(), &scratch.path("restored"));
    }
    let snapshots: usize = writers.iter().map(|writer| writer.safe.len()).sum();
    log("the end:", &format!("{faults} faults, and all {snapshots} safe snapshots were restored exactly"));
}
