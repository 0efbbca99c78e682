//! Asks any device, this one included, what it has of one pack.

use std::sync::Arc;

use tokio::sync::watch;

use crate::format::ids::{DeviceId, OwnerId, PackId};
use crate::format::inventory::Rank;
use crate::format::wire::{Refusal, Request, Response, Room};
use crate::net::Connections;
use crate::net::connection::CallError;
use crate::runtime::Tasks;
use crate::settings::Settings;
use crate::store::fragments::Store;

pub struct Held {
    pub fragment: Option<(u8, Rank)>,
    /// How much more it takes of the pack's owner.
    pub room: Room,
    /// It is false on a holder that is giving fragments away.
    pub is_staying: bool,
}

impl From<Held> for Response {
    fn from(Held { fragment, room, is_staying }: Held) -> Self {
        Self::Held { fragment, room, is_staying }
    }
}

pub struct Inquirer {
    pub(super) this_device: DeviceId,
    pub(super) connections: Arc<Connections>,
    pub(super) store: Arc<Store>,
    pub(super) settings: watch::Receiver<Settings>,
    pub(super) tasks: Tasks,
}

impl Inquirer {
    pub async fn ask(&self, device: DeviceId, owner: OwnerId, pack: PackId) -> Result<Held, CallError> {
        if device == self.this_device {
            return Ok(self.held_here(owner, pack).await?);
        }
        let connection = self.connections.get(device).ok_or(CallError::Lost)?;
        match connection.ask(&Request::Ask { owner, pack }).await? {
            Response::Held { fragment, room, is_staying } => Ok(Held { fragment, room, is_staying }),
            _ => Err(CallError::UNEXPECTED),
        }
    }

    pub async fn held_here(&self, owner: OwnerId, pack: PackId) -> Result<Held, Refusal> {
        let store = self.store.clone();
        let settings = self.settings.borrow().clone();
        let look = move || {
            Ok(Held {
                fragment: store.held(owner, pack)?,
                room: store.room(Some(owner), &settings)?,
                is_staying: !store.is_over(owner, &settings),
            })
        };
        self.tasks.blocking(look).await
    }
}
