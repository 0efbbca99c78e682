//! A few seeds, and the scenario of every finding. Each run has a process of its own, as under `scripts/simulate`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use rusty_fork::{fork, rusty_fork_id};
use tempfile::NamedTempFile;

use super::run::play;
use super::scenario::{Action, Scenario, draw};
use super::shrink::shrink;
use super::story::Report;
use super::world::directory_for_disks;

const REPORT_VARIABLE: &str = "KITHFS_TEST_REPORT";
/// A seed's run ends after this many steps here, so that the tests stay quick.
const STEPS_OF_A_SEED: usize = 120;

/// The process runs the calling test again up to this call, so a test must always pass the same scenario.
fn play_alone(scenario: &Scenario) -> Report {
    let test = std::thread::current().name().unwrap().to_owned();
    let report = NamedTempFile::new().unwrap();
    let prepare = |command: &mut std::process::Command| {
        command.env(REPORT_VARIABLE, report.path()).env("TZ", "UTC");
    };
    let in_child = || {
        let played = play(scenario, directory_for_disks().unwrap().path()).unwrap();
        fs::write(env::var_os(REPORT_VARIABLE).unwrap(), serde_json::to_vec(&played).unwrap()).unwrap();
    };
    let status = fork(&test, rusty_fork_id!(), prepare, |child, _| child.wait().unwrap(), in_child).unwrap();
    assert!(status.success(), "the run ended with {status}");
    serde_json::from_slice(&fs::read(report.path()).unwrap()).unwrap()
}

fn assert_keeps_the_promises(scenario: &Scenario) {
    let report = play_alone(scenario);
    assert!(report.finding.is_none(), "{}", report.story.join("\n"));
    assert!(report.counts.faults > 0, "no fault was played:\n{}", report.story.join("\n"));
}

fn beginning_of(seed: u64, devices: usize) -> Scenario {
    let mut scenario = draw(seed, Some(1), Some(devices));
    scenario.steps.truncate(STEPS_OF_A_SEED);
    scenario
}

#[test]
fn one_seed_gives_the_same_hash_twice() {
    let scenario = beginning_of(1, 3);
    let first = play_alone(&scenario);
    let second = play_alone(&scenario);
    assert_eq!(first.story, second.story);
    assert_eq!(first.hash, second.hash);
    assert!(first.finding.is_none(), "{}", first.story.join("\n"));
}

#[test]
fn two_devices_keep_the_promises() {
    assert_keeps_the_promises(&beginning_of(2, 2));
}

#[test]
fn three_devices_keep_the_promises() {
    assert_keeps_the_promises(&beginning_of(3, 3));
}

#[test]
fn five_devices_keep_the_promises() {
    assert_keeps_the_promises(&beginning_of(4, 5));
}

fn findings() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scenarios")
}

macro_rules! findings {
    ($($name:ident),+ $(,)?) => {
        $(#[test]
        fn $name() {
            let path = findings().join(concat!(stringify!($name), ".jsonl"));
            assert_keeps_the_promises(&Scenario::read(&path).unwrap());
        })+

        #[test]
        fn every_saved_scenario_is_a_test() {
            for entry in fs::read_dir(findings()).unwrap() {
                let path = entry.unwrap().path();
                let name = path.file_stem().unwrap().to_str().unwrap();
                assert!([$(stringify!($name)),+].contains(&name), "{name} is not in the list of findings");
            }
        }
    };
}

findings![
    a_blank_folder_merges_past_a_lost_base,
    a_blank_folder_says_that_no_snapshot_is_left,
    a_device_gives_up_its_own_lost_snapshot,
    a_device_notices_what_its_own_store_has_lost,
    a_directory_whose_listing_is_lost_can_be_removed,
    a_folder_outlives_its_lost_root,
    a_folder_that_began_anew_does_not_delete_older_files,
    a_founder_without_a_snapshot_gets_back_in,
    a_holder_that_is_stopped_often_counts_none_of_it,
    a_pack_on_a_holder_out_of_reach_is_not_lost,
    a_paused_sync_asks_the_holders,
    a_published_file_outlasts_a_power_cut_and_lost_content,
    a_rebuilt_folder_names_no_paths_of_the_old_one,
    a_recovered_machine_keeps_its_circle_without_its_database,
    a_recovered_machine_notices_files_that_no_index_lists,
    a_recovery_falls_back_on_released_index_files,
    a_recovery_reads_a_released_pack_whose_copy_is_lost,
    a_recovery_reads_packs_whose_released_index_is_lost_too,
    a_recovery_reads_unlisted_packs_of_a_live_writer,
    a_rolled_back_folder_does_not_delete_what_it_never_had,
    a_second_card_replaces_nothing_while_the_backup_is_at_risk,
    a_stopped_holder_does_not_count_its_grace,
    a_sync_looks_at_its_own_store,
    a_writer_on_a_full_disk_does_not_wait_for_ever,
    an_upload_that_is_no_longer_needed_is_not_said_to_wait,
    snapshots_whose_heads_were_only_in_a_lost_database_are_kept,
    two_devices_that_have_lost_their_databases_find_each_other,
    two_siblings_do_not_keep_each_other_busy,
];

#[test]
fn a_saved_scenario_reads_back_as_it_was() {
    for seed in 0..20 {
        let scenario = draw(seed, None, None);
        assert_eq!(Scenario::parse(&scenario.to_text()).unwrap(), scenario);
    }
}

#[test]
fn a_bad_scenario_is_refused_with_its_line() {
    let machine = r#"{"name":"nas","owner":1,"uplink_mbit":5,"delay_ms":2,"slowest_disk_ms":9,"settings":[]}"#;
    let cases = [
        ("nonsense", "line 2: it is not a JSON object"),
        (machine, "line 2: nas is described for the second time"),
        (r#"{"seed":1}"#, "line 2: the seed must come first"),
        (r#"{"at_ms":0,"machine":"nas","fault":"wipe_store"}"#, "`wipe-store`"),
        (r#"{"at_ms":0,"machine":"nas","fault":"kill","user":"sync"}"#, "line 2: a step has"),
        (r#"{"at_ms":0,"machine":"nas","user":{"save":{"path":"a","bytes":1}}}"#, "missing field `fsync`"),
        (r#"{"at_ms":0,"machine":"nas","fault":{"rot":{"percent":1,"of":2}}}"#, "unknown field `of`"),
        (r#"{"at_ms":0,"machine":"other","fault":"kill"}"#, "line 2: no line above describes"),
        (r#"{"at_ms":0,"machine":"nas","fault":{"rot":{"percent":101}}}"#, "line 2: 101 is no percentage"),
    ];
    for (line, expected) in cases {
        let error = format!("{:#}", Scenario::parse(&format!("{machine}\n{line}")).unwrap_err());
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn shrinking_leaves_only_the_steps_that_matter() {
    let scenario = draw(1, Some(1), Some(4));
    let faults: Vec<_> = scenario.steps.iter().filter(|step| matches!(step.action, Action::Fault(_))).collect();
    let culprits = [faults[1].clone(), faults[faults.len() - 2].clone()];
    let fails = |shorter: &Scenario| culprits.iter().all(|culprit| shorter.steps.contains(culprit));
    assert_eq!(shrink(&scenario, 1000, fails).steps, culprits);
    assert_eq!(shrink(&scenario, 0, fails), scenario);
    let without_steps = shrink(&scenario, 1000, |_| true);
    assert_eq!(without_steps.steps, []);
    assert_eq!(shrink(&without_steps, 1000, |_| true), without_steps);
}
