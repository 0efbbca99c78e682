//! The simulator's command line.

use crate::harness::*;

#[test]
fn every_experiment_repeats_itself_by_seed_and_draws_a_plot() {
    let scratch = Scratch::new();
    let device = scratch.device("none");
    let plot = scratch.path("plot.svg");
    for experiment in [
        "repair --model circle --days 60 --needed 2 --total 4",
        "proactive --peers 30 --objects 100 --days 10 --budget 1kB/s",
        "replicate --files 100",
        "keepalive --failures 50",
        "nat --pairs 20",
        "heads --lookups 100",
    ] {
        let run = |more: &[&str]| device.ok(&[&["sim"], &experiment.split(' ').collect::<Vec<_>>()[..], more].concat());
        let first = run(&["--json", "--seed", "7", "--plot", text(&plot)]);
        assert!(first == run(&["--json", "--seed", "7"]) && first != run(&["--json", "--seed", "8"]), "{experiment}");
        let rows: Vec<serde_json::Value> = serde_json::from_str(&first).unwrap();
        assert_eq!(run(&[]).lines().count(), rows.len() + 1);
        assert!(std::fs::read_to_string(&plot).unwrap().contains(rows[1]["policy"].as_str().unwrap()), "{experiment}");
    }
    device.run(&["sim", "repair", "--needed", "8"]).expect(2).says("more than --total");
    device.run(&["sim", "repair", "--peers", "3"]).expect(2).says("never more than 3 peers");
    device.run(&["sim", "proactive", "--offer", "1MB"]).expect(2).says("do not fit");
}

#[test]
fn the_estimate_of_loss_falls_as_holders_join() {
    let scratch = Scratch::new().only_on_request();
    let (owner, _first) = scratch.circle(1, &[]);
    assert!(owner.status()["yearly_loss"].is_null());
    owner.write("file", "x");
    owner.sync();
    owner.run(&["status"]).says("about 1 in 4 that");
    let _more = ["b", "c"].map(|name| scratch.holder(name, &owner));
    owner.sync();
    assert!(owner.status()["yearly_loss"].as_f64().unwrap() < 0.003);
}
