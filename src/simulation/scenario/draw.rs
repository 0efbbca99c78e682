//! Draws a scenario from a seed.
//!
//! Steps come in bursts, with gaps from milliseconds to minutes, so that faults meet each other and work that is under
//! way. Each seed leaves out some kinds of step and favours others, since some states are reached only when a common
//! step does not happen.

use std::collections::BTreeMap;
use std::ops::Range;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use super::circle::{Member, draw_circle};
use super::steps::{
    Action, Command, DAY_MS, Fault, HOUR_MS, MINUTE_MS, Part, Routine, SCRATCH, SECOND_MS, Scenario, Step,
};

/// The long runs outlast the shipped grace, and the longest silence that still confirms a backup.
/// Each length has its weight.
const DAYS: [(u64, u32); 7] = [(1, 22), (2, 14), (3, 6), (5, 3), (7, 2), (18, 2), (35, 1)];
const BURSTS: Range<usize> = 40..90;
const DIRECTORIES: [&str; 5] = ["", "documents", "documents/old", "pictures", SCRATCH];
const PARTS: [Part; 5] = [Part::DeviceDatabase, Part::FolderDatabase, Part::Content, Part::Cache, Part::HeadLogs];

/// Adds one kind of step for the present machine, with whatever ends it.
type Kind = fn(&mut Drawing);

/// Each kind has its weight.
const COMMANDS: [(u32, Kind); 21] = [
    (60, |d| d.user(Drawing::save)),
    (4, |d| d.user(|d| Command::SaveAgain { path: d.new_path() })),
    (8, |d| d.user(|d| Command::Append { path: d.known_path(), bytes: d.file_size() })),
    (6, |d| d.user(|d| Command::Move { path: d.known_path(), to: d.new_path() })),
    (14, |d| d.user(|d| Command::Delete { path: d.known_path() })),
    (12, |d| d.user(|d| Command::Read { path: d.known_path() })),
    (1, |d| d.user(|_| Command::Ignore)),
    (8, |d| d.user(|d| Command::SaveInSource { name: d.file_name(), bytes: d.file_size() })),
    (2, |d| d.user(|_| Command::KeepImport)),
    (4, |d| d.user(|d| Command::ImportCard { bytes: d.file_size() })),
    (14, |d| d.user(|_| Command::Sync)),
    (12, |d| d.user(|d| Command::Evict { path: d.choose(&DIRECTORIES).into() })),
    (2, |d| d.user(|d| Command::Pin { path: d.choose(&DIRECTORIES[1..]).into() })),
    (6, |d| d.user(|_| Command::ForgetOld)),
    (8, |d| d.user(|_| Command::Prune)),
    (2, |d| d.user(|_| Command::Verify)),
    (2, |d| d.user(|d| Command::Pause { minutes: d.choose(&[5, 60, 600]) })),
    (2, |d| d.user(Drawing::change_offer)),
    (1, Drawing::leave),
    (3, Drawing::remove),
    (14, Drawing::drill),
];

const FAULTS: [(u32, Kind); 14] = [
    (12, |d| d.fault_until(Fault::Kill, Routine::SwitchOn, HOUR_MS)),
    (20, Drawing::cut_power),
    (8, |d| d.fault_until(Fault::Freeze, Routine::SwitchOn, DAY_MS)),
    (10, |d| d.fault_until(Fault::Unplug, Routine::Reconnect, DAY_MS)),
    (8, Drawing::separate),
    (6, Drawing::fill_disk),
    (5, Drawing::set_clock),
    (6, |d| d.fault(|d| Fault::Rot { percent: d.choose(&[5, 30, 100]) })),
    (5, |d| d.fault(|d| Fault::DeleteFragments { percent: d.choose(&[5, 30, 100]) })),
    (3, |d| d.fault(|_| Fault::WipeStore)),
    (8, Drawing::lose_parts),
    (3, Drawing::roll_back),
    (1, |d| d.lose_machine(|replaces| Fault::Reinstall { replaces })),
    (2, |d| d.lose_machine(|replaces| Fault::Die { replaces })),
];

/// `days` and `size` are drawn too, unless they are given.
pub fn draw(seed: u64, days: Option<u64>, size: Option<usize>) -> Scenario {
    let mut random = StdRng::seed_from_u64(seed);
    let (drawn_days, _) = *DAYS.choose_weighted(&mut random, |(_, weight)| *weight).unwrap();
    let length_ms = days.unwrap_or(drawn_days) * DAY_MS;
    let members = draw_circle(&mut random, size, length_ms);
    let mut drawing = Drawing { random, members, steps: Vec::new(), paths: BTreeMap::new(), now_ms: 0, machine: 0 };
    drawing.add_bursts(length_ms);
    drawing.add_sessions();

    let Drawing { members, mut steps, .. } = drawing;
    steps.retain(|step| step.at_ms < length_ms);
    steps.sort_by_key(|step| step.at_ms);
    Scenario { seed, study: None, machines: members.into_iter().map(|member| member.specification).collect(), steps }
}

struct Drawing {
    random: StdRng,
    members: Vec<Member>,
    steps: Vec<Step>,
    /// The paths that each owner has used.
    paths: BTreeMap<u8, Vec<String>>,
    now_ms: u64,
    machine: usize,
}

impl Drawing {
    fn add_bursts(&mut self, length_ms: u64) {
        let commands = self.favour(&COMMANDS);
        let faults = self.favour(&FAULTS);
        let count = self.random.random_range(BURSTS);
        let mut starts: Vec<_> = (0..count).map(|_| self.random.random_range(0..length_ms)).collect();
        starts.sort_unstable();
        for start_ms in starts {
            self.now_ms = start_ms;
            for position in 0..self.random.random_range(1..=14) {
                if position == 0 || self.random.random_bool(0.4) {
                    self.turn_to_another_machine();
                }
                let kinds = if self.random.random_bool(0.33) { &faults } else { &commands };
                let (_, kind) = *kinds.choose_weighted(&mut self.random, |(weight, _)| *weight).unwrap();
                kind(self);
                self.now_ms += self.gap_ms(10..10 * MINUTE_MS);
            }
        }
    }

    /// The first kind always stays.
    fn favour(&mut self, kinds: &[(u32, Kind)]) -> Vec<(u32, Kind)> {
        let mut favoured = kinds.to_vec();
        for (weight, _) in &mut favoured[1..] {
            *weight *= self.choose(&[0, 1, 1, 3]);
        }
        favoured
    }

    fn turn_to_another_machine(&mut self) {
        let is_on = |member: &Member| member.sessions.iter().any(|session| session.contains(&self.now_ms));
        let on = (0..self.members.len()).filter(|&number| is_on(&self.members[number]));
        self.machine = on.choose(&mut self.random).unwrap_or(self.machine);
    }

    fn add_sessions(&mut self) {
        for number in 0..self.members.len() {
            self.machine = number;
            let end = if self.members[number].sleeps { Routine::Sleep } else { Routine::ShutDown };
            for session in self.members[number].sessions.clone() {
                self.add(session.start, Action::Routine(Routine::SwitchOn));
                self.add(session.end, Action::Routine(end.clone()));
            }
        }
    }

    fn add(&mut self, at_ms: u64, action: Action) {
        self.steps.push(Step { at_ms, machine: self.members[self.machine].specification.name.clone(), action });
    }

    fn user(&mut self, command: impl FnOnce(&mut Self) -> Command) {
        let command = command(self);
        self.add(self.now_ms, Action::User(command));
    }

    fn fault(&mut self, fault: impl FnOnce(&mut Self) -> Fault) {
        let fault = fault(self);
        self.add(self.now_ms, Action::Fault(fault));
    }

    fn fault_until(&mut self, fault: Fault, end: Routine, longest_ms: u64) {
        self.add(self.now_ms, Action::Fault(fault));
        let end_ms = self.now_ms + self.gap_ms(SECOND_MS..longest_ms);
        self.add(end_ms, Action::Routine(end));
    }

    /// Each order of magnitude is as likely as any other.
    fn gap_ms(&mut self, range: Range<u64>) -> u64 {
        self.random.random_range((range.start as f64).ln()..(range.end as f64).ln()).exp() as u64
    }

    fn choose<T: Copy>(&mut self, options: &[T]) -> T {
        *options.choose(&mut self.random).unwrap()
    }

    fn owner(&self) -> u8 {
        self.members[self.machine].specification.owner
    }

    fn any_machine(&mut self) -> String {
        self.members.choose(&mut self.random).unwrap().specification.name.clone()
    }

    /// A few files have several chunks, and the rarest fill more than a pack.
    fn file_size(&mut self) -> usize {
        match self.random.random_range(0..2000) {
            0 => 20_000_000,
            1..60 => self.random.random_range(500_000..2_500_000),
            _ => self.gap_ms(100..200_000) as usize,
        }
    }

    fn file_name(&mut self) -> String {
        format!("file{}", self.random.random_range(0..8))
    }

    fn new_path(&mut self) -> String {
        let directory = self.choose(&DIRECTORIES);
        let name = format!("file{}", self.steps.len());
        let path = if directory.is_empty() { name } else { format!("{directory}/{name}") };
        self.paths.entry(self.owner()).or_default().push(path.clone());
        path
    }

    /// Recent paths are the likeliest, so that an owner's devices get in each other's way.
    fn known_path(&mut self) -> String {
        let known = self.paths.get(&self.owner()).cloned().unwrap_or_default();
        if known.is_empty() {
            return self.new_path();
        }
        let age = self.gap_ms(1..known.len() as u64 + 1) as usize;
        known[known.len() - age.clamp(1, known.len())].clone()
    }

    fn save(&mut self) -> Command {
        let path = if self.random.random_bool(0.4) { self.known_path() } else { self.new_path() };
        Command::Save { path, bytes: self.file_size(), fsync: self.random.random() }
    }

    fn change_offer(&mut self) -> Command {
        Command::Set { key: "store.offer".into(), value: self.choose(&["0", "300kB", "2MB", "50GB", "50GB"]).into() }
    }

    fn leave(&mut self) {
        self.user(|_| Command::Leave);
        let back_ms = self.now_ms + self.gap_ms(HOUR_MS..2 * DAY_MS);
        self.add(back_ms, Action::Routine(Routine::SwitchOn));
    }

    fn remove(&mut self) {
        let target = self.any_machine();
        let is_stolen = self.random.random_bool(0.3);
        self.user(|_| if is_stolen { Command::Revoke { target } } else { Command::Remove { target } });
    }

    fn drill(&mut self) {
        let owner = self.members.choose(&mut self.random).unwrap().specification.owner;
        self.add(self.now_ms, Action::Routine(Routine::Drill { owner }));
    }

    fn cut_power(&mut self) {
        let after_syncs = self.gap_ms(1..40) as u32 - 1;
        self.fault(|_| Fault::PowerCut { after_syncs });
        if self.random.random() {
            self.user(Self::save);
        }
        let back_ms = self.now_ms + self.gap_ms(MINUTE_MS..2 * HOUR_MS);
        self.add(back_ms, Action::Routine(Routine::SwitchOn));
    }

    fn separate(&mut self) {
        let from = self.any_machine();
        self.fault_until(Fault::Separate { from }, Routine::Reconnect, 3 * DAY_MS);
    }

    fn fill_disk(&mut self) {
        let free_bytes = self.choose(&[0, 10 << 20, 100 << 20]);
        self.fault_until(Fault::FillDisk { free_bytes }, Routine::FreeDisk, 2 * DAY_MS);
    }

    fn set_clock(&mut self) {
        let error_s = self.gap_ms(60..30 * 365 * 86_400) as i64 * self.choose(&[-1, 1]);
        self.fault_until(Fault::SetClock { error_s }, Routine::CorrectClock, 3 * DAY_MS);
    }

    fn lose_parts(&mut self) {
        let count = self.choose(&[1, 1, 2, 3]);
        let parts = PARTS.sample(&mut self.random, count).copied().collect();
        self.fault_until(Fault::Lose { parts }, Routine::SwitchOn, HOUR_MS);
    }

    fn roll_back(&mut self) {
        let copied_ms = self.now_ms.saturating_sub(self.gap_ms(MINUTE_MS..10 * DAY_MS));
        self.add(copied_ms, Action::Routine(Routine::CopyDisk));
        self.fault_until(Fault::RollBack, Routine::SwitchOn, HOUR_MS);
    }

    /// Some machines are never replaced.
    fn lose_machine(&mut self, fault: fn(bool) -> Fault) {
        let fault = fault(self.random.random());
        if self.random.random_bool(0.8) {
            self.fault_until(fault, Routine::SwitchOn, 3 * DAY_MS);
        } else {
            self.fault(|_| fault);
            let now_ms = self.now_ms;
            self.members[self.machine].sessions.retain(|session| session.start < now_ms);
        }
    }
}
