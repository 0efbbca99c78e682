//! Draws the machines of a circle, and the hours at which each is on.

use std::ops::Range;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::steps::{DAY_MS, HOUR_MS, MINUTE_MS, Specification};

/// Each size has its weight. Most circles are a family's.
const SIZES: [(usize, u32); 11] =
    [(2, 10), (3, 24), (4, 26), (5, 18), (6, 10), (7, 4), (8, 3), (9, 2), (10, 1), (11, 1), (12, 1)];
/// Each machine talks to every other, so a run takes as long as its days times the square of its size.
const MOST_PAIR_DAYS: u64 = 150;
/// The files are small too, so the first offers do get full.
const LAPTOP_OFFERS: [&str; 8] = ["0", "500kB", "3MB", "20MB", "50GB", "50GB", "50GB", "50GB"];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Nas,
    Desktop,
    Laptop,
}

pub struct Member {
    pub specification: Specification,
    pub sessions: Vec<Range<u64>>,
    /// It is put to sleep, and not shut down.
    pub sleeps: bool,
}

pub fn draw_circle(random: &mut StdRng, size: Option<usize>, length_ms: u64) -> Vec<Member> {
    let (drawn_size, _) = *SIZES.choose_weighted(random, |(_, weight)| *weight).unwrap();
    let largest_size = (MOST_PAIR_DAYS * DAY_MS / length_ms).isqrt().max(3);
    let drawn_size = drawn_size.min(largest_size as usize);
    // With the shipped grace, only the longest runs would see a holder drop anything.
    let has_short_grace = random.random_bool(0.5);
    let first_owner: u8 = random.random_range(0..200);
    let mut owner = first_owner;
    let mut members = Vec::new();
    for number in 0..size.unwrap_or(drawn_size) {
        let kind = match random.random_range(0..10) {
            0..8 if number == 0 => Kind::Nas,
            0 => Kind::Nas,
            1..4 => Kind::Desktop,
            _ => Kind::Laptop,
        };
        let is_sibling = number > 0 && random.random_bool(0.35);
        if !is_sibling {
            owner += 1;
        }
        let its_owner = if is_sibling { random.random_range(first_owner + 1..=owner) } else { owner };
        let mut specification = draw_machine(random, kind, number, its_owner);
        if has_short_grace {
            specification.settings.push(("store.grace".into(), ["6h", "1d"].choose(random).unwrap().to_string()));
        }
        // Most are set up together, on the first evening.
        let is_late = number > 1 && random.random_bool(0.2);
        let joins_ms = if is_late { random.random_range(0..length_ms) } else { number as u64 * MINUTE_MS };
        let sessions = draw_sessions(random, kind, joins_ms, length_ms);
        members.push(Member { specification, sessions, sleeps: kind == Kind::Laptop && random.random() });
    }
    members
}

pub fn draw_machine(random: &mut StdRng, kind: Kind, number: usize, owner: u8) -> Specification {
    let (name, offer, slowest_disk_ms) = match kind {
        Kind::Nas => ("nas", "2TB", 200),
        Kind::Desktop => ("desktop", "200GB", 30),
        Kind::Laptop => ("laptop", *LAPTOP_OFFERS.choose(random).unwrap(), 10),
    };
    let mut settings = vec![("store.offer".to_owned(), offer.to_owned())];
    if random.random_bool(0.2) {
        settings.push(("cache.limit".into(), "200kB".into()));
    }
    Specification {
        name: format!("{name}{number}"),
        owner,
        uplink_mbit: random.random_range(5..=40),
        delay_ms: random.random_range(2..=40),
        slowest_disk_ms,
        settings,
    }
}

pub fn draw_sessions(random: &mut StdRng, kind: Kind, joins_ms: u64, length_ms: u64) -> Vec<Range<u64>> {
    let hours = match kind {
        Kind::Nas => return std::iter::once(joins_ms..u64::MAX).collect(),
        Kind::Desktop => 6..14,
        Kind::Laptop => 2..7,
    };
    let mut sessions: Vec<_> = std::iter::once(joins_ms..joins_ms + 2 * HOUR_MS).collect();
    let habit_ms = random.random_range(0..9 * HOUR_MS);
    let mut day_ms = joins_ms / DAY_MS * DAY_MS;
    while day_ms < length_ms {
        let start_ms = day_ms + habit_ms + random.random_range(0..3 * HOUR_MS);
        let end_ms = start_ms + random.random_range(hours.start * HOUR_MS..hours.end * HOUR_MS);
        if sessions.last().is_some_and(|last| last.end < start_ms) {
            sessions.push(start_ms..end_ms);
        }
        let days_away = match random.random_range(0..40) {
            0 => random.random_range(3..20),
            1..6 => 1,
            _ => 0,
        };
        day_ms += (1 + days_away) * DAY_MS;
    }
    sessions
}
