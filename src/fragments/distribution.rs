//! The one loop that gives a pack's fragments to holders.

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::format::ids::DeviceId;
use crate::format::wire::FragmentSource;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Taken,
    /// The next taker is tried.
    Refused,
    /// This index is given up.
    Needless,
}

/// Delivers each index to a taker of its own, in the takers' order, and returns the fragments that were taken.
/// No taker is asked twice, and at most `at_once` deliveries are under way.
pub async fn distribute<F: Future<Output = Delivery>>(
    indexes: Vec<u8>,
    takers: Vec<DeviceId>,
    at_once: usize,
    deliver: impl Fn(u8, DeviceId) -> F,
) -> Vec<FragmentSource> {
    let mut indexes = indexes.into_iter();
    let mut takers = takers.into_iter();
    let mut under_way = FuturesUnordered::new();
    let mut refused = None;
    let mut placed = Vec::new();
    loop {
        while under_way.len() < at_once.max(1)
            && let Some(index) = refused.take().or_else(|| indexes.next())
            && let Some(device) = takers.next()
        {
            under_way.push(labelled(FragmentSource { device, index }, deliver(index, device)));
        }
        match under_way.next().await {
            Some((source, Delivery::Taken)) => placed.push(source),
            Some((source, Delivery::Refused)) => refused = Some(source.index),
            Some((_, Delivery::Needless)) => {}
            None => return placed,
        }
    }
}

async fn labelled(source: FragmentSource, delivery: impl Future<Output = Delivery>) -> (FragmentSource, Delivery) {
    (source, delivery.await)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{Instant, sleep};

    use super::Delivery::{Needless, Refused, Taken};
    use super::*;

    /// Each delivery takes a second. Returns each index that was taken with its taker, and the seconds that it took.
    async fn run(indexes: &[u8], answers: &[Delivery], at_once: usize) -> (Vec<(u8, u8)>, u64) {
        let started = Instant::now();
        let takers = (0..answers.len() as u8).map(|number| DeviceId([number; 32])).collect();
        let deliver = |_, device: DeviceId| async move {
            sleep(Duration::from_secs(1)).await;
            answers[usize::from(device.0[0])]
        };
        let placed = distribute(indexes.to_vec(), takers, at_once, deliver).await;
        let mut placed: Vec<_> = placed.iter().map(|source| (source.index, source.device.0[0])).collect();
        placed.sort_unstable();
        (placed, started.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_refused_fragment_goes_to_the_next_taker_and_a_needless_one_to_nobody() {
        let answers = [Refused, Taken, Needless, Taken, Taken];
        assert_eq!(run(&[7, 8, 9], &answers, 1).await, (vec![(7, 1), (9, 3)], 4));
        assert_eq!(run(&[7, 8, 9], &answers, usize::MAX).await, (vec![(7, 3), (8, 1)], 2));
    }

    #[tokio::test(start_paused = true)]
    async fn it_ends_when_the_takers_run_out() {
        assert_eq!(run(&[1, 2, 3], &[Taken, Refused], 8).await, (vec![(1, 0)], 1));
        assert_eq!(run(&[], &[Taken], 8).await, (vec![], 0));
    }
}
