//! How much of the local disk kithfs leaves free.

/// Below this, writes fail, so that the databases can still record a deletion.
pub const RESERVE_BYTES: u64 = 32 << 20;

/// How much a holder that is full takes beyond that from each owner, for what records a deletion and frees its space.
pub const DELETION_RESERVE_BYTES: u64 = 16 << 20;

/// On what terms a holder is asked to take a fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Ordinary,
    /// If it is full, from its reserve.
    Reserve,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
}

impl Space {
    /// Below this, safe content is evicted and pending content is uploaded at once.
    pub fn floor(&self) -> u64 {
        (self.total_bytes / 20).clamp(4 * RESERVE_BYTES, 2 << 30)
    }

    pub fn is_tight(&self) -> bool {
        self.free_bytes < self.floor()
    }

    pub fn admits(&self, bytes: u64) -> bool {
        self.free_bytes >= RESERVE_BYTES.saturating_add(bytes)
    }

    /// How many bytes of safe content should go.
    pub fn excess(&self, cache_bytes: u64, limit: Option<u64>) -> u64 {
        // Once below the floor, go well above it, so as not to evict at every write.
        let short = if self.is_tight() { self.floor() * 3 / 2 - self.free_bytes } else { 0 };
        let over_limit = limit.map_or(0, |limit| cache_bytes.saturating_sub(limit));
        short.max(over_limit).min(cache_bytes)
    }

    /// Whether to fetch content that nobody is waiting for. It must never push other content out.
    pub fn welcomes(&self, bytes: u64, cache_bytes: u64, limit: Option<u64>) -> bool {
        self.free_bytes.saturating_sub(bytes) >= 2 * self.floor()
            && limit.is_none_or(|limit| cache_bytes.saturating_add(bytes) <= limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn everything_stays_local_down_to_the_floor_or_the_limit() {
        let roomy = Space { free_bytes: 300 * MIB, total_bytes: 512 * MIB };
        assert_eq!(roomy.excess(100 * MIB, None), 0);
        assert_eq!(roomy.excess(100 * MIB, Some(30 * MIB)), 70 * MIB);
        let tight = Space { free_bytes: 100 * MIB, ..roomy };
        assert_eq!(tight.excess(400 * MIB, None), 92 * MIB);
        assert_eq!(tight.excess(MIB, None), MIB);
    }

    #[test]
    fn the_floor_is_a_twentieth_of_the_disk_within_bounds() {
        let floor = |total_bytes| Space { free_bytes: 0, total_bytes }.floor();
        assert_eq!([512 * MIB, 20_000 * MIB, 1 << 40].map(floor), [128 * MIB, 1000 * MIB, 2048 * MIB]);
    }

    #[test]
    fn no_write_is_admitted_into_the_reserve() {
        let space = Space { free_bytes: RESERVE_BYTES + 10, total_bytes: 512 * MIB };
        assert!(space.admits(10));
        assert!(!space.admits(11));
        assert!(!space.admits(u64::MAX));
    }

    #[test]
    fn background_fetches_never_cause_eviction() {
        for free in (0..1000).step_by(7) {
            for bytes in (0..300).step_by(11) {
                let before = Space { free_bytes: free * MIB, total_bytes: 1024 * MIB };
                if before.welcomes(bytes * MIB, 50 * MIB, Some(200 * MIB)) {
                    let after = Space { free_bytes: (free - bytes) * MIB, ..before };
                    assert_eq!(after.excess((50 + bytes) * MIB, Some(200 * MIB)), 0);
                }
            }
        }
    }
}
