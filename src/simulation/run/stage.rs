//! The machines and their users while a scenario is played. Time passes only here, and the checks run as it does.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use futures::FutureExt;
use futures::future::select_all;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::checker::Checker;
use super::people::{Keeper, addresses_of, invite_and_join};
use super::user::{Outcome, User};
use crate::format::ids::DeviceId;
use crate::simulation::scenario::{Command, Scenario};
use crate::simulation::story::{Checked, Story, broken};
use crate::simulation::truth::folders::KeptImport;
use crate::simulation::world::{Machine, Surroundings, panics};
use crate::store::site::is_store;

/// The checks run this soon after anything has happened, and then at ever longer intervals.
const FIRST_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(20 * 60);
const PAUSE_GROWTH: u32 = 4;

struct Answer {
    machine: usize,
    device: DeviceId,
    command: Command,
    outcome: Result<Outcome>,
}

pub struct Stage {
    pub machines: Vec<Machine>,
    /// These are in the order of the machines.
    pub keepers: Vec<Keeper>,
    pub checker: Checker,
    pub story: Story,
    pub surroundings: Surroundings,
    /// The owners who are in the circle.
    admitted: BTreeSet<u8>,
    answers: (mpsc::UnboundedSender<Answer>, mpsc::UnboundedReceiver<Answer>),
    retried_at: Instant,
}

impl Stage {
    pub fn new(scenario: &Scenario, directory: &Path) -> Self {
        let surroundings = Surroundings::new(scenario.seed, directory);
        let mut checker = if scenario.study.is_some() { Checker::for_study() } else { Checker::default() };
        for owner in scenario.machines.iter().map(|machine| machine.owner).collect::<BTreeSet<_>>() {
            checker.truth.catalog.add_owner(owner);
        }
        Self {
            machines: scenario.machines.iter().map(|machine| Machine::new(machine, &surroundings)).collect(),
            keepers: scenario.machines.iter().map(|_| Keeper::default()).collect(),
            checker,
            story: Story::new(directory),
            surroundings,
            admitted: BTreeSet::new(),
            answers: mpsc::unbounded_channel(),
            retried_at: Instant::now(),
        }
    }

    pub fn number_of(&self, name: &str) -> Option<usize> {
        self.machines.iter().position(|machine| machine.specification.name == name)
    }

    pub fn tell(&mut self, number: usize, text: &str) {
        self.story.tell(&format!("{} {text}", self.machines[number].specification.name));
    }

    pub fn random_for(&self, purpose: &str) -> StdRng {
        StdRng::seed_from_u64(self.surroundings.seed_for(purpose))
    }

    pub fn is_admitted(&self, owner: u8) -> bool {
        self.admitted.contains(&owner)
    }

    /// An owner whom no member knows any more must be invited again.
    pub fn forget_unknown_owners(&mut self) {
        let members = (0..self.machines.len()).filter(|&number| self.is_online_member(number));
        let circles: Vec<_> =
            members.map(|number| self.machines[number].awake().unwrap().parts.base.circle.clone()).collect();
        for (&id, (owner, _)) in &self.checker.truth.catalog.owners {
            if !circles.is_empty() && circles.iter().all(|circle| !circle.roster().admits(id)) {
                self.admitted.remove(owner);
            }
        }
    }

    pub fn is_member(&self, number: usize) -> bool {
        let is_kept = |device| !self.checker.truth.history.removed.contains(&device);
        self.keepers[number].has_joined && self.machines[number].device().is_some_and(is_kept)
    }

    pub fn is_online_member(&self, number: usize) -> bool {
        self.is_member(number) && self.machines[number].awake().is_some() && !self.machines[number].is_unplugged
    }

    pub async fn wait_until(&mut self, moment: Instant) -> Checked {
        let mut pause = FIRST_PAUSE;
        while Instant::now() < moment {
            let running = self.machines.iter().filter(|machine| machine.daemon.is_some());
            let mut power_cuts: Vec<_> = running.map(|machine| machine.await_power_cut().boxed_local()).collect();
            power_cuts.push(sleep_until(moment.min(Instant::now() + pause)).boxed_local());
            let answer = tokio::select! {
                biased;
                answer = self.answers.1.recv() => answer,
                _ = select_all(power_cuts) => None,
            };
            if let Some(answer) = answer {
                self.hear(answer)?;
            }
            self.check().await?;
            pause = (pause * PAUSE_GROWTH).min(LONGEST_PAUSE);
            if self.retried_at.elapsed() >= LONGEST_PAUSE {
                self.retry_starts().await?;
            }
        }
        Ok(())
    }

    pub async fn check(&mut self) -> Checked {
        while let Some(number) = self.machines.iter().position(|machine| machine.disk.has_lost_power()) {
            self.story.counts.faults += 1;
            self.tell(number, "loses its power");
            self.checker.truth.note_power_cut(&self.machines[number]);
            self.crash(number).await;
        }
        while let Ok(answer) = self.answers.1.try_recv() {
            self.hear(answer)?;
        }
        if let Some(panic) = panics::take() {
            broken!(DaemonRuns, "{panic}");
        }
        self.checker.check(&self.machines, &self.surroundings.switchboard, &mut self.story)
    }

    fn hear(&mut self, Answer { machine, device, command, outcome }: Answer) -> Checked {
        let truth = &mut self.checker.truth;
        let Some(folder) = truth.folders.get_mut(&device) else { return Ok(()) };
        match outcome {
            Ok(Outcome::Done) => {}
            Ok(Outcome::Fsynced(size)) => {
                folder.owed.entry(size).or_default();
                folder.unsynced.remove(&size);
            }
            Ok(Outcome::Synced { began }) => {
                folder.synced_at = Some(began);
                truth.contacts.note_sync(device, began);
            }
            Ok(Outcome::KeepsImport) => folder.kept_import = KeptImport::Begun,
            Ok(Outcome::WrongBytes(path)) => broken!(RightBytes, "reading {path} gave bytes that nobody wrote"),
            Err(error) => self.tell(machine, &format!("fails as it {command}: {error:#}")),
        }
        Ok(())
    }

    /// The command runs beside whatever happens next, and ends with its daemon.
    pub fn begin(&mut self, number: usize, command: Command) {
        let machine = &self.machines[number];
        let Some(daemon) = machine.awake() else { return };
        let user = User {
            owner: machine.specification.owner,
            parts: daemon.parts.clone(),
            folder: daemon.device.folder.clone(),
            outside: machine.outside.clone(),
            versions: self.checker.truth.versions.clone(),
        };
        let device = daemon.parts.base.keys.device;
        let answers = self.answers.0.clone();
        let text = command.to_string();
        daemon.process.runtime.tasks.job(async move || {
            let outcome = user.run(&command).await;
            answers.send(Answer { machine: number, device, command, outcome }).ok();
        });
        self.story.counts.commands += 1;
        self.tell(number, &text);
    }

    pub async fn crash(&mut self, number: usize) {
        self.keepers[number].wants_it_on = false;
        self.machines[number].kill().await;
        if let Some(device) = self.machines[number].device() {
            self.checker.truth.note_crash(device);
            self.checker.truth.contacts.forget_since(device, Instant::now());
        }
    }

    /// Makes the machine blank, but for its store if that is kept.
    pub async fn erase(&mut self, number: usize, keeps_store: bool) -> Checked {
        self.crash(number).await;
        self.check().await?;
        let machine = &mut self.machines[number];
        let Some(device) = machine.device() else { return Ok(()) };
        let store = machine.home.default_store.clone();
        machine.erase(|path| keeps_store && path.starts_with(&store));
        self.checker.excuse_losses();
        self.checker.truth.note_end_of(device)
    }

    pub async fn retry_starts(&mut self) -> Checked {
        for number in 0..self.machines.len() {
            let is_running = self.machines[number].daemon.is_some() && self.keepers[number].has_joined;
            if self.keepers[number].wants_it_on && !is_running {
                self.bring_up(number).await?;
            }
        }
        self.retried_at = Instant::now();
        Ok(())
    }

    /// Sets the machine up if it is blank, starts it, and has it join. Whatever fails is tried again later.
    pub async fn bring_up(&mut self, number: usize) -> Checked {
        self.keepers[number].wants_it_on = true;
        if let Err(error) = self.try_to_bring_up(number).await {
            self.tell(number, &format!("does not get going: {error:#}"));
        }
        // A recovery that failed has proved the store's fragments meanwhile, and now the store is nobody's again.
        let machine = &self.machines[number];
        if machine.keys.is_none() && is_store(&machine.home.default_store) {
            self.checker.truth.note_brief_holder(self.keepers[number].next_keys(machine).device, machine)?;
            self.checker.excuse_losses();
        }
        self.check().await
    }

    async fn try_to_bring_up(&mut self, number: usize) -> Result<()> {
        let owner = self.machines[number].specification.owner;
        let members = (0..self.machines.len()).filter(|&other| other != number && self.is_online_member(other));
        let member = members.choose(&mut self.random_for(&format!("member {}", self.story.counts.checks)));
        let has_sibling = self.machines.iter().any(|other| other.specification.owner == owner && other.keys.is_some());

        if self.machines[number].keys.is_none() && self.is_admitted(owner) {
            let peers = member.and_then(|member| self.machines[member].awake()).map(addresses_of).unwrap_or_default();
            self.keepers[number].recover(&mut self.machines[number], &peers).await?;
            self.story.counts.recoveries += 1;
            let name = self.keepers[number].devices.last().unwrap().1.clone();
            self.tell(number, &format!("is recovered as {name}"));
        } else if self.machines[number].keys.is_none() {
            anyhow::ensure!(!has_sibling, "its owner's first machine has not joined yet");
            self.keepers[number].init(&mut self.machines[number]);
            if self.admitted.is_empty() {
                self.admit(number);
            }
        }
        if self.machines[number].daemon.is_none() {
            self.machines[number].start().await?;
        }
        if !self.keepers[number].has_joined {
            self.join(number, member).await?;
            self.admit(number);
        }
        Ok(())
    }

    async fn join(&mut self, number: usize, inviter: Option<usize>) -> Result<()> {
        let newcomer = self.machines[number].awake();
        // An earlier `join` may have succeeded although its answer never came.
        if newcomer.is_some_and(|it| it.parts.base.circle.member_count() > 1) {
            return Ok(());
        }
        let inviter = inviter.and_then(|member| self.machines[member].awake());
        let (Some(newcomer), Some(inviter)) = (newcomer, inviter) else {
            anyhow::bail!("no member is there to invite it");
        };
        invite_and_join(newcomer, inviter).await?;
        self.tell(number, "joins");
        Ok(())
    }

    fn admit(&mut self, number: usize) {
        self.keepers[number].has_joined = true;
        self.admitted.insert(self.machines[number].specification.owner);
    }
}
