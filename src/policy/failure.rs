//! Protector's F(d): the chance that a device which has been silent for d is gone, learned from the circle's history.
//!
//! The model is the chance of returning in each of a series of ever longer spans of silence. It starts from the
//! typical downtime and is pulled, in turn, towards the whole circle's absences, those that followed a session of
//! similar length, and the device's own. An absence that is still running counts as far as it has got.

use std::sync::LazyLock;
use std::time::Duration;

use super::presence::Presence;
use super::probability::Probability;

/// Silence beyond this is final.
pub const HORIZON: Duration = Duration::from_secs(30 * 86_400);
const SPANS: usize = 64;
const FIRST_SPAN_S: f64 = 0.1;
/// In each span, what was believed before weighs as much as this many absences.
const WEIGHT: f64 = 4.0;
/// Before there is history, a device lasts this many typical downtimes.
const PRIOR_LIFETIME: f64 = 200.0;
/// Absences fall into three groups: those of other devices after an unlike session, after an alike one, and its own.
const GROUPS: usize = 3;
const SESSION_CLASSES: [Duration; 2] = [Duration::from_secs(12 * 3600), Duration::from_secs(72 * 3600)];

/// The share of disconnections that are final, from the mean times to failure and to recovery.
pub fn final_share(up: f64, down: f64, lifetime: f64) -> Probability {
    Probability((up + down) / lifetime)
}

/// Returns F(d) for absences that are exponential with the mean `down`.
pub fn gone_probability(Probability(final_share): Probability, down: f64, silent: f64) -> Probability {
    Probability(final_share / (final_share + (1.0 - final_share) * (-silent / down).exp()))
}

static ENDS: LazyLock<[f64; SPANS]> = LazyLock::new(|| {
    std::array::from_fn(|span| {
        FIRST_SPAN_S * (HORIZON.as_secs_f64() / FIRST_SPAN_S).powf(span as f64 / (SPANS - 1) as f64)
    })
});

fn start_of(span: usize) -> f64 {
    span.checked_sub(1).map_or(0.0, |before| ENDS[before])
}

/// A length beyond the horizon gives `SPANS`.
fn span_of(length: Duration) -> usize {
    let length = length.as_secs_f64();
    ENDS.partition_point(|&end| end < length)
}

fn class_of(session: Duration) -> usize {
    SESSION_CLASSES.iter().filter(|&&bound| session >= bound).count()
}

/// Counts the absences that reached one span.
#[derive(Clone, Copy)]
struct Counts {
    /// These ended in it.
    ended: f32,
    /// These are still running, and have got no further.
    running: f32,
}

/// This is indexed by the class of the session before an absence, and then by span. A last span lies beyond the
/// horizon.
type Classes = [[Counts; SPANS + 1]; SESSION_CLASSES.len() + 1];

const NONE: Classes = [[Counts { ended: 0.0, running: 0.0 }; SPANS + 1]; SESSION_CLASSES.len() + 1];

fn count(classes: &mut Classes, presence: &Presence) {
    for absence in &presence.absences {
        classes[class_of(absence.session)][span_of(absence.length)].ended += 1.0;
    }
    if presence.was_seen {
        classes[class_of(presence.session)][span_of(presence.away)].running += 1.0;
    }
}

pub struct Model {
    /// F at the start of each span and at the horizon, before there is history.
    prior: [f64; SPANS + 1],
    typical_s: f64,
    classes: Classes,
}

fn prior(typical_s: f64, silent: f64) -> f64 {
    gone_probability(final_share(1.0, 1.0, PRIOR_LIFETIME), typical_s, silent).0
}

impl Model {
    pub fn fit<'a>(circle: impl IntoIterator<Item = &'a Presence>, typical_downtime: Duration) -> Self {
        let typical_s = typical_downtime.as_secs_f64();
        let mut classes = NONE;
        for presence in circle {
            count(&mut classes, presence);
        }
        let prior = std::array::from_fn(|span| prior(typical_s, start_of(span)));
        Self { prior, typical_s, classes }
    }

    /// The device must be one of those that the model was fitted to.
    pub fn gone_probability(&self, presence: &Presence) -> Probability {
        if presence.away.is_zero() {
            return Probability(0.0);
        }
        let silent = presence.away.as_secs_f64();
        let current_span = span_of(presence.away);
        if current_span == SPANS {
            return Probability(prior(self.typical_s, silent));
        }
        let class = class_of(presence.session);
        let mut own = NONE;
        count(&mut own, presence);
        // The spans are walked backwards, so that this can sum up, for each group, the absences that outlasted the
        // span.
        let mut outlasted = [0.0; GROUPS];
        let mut stays_away = 1.0;
        for span in (current_span..=SPANS).rev() {
            let ended = self.by_group(&own, class, |spans| spans[span].ended);
            let running = self.by_group(&own, class, |spans| spans[span].running);
            if span < SPANS {
                let mut stays = 1.0 - self.chance_of_returning(span, ended, outlasted);
                if span == current_span {
                    let share_left = (ENDS[span] - silent) / (ENDS[span] - start_of(span));
                    stays = stays.powf(share_left);
                }
                stays_away *= stays;
            }
            for group in 0..GROUPS {
                outlasted[group] += ended[group] + running[group];
            }
        }
        Probability(stays_away * self.prior[SPANS])
    }

    /// Divides one count of the whole circle among the groups, for a device with these own absences and this class.
    fn by_group(&self, own: &Classes, class: usize, count_in: impl Fn(&[Counts; SPANS + 1]) -> f32) -> [f64; GROUPS] {
        let of_circle: f32 = self.classes.iter().map(&count_in).sum();
        let of_own: f32 = own.iter().map(&count_in).sum();
        let alike = count_in(&self.classes[class]) - count_in(&own[class]);
        let unlike = of_circle - of_own - alike;
        [unlike, alike, of_own].map(f64::from)
    }

    /// Starts from the prior, and lets each group's absences pull the chance towards what they show.
    fn chance_of_returning(&self, span: usize, ended: [f64; GROUPS], outlasted: [f64; GROUPS]) -> f64 {
        let mut chance = 1.0 - self.prior[span] / self.prior[span + 1];
        for group in 0..GROUPS {
            chance = (ended[group] + WEIGHT * chance) / (ended[group] + outlasted[group] + WEIGHT);
        }
        chance
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn living(stretches: impl IntoIterator<Item = (Duration, Duration)>) -> Presence {
        let mut presence = Presence::default();
        for (up, down) in stretches {
            presence.observe(true, up);
            presence.observe(false, down);
        }
        presence
    }

    fn gone(others: &[Presence], one: &Presence, typical: Duration) -> f64 {
        Model::fit(others.iter().chain([one]), typical).gone_probability(one).0
    }

    #[test]
    fn the_published_values() {
        let share = final_share(4.6, 12.3, 58.0 * 24.0);
        assert!((share.0 - 0.012141).abs() < 1e-6);
        for (hours, expected) in [(12.0, 0.0316), (24.0, 0.0796), (48.0, 0.3784), (60.0, 0.6175), (96.0, 0.9679)] {
            assert!((gone_probability(share, 12.3, hours).0 - expected).abs() < 1e-4, "{hours} h");
        }
    }

    #[test]
    fn without_history_the_typical_downtime_is_away_and_ten_times_it_is_gone() {
        for typical in [Duration::from_millis(200), 12 * HOUR, 72 * HOUR] {
            let after = |times: u32| gone(&[], &living([(HOUR, times * typical)]), typical);
            assert_eq!(after(0), 0.0);
            assert!(after(1) < 0.04);
            assert!(after(4) < 0.5);
            assert!(after(5) > 0.5);
            assert!(after(10) > 0.99);
        }
    }

    /// Draws the history of one file sharer, with the parameters behind the published values.
    fn file_sharer(random: &mut Xoshiro256PlusPlus) -> Presence {
        let mut stretches = Vec::new();
        while stretches.len() < 60 {
            let usual = HOUR.mul_f64(-12.3 * random.random::<f64>().ln());
            let down = if random.random_bool(0.012141) { 2 * HORIZON } else { usual };
            stretches.push((4 * HOUR, down));
            if down >= HORIZON {
                break;
            }
        }
        living(stretches)
    }

    proptest! {
        #![proptest_config(Config {
            cases: 3, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
        })]

        // The claim is about a large fair sample, which shrinking would spoil, so only the seed is an input.
        #[test]
        fn history_takes_over_from_a_wrong_prior(seed: u64) {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
            let circle: Vec<_> = (0..3000).map(|_| file_sharer(&mut random)).collect();
            for (hours, expected) in [(12, 0.0316), (24, 0.0796), (48, 0.3784), (60, 0.6175), (96, 0.9679)] {
                let learned = gone(&circle, &living([(4 * HOUR, hours * HOUR)]), HOUR);
                prop_assert!((learned - expected).abs() < 0.05, "{hours} h: {learned}");
            }
        }
    }

    #[test]
    fn a_silent_server_is_news_and_a_silent_laptop_is_not() {
        let laptop = (8 * HOUR, 60 * HOUR);
        let server = (500 * HOUR, HOUR / 4);
        let dead_server = living([server; 9].into_iter().chain([(server.0, 2 * HORIZON)]));
        let circle = [vec![living([laptop; 20]); 5], vec![dead_server; 8]].concat();
        let silent_for_a_day =
            |usual: (Duration, Duration)| living([usual; 20].into_iter().chain([(usual.0, 24 * HOUR)]));
        let laptop_gone = gone(&circle, &silent_for_a_day(laptop), 12 * HOUR);
        let server_gone = gone(&circle, &silent_for_a_day(server), 12 * HOUR);
        assert!(laptop_gone < 0.05, "{laptop_gone}");
        assert!(server_gone > 0.4, "{server_gone}");
    }
}
