//! How far to fetch ahead of a program that reads in order.

use std::time::Duration;

const MOST_BYTES: u64 = 8 << 20;
/// On a link that moves less within the horizon, fetching ahead would only hold up the block that is waited for.
const LEAST_BYTES: u64 = 2 << 20;
/// The horizon is well within the deadline of a read.
const HORIZON: Duration = Duration::from_secs(4);
/// A shorter fetch measures the round trip, and not the rate.
const TELLING_BYTES: u64 = 256 << 10;

/// Returns the bytes for all readers together, after a fetch took this long, or `None` if that fetch says nothing.
/// The window goes by the bytes that crossed the link, since what comes next may not be compressed.
pub fn window(plain_bytes: u64, fetched_bytes: u64, took: Duration) -> Option<u64> {
    if plain_bytes < TELLING_BYTES {
        return None;
    }
    let bytes_within_horizon = (fetched_bytes as f64 * HORIZON.div_duration_f64(took)) as u64;
    if bytes_within_horizon < LEAST_BYTES { Some(0) } else { Some(bytes_within_horizon.min(MOST_BYTES)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_is_what_arrives_in_four_seconds() {
        let windows = [0, 10, 1000, 2000, 4000].map(|millis| window(1 << 20, 1 << 20, Duration::from_millis(millis)));
        assert_eq!(windows, [8 << 20, 8 << 20, 4 << 20, 2 << 20, 0].map(Some));
        assert_eq!(window(100, 100, Duration::from_secs(1)), None);
        assert_eq!(window(1 << 20, 50_000, Duration::from_millis(500)), Some(0));
    }
}
