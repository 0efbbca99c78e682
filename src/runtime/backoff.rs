//! Pauses that grow for as long as trying again achieves nothing.

use std::time::Duration;

#[derive(Clone, Copy, Default)]
pub struct Backoff {
    attempts: u32,
}

impl Backoff {
    /// The first pause is the shortest, and each further one is twice as long, up to the longest.
    pub fn next_pause(&mut self, shortest: Duration, longest: Duration) -> Duration {
        let pause = shortest.saturating_mul(2u32.saturating_pow(self.attempts));
        self.attempts = self.attempts.saturating_add(1);
        pause.min(longest)
    }

    pub fn reset(&mut self) {
        self.attempts = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest_and_begin_again() {
        let next_s =
            |backoff: &mut Backoff| backoff.next_pause(Duration::from_secs(1), Duration::from_secs(5)).as_secs();
        let mut backoff = Backoff::default();
        let pauses: Vec<_> = (0..100).map(|_| next_s(&mut backoff)).collect();
        assert_eq!(pauses[..3], [1, 2, 4]);
        assert_eq!(pauses[3..], [5; 97]);
        backoff.reset();
        assert_eq!(next_s(&mut backoff), 1);
    }
}
