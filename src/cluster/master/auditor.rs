//! Challenges the holders of a pack, and enters what it finds in the map.

use std::sync::Arc;

use crate::circle::Circle;
use crate::cluster::map::{FailedAudits, PackView, SharedMap, fragment_name, sources};
use crate::format::wire::{FragmentSource, Purpose};
use crate::fragments::{Examiner, Finding};

const SUSPECTS_AT_ONCE: usize = 64;

pub struct Auditor {
    pub(super) circle: Arc<Circle>,
    pub(super) examiner: Arc<Examiner>,
    pub(super) map: Arc<SharedMap>,
}

impl Auditor {
    /// Returns the fragments that failed.
    pub async fn challenge(&self, view: &PackView) -> Vec<FragmentSource> {
        let examination = self.examiner.examine(view.owner, view.pack, Purpose::Audit);
        let held = sources(view.fragments.iter().map(|fragment| (fragment.holder, fragment.index)));
        let findings = examination.challenge(&held).await;
        for &(FragmentSource { device, index }, finding) in findings.iter() {
            let name = fragment_name(view, index);
            match finding {
                Finding::Silent => {}
                Finding::Good => self.map.lock().pass_audit(device, name),
                Finding::Bad => {
                    let is_news = self.map.lock().fail_audit(device, name);
                    if is_news {
                        tracing::warn!("{} failed an audit of pack {}", self.circle.name_of(device), view.pack.id);
                        self.map.announce_loss();
                    }
                }
            }
        }
        examination.raise_doubts(&findings).await;
        findings.with(Finding::Bad).collect()
    }

    /// What another device found wrong is challenged here before it is believed.
    pub async fn challenge_suspects(&self) {
        for _ in 0..SUSPECTS_AT_ONCE {
            let view = {
                let mut map = self.map.lock();
                let Some(name) = map.take_suspect() else { return };
                map.pack(name.owner, name.pack, FailedAudits::Included)
            };
            if let Some(view) = view {
                self.challenge(&view).await;
            }
        }
    }
}
