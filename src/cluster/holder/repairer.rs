//! Keyless repair: any member rebuilds a pack, checks it against its id, and mints fresh fragments.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::future::join_all;
use tokio::sync::{Mutex, Semaphore};

use super::inquirer::{Held, Inquirer};
use super::writer::Writer;
use crate::circle::Circle;
use crate::format::ids::{DeviceId, Digest};
use crate::format::inventory::Rank;
use crate::format::manifest::FragmentLabel;
use crate::format::rebuild::mint;
use crate::format::wire::{FragmentSource, Job, Offer, Purpose, Refusal};
use crate::fragments::{Delivery, Examiner, Finding, HolderClient, Judge, Rebuilt, distribute};
use crate::net::connection::CallError;
use crate::net::lanes::{Direction, Lanes};
use crate::policy::placement::has_room;
use crate::policy::repair_plan::proactive::{DOWNLOADS_PER_REPAIRER, JOBS_PER_REPAIRER};
use crate::policy::room::Admission;
use crate::runtime::Tasks;

/// This many more takers are asked than there are fragments to place.
const EXTRA_TAKERS: usize = 3;

pub struct Repaired {
    pub placed: Vec<FragmentSource>,
    /// The sources that turned out to be wrong.
    pub wrong: Vec<FragmentSource>,
}

/// How many jobs run at once.
pub struct Slots {
    reactive: Semaphore,
    proactive: Semaphore,
    proactive_downloads: Semaphore,
    running: AtomicU64,
}

impl Default for Slots {
    fn default() -> Self {
        Self {
            reactive: Semaphore::new(1),
            proactive: Semaphore::new(JOBS_PER_REPAIRER),
            proactive_downloads: Semaphore::new(DOWNLOADS_PER_REPAIRER),
            running: AtomicU64::new(0),
        }
    }
}

/// Counts a job for as long as it runs.
struct Running<'a>(&'a AtomicU64);

impl<'a> Running<'a> {
    fn new(count: &'a AtomicU64) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Makes a pack's fragments one at a time, and keeps the last for the next taker.
struct Minter<'a> {
    rebuilt: Rebuilt,
    needed: u8,
    tasks: &'a Tasks,
    last: Option<(FragmentLabel, Bytes)>,
    has_failed: bool,
}

impl Minter<'_> {
    async fn fragment(&mut self, index: u8) -> Option<(FragmentLabel, Bytes)> {
        self.last.take_if(|(label, _)| label.index != index);
        if self.last.is_none() && !self.has_failed {
            let pack = self.rebuilt.bytes.clone();
            let manifest = self.rebuilt.manifest.clone();
            let needed = self.needed;
            let make = move || {
                let bytes = mint(&pack, needed, index)?;
                Some((FragmentLabel { manifest, index, hash: Digest::of(&bytes) }, bytes))
            };
            self.last = self.tasks.blocking(make).await;
            self.has_failed = self.last.is_none();
        }
        self.last.clone()
    }
}

pub struct Repairer {
    pub(super) this_device: DeviceId,
    pub(super) circle: Arc<Circle>,
    pub(super) lanes: Arc<Lanes>,
    pub(super) client: Arc<HolderClient>,
    pub(super) examiner: Arc<Examiner>,
    pub(super) inquirer: Arc<Inquirer>,
    pub(super) writer: Arc<Writer>,
    pub(super) slots: Slots,
    pub(super) tasks: Tasks,
}

impl Repairer {
    pub fn jobs_running(&self) -> u64 {
        self.slots.running.load(Ordering::Relaxed)
    }

    pub async fn repair(&self, job: Job) -> Result<Repaired, CallError> {
        let (jobs, downloads) = match job.purpose {
            Purpose::Repair => (&self.slots.reactive, None),
            Purpose::Proactive => (&self.slots.proactive, Some(&self.slots.proactive_downloads)),
            _ => return Err(Refusal::Invalid.into()),
        };
        let _slot = jobs.acquire().await;
        let _running = Running::new(&self.slots.running);
        let takers = self.willing_takers(&job).await?;
        let examination = self.examiner.examine(job.owner, job.pack, job.purpose);
        let download = match downloads {
            Some(downloads) => downloads.acquire().await.ok(),
            None => None,
        };
        let (rebuilt, findings) = examination.rebuild(&job.sources, Judge::Fetched).await;
        drop(download);
        examination.raise_doubts(&findings).await;
        let placed = match rebuilt {
            Some(rebuilt) => self.place(&job, rebuilt, takers, findings.with(Finding::Good).collect()).await?,
            None => Vec::new(),
        };
        Ok(Repaired { placed, wrong: findings.with(Finding::Bad).collect() })
    }

    /// The takers are asked before anything is downloaded, since the master does not know what an owner's share leaves.
    async fn willing_takers(&self, job: &Job) -> Result<Vec<DeviceId>, CallError> {
        let asked = &job.takers[..job.takers.len().min(job.indexes.len() + EXTRA_TAKERS)];
        self.lanes.admit(Direction::Outward, job.purpose).await?;
        let answers = join_all(asked.iter().map(|&device| self.inquirer.ask(device, job.owner, job.pack.id))).await;
        let is_willing = |held: Held| {
            let is_occupied = held.fragment.is_some_and(|(_, rank)| rank == Rank::Core || rank == job.purpose.rank());
            !is_occupied && has_room(held.room.core_bytes, job.pack.fragment_length())
        };
        let mut willing = Vec::new();
        for (&device, answer) in asked.iter().zip(answers) {
            if answer.is_ok_and(is_willing) {
                willing.push(device);
            }
        }
        if willing.is_empty() { Err(Refusal::Full.into()) } else { Ok(willing) }
    }

    async fn place(
        &self,
        job: &Job,
        rebuilt: Rebuilt,
        takers: Vec<DeviceId>,
        witnesses: Vec<FragmentSource>,
    ) -> Result<Vec<FragmentSource>, Refusal> {
        let minter = Minter { rebuilt, needed: job.pack.needed, tasks: &self.tasks, last: None, has_failed: false };
        let minter = &Mutex::new(minter);
        let witnesses = &witnesses;
        let deliver = |index, device| async move {
            let Some((label, bytes)) = minter.lock().await.fragment(index).await else { return Delivery::Needless };
            let offer = Offer { label, purpose: job.purpose, witnesses: witnesses.clone() };
            match self.give(device, offer, bytes).await {
                Ok(()) => Delivery::Taken,
                Err(error) => {
                    tracing::debug!("{} did not take a fragment: {error}", self.circle.name_of(device));
                    Delivery::Refused
                }
            }
        };
        let placed = distribute(job.indexes.clone(), takers, 1, deliver).await;
        if minter.lock().await.has_failed { Err(Refusal::Invalid) } else { Ok(placed) }
    }

    async fn give(&self, device: DeviceId, offer: Offer, bytes: Bytes) -> Result<(), CallError> {
        if device != self.this_device {
            return self.client.offer(device, offer, &bytes, Admission::Ordinary).await;
        }
        // The examiner has checked the manifest's signature, and this device minted the fragment itself.
        let manifest = offer.label.manifest.open_trusted()?;
        let slot = self.writer.prepare(&manifest, &offer, Admission::Ordinary).await?;
        Ok(self.writer.write(&manifest, &offer, bytes, slot).await?)
    }
}
