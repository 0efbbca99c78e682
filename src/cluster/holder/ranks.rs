//! Changes the rank of a fragment when another member asks, but only on this device's own findings.

use std::sync::Arc;

use tokio::sync::watch;

use super::witnesses::Witnesses;
use crate::format::ids::DeviceId;
use crate::format::inventory::{FragmentName, Rank};
use crate::format::manifest::FragmentLabel;
use crate::format::wire::{FragmentSource, Purpose, Refusal};
use crate::fragments::{Examiner, Finding, Judge};
use crate::policy::repair_plan::hand_over::may_demote;
use crate::runtime::Tasks;
use crate::settings::Settings;
use crate::store::fragments::Store;

pub struct Ranks {
    pub(super) this_device: DeviceId,
    pub(super) store: Arc<Store>,
    pub(super) witnesses: Arc<Witnesses>,
    pub(super) examiner: Arc<Examiner>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
}

impl Ranks {
    /// Makes a spare fragment core, if it is sound and this holder is not giving its owner's fragments away.
    pub async fn promote(&self, name: FragmentName) -> Result<(), Refusal> {
        let store = self.store.clone();
        let settings = self.settings.borrow().clone();
        let promote = move || {
            if store.is_over(name.owner, &settings) {
                return Err(Refusal::Full);
            }
            store.check(name)?;
            store.rerank(name, &[Rank::Spare], Some(Rank::Core))
        };
        self.tasks.blocking(promote).await
    }

    /// Makes a core fragment spare, if enough others prove theirs.
    pub async fn demote(&self, name: FragmentName, target: u8) -> Result<(), Refusal> {
        let label = self.check(name).await?;
        let pack = label.manifest.open_trusted().map_err(|_| Refusal::Damaged)?.pack;
        let testimony = self.witnesses.hear(name, pack).await;
        if !may_demote((name.index, self.this_device), &testimony.witnesses, pack.code(), target) {
            return Err(Refusal::TooFew);
        }
        let store = self.store.clone();
        self.tasks.blocking(move || store.rerank(name, &[Rank::Core], Some(Rank::Spare))).await
    }

    /// Marks a fragment as damaged, if it does not fit the pack that it and `others` rebuild.
    pub async fn doubt(&self, name: FragmentName, mut others: Vec<FragmentSource>) -> Result<(), Refusal> {
        // The check itself condemns a fragment that does not match its label.
        let Ok(label) = self.check(name).await else { return Ok(()) };
        let manifest = label.manifest.open_trusted().map_err(|_| Refusal::Damaged)?;
        if label.is_vouched_for(&manifest) {
            return Ok(());
        }
        let own = FragmentSource { device: self.this_device, index: name.index };
        others.insert(0, own);
        let examination = self.examiner.examine(name.owner, manifest.pack, Purpose::Audit);
        let (_, findings) = examination.rebuild(&others, Judge::Fetched).await;
        if !findings.with(Finding::Bad).any(|source| source == own) {
            return Ok(());
        }
        let store = self.store.clone();
        let mark_damaged = move || {
            // Repair may have put a good fragment under the same name meanwhile.
            let is_same = store.check(name).is_ok_and(|(now, _)| now.hash == label.hash);
            if is_same { store.mark_damaged(name) } else { Ok(()) }
        };
        self.tasks.blocking(mark_damaged).await
    }

    async fn check(&self, name: FragmentName) -> Result<FragmentLabel, Refusal> {
        let store = self.store.clone();
        self.tasks.blocking(move || store.check(name).map(|(label, _)| label)).await
    }
}
