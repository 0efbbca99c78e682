//! Small seeded runs that guard the results in `docs/evaluation.md`.

use super::churn::{Model, Session};
use super::nat::{Connections, Method};
use super::proactive::{Order, Rules};
use super::replicate::{Community, Eviction};
use super::statistics::mean;
use super::{heads, keepalive, loss, nat, proactive, repair, replicate, trace};
use crate::policy::keepalive::{Schedule, Weibull};
use crate::policy::redundancy::Code;

struct Comparison {
    oracle: repair::Outcome,
    protector: repair::Outcome,
    /// Protector's repairs, as a share of the oracle's.
    cost: f64,
}

fn against_oracle(model: Model, days: f64, code: Code) -> Comparison {
    let populations = [1, 2, 3].map(|seed| model.population(1000, days, 1.0, seed));
    let policies = repair::policies(&populations[0]);
    let outcomes = repair::compare(&populations, &policies[..2], code, 300, 1);
    let oracle = outcomes[0];
    let protector = outcomes[1];
    Comparison { oracle, protector, cost: protector.repairs_per_object_day / oracle.repairs_per_object_day }
}

#[test]
fn protector_is_as_available_as_the_oracle_for_little_more() {
    let Comparison { oracle, protector, cost } = against_oracle(Model::Maze, 90.0, Code { needed: 1, total: 7 });
    assert!((oracle.repairs_per_object_day / 0.119 - 1.0).abs() < 0.1, "{oracle:?}");
    assert!((oracle.availability - 0.892).abs() < 0.01, "{oracle:?}");
    assert!((protector.availability - oracle.availability).abs() < 0.01, "{protector:?}");
    assert!(protector.accuracy >= 0.7, "{protector:?}");
    assert!(cost <= 1.1, "{cost}");

    let Comparison { oracle, protector, cost } = against_oracle(Model::Planetlab, 90.0, Code { needed: 6, total: 14 });
    assert!((protector.availability - oracle.availability).abs() < 0.01, "{protector:?}");
    assert!(cost <= 1.12, "{cost}");
}

#[test]
fn protector_learns_a_mixed_population_within_a_week() {
    let Comparison { protector, cost, .. } = against_oracle(Model::Mixed, 14.0, Code { needed: 6, total: 12 });
    assert!(protector.availability > 0.9999, "{protector:?}");
    assert!(cost < 1.3, "{cost}");
}

#[test]
fn ordering_by_protector_loses_less_than_by_who_is_online() {
    let population = Model::Daily.population(200, 90.0, 1.0, 1);
    let setup = proactive::Setup { rules: Rules::Paper, objects: 2000, offer_bytes: 1_000_000_000, seed: 1 };
    let simulate = |order| proactive::simulate(&population, proactive::Policy { order, budget: Some(1000.0) }, setup);
    let protector = simulate(Order::Protector);
    let online = simulate(Order::OnlineCount);
    assert!(2.0 * protector.lost[89] < online.lost[89]);
    assert!(protector.traffic.iter().all(|&rate| rate <= 1000.0));
}

#[test]
fn the_lottery_leaves_fewer_files_behind_than_fifo() {
    let workgroup = Community { peers: 100, online: 0.333 };
    let lottery = replicate::simulate(Eviction::Lottery, workgroup, 5.0, 300, 1);
    let fifo = replicate::simulate(Eviction::Fifo, workgroup, 5.0, 300, 1);
    assert!(lottery[3] > fifo[3]);
    assert!(mean(&lottery) > mean(&fifo));
}

#[test]
fn the_default_schedule_cuts_both_delays_and_the_budgeted_one_the_median_by_a_quarter() {
    let ratios = |schedule| {
        let pacing = keepalive::pacing(schedule, Weibull::PUBLISHED, 30, 20);
        keepalive::against_fixed(&keepalive::simulate(pacing, 30, 3000, 1))
    };
    let fixed = ratios(Schedule::Fixed);
    assert!((fixed.mean - 1.0).abs() < 0.05);
    assert!((fixed.median - 1.0).abs() < 0.05);
    let default = ratios(Schedule::default());
    assert!(default.mean < 0.92);
    assert!(default.median < 0.92);
    assert!(ratios(Schedule::Budgeted).median <= 0.76);
}

#[test]
fn the_search_sends_a_fifth_of_the_messages_and_breaks_nothing() {
    let week = nat::simulate(Method::Search, Connections::Week, 3000, 1);
    let weibull = nat::simulate(Method::Search, Connections::Weibull, 3000, 1);
    assert!(week.messages <= 0.2);
    assert!(weibull.messages <= 0.25);
    assert_eq!(week.broken + weibull.broken, 0);
}

#[test]
fn timestamps_save_reads_and_find_no_newer_heads() {
    let [timestamps, all] = heads::simulate(10_000, 0.35, 20_000, 1);
    assert!(timestamps.reads < 3.0);
    assert!(all.current >= timestamps.current);
}

#[test]
fn the_estimate_of_loss_errs_on_the_safe_side_and_not_wildly() {
    let [estimated, simulated] = loss::simulate(5, Code { needed: 3, total: 5 }, 5, 30, 1);
    assert!(simulated <= estimated && estimated < 4.0 * simulated, "{estimated} against {simulated}");
}

#[test]
fn a_trace_reads_however_it_was_saved_and_a_bad_line_is_named() {
    let plain = "# hosts\na 2 100 200 300 2000100\n\nb\t1\t150.5 160\nc 0\n";
    let dos = format!("\u{feff}{}", plain.replace('\n', " \r\n"));
    let wide: Vec<u8> = dos.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let session = |start, end| Session { start, end };
    let expected = [vec![session(0.0, 100.0), session(200.0, 2e6)], vec![session(50.5, 60.0)]];
    for bytes in [plain.as_bytes(), &wide] {
        assert_eq!(trace::read(bytes).unwrap().hosts, expected);
    }
    for line in ["d", "d 2 1 2", "d 1 5 4", "d 1 x 4", "d 1 -1 4", "d 1 1 inf", "d 0.5 1"] {
        let error = trace::read(format!("{plain}{line}").as_bytes()).err().unwrap();
        assert!(error.starts_with("line 6: "), "{line}");
    }
    assert!(trace::read(b"a 1 0 100").err().unwrap().contains("days"));
}
