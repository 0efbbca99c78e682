//! Small seeded runs that guard the results in `docs/evaluation.md`.

use super::churn::Model;
use super::*;
use crate::policy::keepalive::{Schedule, Weibull};
use crate::policy::redundancy::Code;

/// The oracle's outcome, and Protector's with its cost as a share of the oracle's.
fn against_oracle(model: Model, days: f64, needed: u8, total: u8) -> (repair::Outcome, repair::Outcome, f64) {
    let populations = [1, 2, 3].map(|seed| model.population(1000, days, 1.0, seed));
    let outcomes =
        repair::compare(&populations, &repair::policies(&populations[0])[..2], Code { needed, total }, 300, 1);
    (outcomes[0], outcomes[1], outcomes[1].repairs_per_object_day / outcomes[0].repairs_per_object_day)
}

#[test]
fn protector_is_as_available_as_the_oracle_for_little_more() {
    let (oracle, protector, cost) = against_oracle(Model::Maze, 90.0, 1, 7);
    assert!(
        (oracle.repairs_per_object_day / 0.119 - 1.0).abs() < 0.1 && (oracle.availability - 0.892).abs() < 0.01,
        "{oracle:?}"
    );
    assert!(
        (protector.availability - oracle.availability).abs() < 0.01 && cost <= 1.1 && protector.accuracy >= 0.7,
        "{protector:?}"
    );
    let (oracle, protector, cost) = against_oracle(Model::Planetlab, 90.0, 6, 14);
    assert!((protector.availability - oracle.availability).abs() < 0.01 && cost <= 1.12, "{cost}");
}

#[test]
fn protector_learns_a_mixed_population_within_a_week() {
    let (_, protector, cost) = against_oracle(Model::Mixed, 14.0, 6, 12);
    assert!(protector.availability > 0.9999 && cost < 1.3, "{cost}");
}

#[test]
fn ordering_by_protector_loses_less_than_by_who_is_online() {
    let (population, setup) = (
        Model::Daily.population(200, 90.0, 1.0, 1),
        proactive::Setup { objects: 2000, offer_bytes: 1_000_000_000, seed: 1 },
    );
    let [protector, online] = [proactive::Order::Protector, proactive::Order::OnlineCount]
        .map(|order| proactive::simulate(&population, proactive::Policy { order, budget: Some(1000.0) }, setup));
    assert!(2.0 * protector.lost[89] < online.lost[89] && protector.traffic.iter().all(|&rate| rate <= 1000.0));
}

#[test]
fn the_lottery_leaves_fewer_files_behind_than_fifo() {
    let [lottery, fifo] = [replicate::Eviction::Lottery, replicate::Eviction::Fifo]
        .map(|it| replicate::simulate(it, (100, 0.333, 5.0), 300, 1));
    assert!(lottery[3] > fifo[3] && mean(&lottery) > mean(&fifo));
}

#[test]
fn the_default_schedule_cuts_both_delays_and_the_budgeted_one_the_median_by_a_quarter() {
    let ratios = |schedule| {
        keepalive::against_fixed(&keepalive::simulate(keepalive::pacing(schedule, Weibull::PUBLISHED, 20), 3000, 1))
    };
    assert!(ratios(Schedule::Fixed).iter().all(|ratio| (ratio - 1.0).abs() < 0.05));
    assert!(ratios(Schedule::default()).iter().all(|&ratio| ratio < 0.92) && ratios(Schedule::Budgeted)[1] <= 0.76);
}

#[test]
fn the_search_sends_a_fifth_of_the_messages_and_breaks_nothing() {
    let [week, weibull] = [false, true].map(|is_weibull| nat::simulate(nat::Method::Search, is_weibull, 3000, 1));
    assert!(week.messages <= 0.2 && weibull.messages <= 0.25 && week.broken + weibull.broken == 0);
}

#[test]
fn timestamps_save_reads_and_find_no_newer_heads() {
    let [timestamps, all] = heads::simulate(10_000, 0.35, 20_000, 1);
    assert!(timestamps.reads < 3.0 && all.current >= timestamps.current);
}

#[test]
fn the_estimate_of_loss_errs_on_the_safe_side_and_not_wildly() {
    let [estimated, simulated] = loss::simulate(5, Code { needed: 3, total: 5 }, 5, 30, 1);
    assert!(simulated <= estimated && estimated < 4.0 * simulated, "{estimated} against {simulated}");
}

#[test]
fn a_trace_reads_however_it_was_saved_and_a_bad_line_is_named() {
    let plain = "# hosts\na 2 100 200 300 2000100\n\nb\t1\t150.5 160\nc 0\n";
    let wide: Vec<u8> =
        format!("\u{feff}{}", plain.replace('\n', " \r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [plain.as_bytes(), &wide] {
        assert_eq!(trace::read(bytes).unwrap().hosts, [vec![(0.0, 100.0), (200.0, 2e6)], vec![(50.5, 60.0)]]);
    }
    for line in ["d", "d 2 1 2", "d 1 5 4", "d 1 x 4", "d 1 -1 4", "d 1 1 inf", "d 0.5 1"] {
        assert!(trace::read(format!("{plain}{line}").as_bytes()).err().unwrap().starts_with("line 6: "), "{line}");
    }
    assert!(trace::read(b"a 1 0 100").err().unwrap().contains("days"));
}
