//! Says what this device holds, or what its map says that another does. Its methods block.

use std::sync::Arc;

use tokio::sync::watch;

use crate::circle::Circle;
use crate::cluster::accusations::Accusations;
use crate::cluster::map::SharedMap;
use crate::format::ids::{DeviceId, OwnerId};
use crate::format::inventory::{Digests, Item};
use crate::format::wire::{MAX_NAMED, Refusal, Room, Scope, Summary};
use crate::settings::Settings;
use crate::store::fragments::Store;

pub struct Listings {
    pub(super) circle: Arc<Circle>,
    pub(super) store: Arc<Store>,
    pub(super) map: Arc<SharedMap>,
    pub(super) accusations: Arc<Accusations>,
    pub(super) settings: watch::Receiver<Settings>,
}

impl Listings {
    /// `known` is the root of the digests that the asker has.
    pub fn summary(&self, asker: OwnerId, scope: Scope, known: u64) -> Result<Summary, Refusal> {
        let (version, items) = match scope {
            // An owner is about to call its backup safe, so for an owner the disk itself is asked.
            Scope::Mine => self.store.rescanned_inventory(Some(asker))?,
            _ => self.inventory(asker, scope)?,
        };
        let settings = self.settings.borrow().clone();
        let room = match scope {
            Scope::Mine => self.store.room(Some(asker), &settings)?,
            Scope::All => self.store.room(None, &settings)?,
            Scope::Copy(_) => Room::default(),
        };
        let digests = Digests::of(&items);
        Ok(Summary {
            version,
            room,
            budget: settings.repair_budget,
            digests: (digests.root() != known).then(|| digests.listed()),
            accused: self.accusations.all().into_iter().take(MAX_NAMED).collect(),
        })
    }

    pub fn list(&self, asker: OwnerId, scope: Scope, buckets: &[u8]) -> Result<Vec<Item>, Refusal> {
        let (_, mut items) = self.inventory(asker, scope)?;
        items.retain(|item| buckets.contains(&item.name.pack.bucket()));
        Ok(items)
    }

    /// The inventory comes with its version.
    fn inventory(&self, asker: OwnerId, scope: Scope) -> Result<(u64, Vec<Item>), Refusal> {
        match scope {
            Scope::Mine => self.store.known_inventory(Some(asker)),
            Scope::All => {
                let (version, items) = self.store.known_inventory(None)?;
                Ok((version, self.shared_only(items, asker, self.circle.own_device())))
            }
            Scope::Copy(holder) => {
                let map = self.map.lock();
                let report = map.report(holder).ok_or(Refusal::Missing)?;
                let version = report.version;
                let items = report.items().copied().collect();
                drop(map);
                Ok((version, self.shared_only(items, asker, holder)))
            }
        }
    }

    /// The asker sees only the fragments of the owners that it holds for too.
    fn shared_only(&self, mut items: Vec<Item>, asker: OwnerId, holder: DeviceId) -> Vec<Item> {
        let shared = self.circle.roster().shared(asker, holder);
        items.retain(|item| shared.contains(&item.name.owner));
        items
    }
}
