//! The devices that this one has caught making a wrong fragment.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::format::ids::DeviceId;

#[derive(Default)]
pub struct Accusations(Mutex<BTreeSet<DeviceId>>);

impl Accusations {
    pub fn accuse(&self, device: DeviceId) {
        self.0.lock().insert(device);
    }

    pub fn all(&self) -> BTreeSet<DeviceId> {
        self.0.lock().clone()
    }
}
