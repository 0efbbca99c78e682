//! A device's source of random choices. Secrets do not come from here: they always come from the system.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::distr::{Distribution, StandardUniform};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone)]
pub struct Random(Arc<Mutex<StdRng>>);

impl Random {
    #[expect(clippy::disallowed_methods, reason = "this is where the system's randomness is read")]
    pub fn system() -> Self {
        Self(Arc::new(Mutex::new(StdRng::from_rng(&mut rand::rng()))))
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn seeded(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(StdRng::seed_from_u64(seed))))
    }

    pub fn value<T>(&self) -> T
    where
        StandardUniform: Distribution<T>,
    {
        self.0.lock().random()
    }

    /// A generator of the caller's own, for a shuffle or for a function of `policy`.
    pub fn generator(&self) -> StdRng {
        StdRng::from_rng(&mut *self.0.lock())
    }
}
