//! Protector's F(d): the chance that a device which has been silent for d is gone, learned from the circle's history.
//!
//! The model is the chance of returning in each of a series of ever longer spans of silence. It starts from the
//! typical downtime and is pulled, in turn, towards the whole circle's absences, those that followed a session of
//! similar length, and the device's own. An absence that is still running counts as far as it has got.

use std::sync::LazyLock;
use std::time::Duration;

use super::Probability;
use super::presence::Presence;

/// Silence beyond this is final.
pub const HORIZON: Duration = Duration::from_secs(30 * 86_400);
const SPANS: usize = 64;
const FIRST_SPAN_S: f64 = 0.1;
/// In each span, what was believed before weighs as much as this many absences.
const WEIGHT: f64 = 4.0;
/// Before there is history, a device lasts this many typical downtimes.
const PRIOR_LIFETIME: f64 = 200.0;
const SESSION_CLASSES: [Duration; 2] = [Duration::from_secs(12 * 3600), Duration::from_secs(72 * 3600)];

/// The share of disconnections that are final, from the mean times to failure and to recovery.
pub fn final_share(up: f64, down: f64, lifetime: f64) -> Probability {
    Probability((up + down) / lifetime)
}

/// F(d), for absences that are exponential with the mean `down`.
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

/// `SPANS` beyond the horizon.
fn span_of(length: Duration) -> usize {
    let length = length.as_secs_f64();
    ENDS.partition_point(|&end| end < length)
}

fn class_of(session: Duration) -> usize {
    SESSION_CLASSES.iter().filter(|&&bound| session >= bound).count()
}

/// For each span, and beyond the last: the absences that ended in it, and those that have got no further.
#[derive(Clone, Copy)]
struct Counts([[f32; 2]; SPANS + 1]);

/// By class of session.
type Classes = [Counts; SESSION_CLASSES.len() + 1];

const NONE: Classes = [Counts([[0.0; 2]; SPANS + 1]); SESSION_CLASSES.len() + 1];

fn count(classes: &mut Classes, presence: &Presence) {
    presence.absences.iter().for_each(|it| classes[class_of(it.session)].0[span_of(it.length)][0] += 1.0);
    classes[class_of(presence.session)].0[span_of(presence.away)][1] += f32::from(presence.was_seen);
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
        let (typical_s, mut classes) = (typical_downtime.as_secs_f64(), NONE);
        circle.into_iter().for_each(|presence| count(&mut classes, presence));
        Self { prior: std::array::from_fn(|span| prior(typical_s, start_of(span))), typical_s, classes }
    }

    /// For one of the devices that the model was fitted to.
    pub fn gone_probability(&self, presence: &Presence) -> Probability {
        let (silent, first) = (presence.away.as_secs_f64(), span_of(presence.away));
        if presence.away.is_zero() || first == SPANS {
            return Probability(if first == SPANS { prior(self.typical_s, silent) } else { 0.0 });
        }
        let (mut own, class) = (NONE, class_of(presence.session));
        count(&mut own, presence);
        // Of the unlike, the alike and its own: the absences that outlasted the span at hand.
        let (mut outlasted, mut stays_away) = ([0.0; 3], 1.0);
        for span in (first..=SPANS).rev() {
            let level = |kind: usize| {
                let sum = |classes: &Classes| classes.iter().map(|counts| counts.0[span][kind]).sum::<f32>();
                let alike = self.classes[class].0[span][kind] - own[class].0[span][kind];
                [sum(&self.classes) - sum(&own) - alike, alike, sum(&own)].map(f64::from)
            };
            let (ended, running) = (level(0), level(1));
            if span < SPANS {
                let pull =
                    |believed: f64, at: usize| (ended[at] + WEIGHT * believed) / (ended[at] + outlasted[at] + WEIGHT);
                let stays = 1.0 - (0..3).fold(1.0 - self.prior[span] / self.prior[span + 1], pull);
                let (start, end) = (start_of(span), ENDS[span]);
                stays_away *= if span == first { stays.powf((end - silent) / (end - start)) } else { stays };
            }
            (0..3).for_each(|at| outlasted[at] += ended[at] + running[at]);
        }
        Probability(stays_away * self.prior[SPANS])
    }
}

#[cfg(test)]
mod tests {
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
            assert!(after(0) == 0.0 && after(1) < 0.04 && after(4) < 0.5 && after(5) > 0.5 && after(10) > 0.99);
        }
    }

    #[test]
    fn history_takes_over_from_a_wrong_prior() {
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        let mut life = || {
            let mut stretches = Vec::new();
            while stretches.len() < 60 && stretches.last().is_none_or(|&(_, down)| down < HORIZON) {
                let down = HOUR.mul_f64(-12.3 * random.random::<f64>().ln());
                stretches.push((4 * HOUR, if random.random_bool(0.012141) { 2 * HORIZON } else { down }));
            }
            living(stretches)
        };
        let circle: Vec<_> = (0..1000).map(|_| life()).collect();
        for (hours, expected) in [(12, 0.0316), (24, 0.0796), (48, 0.3784), (60, 0.6175), (96, 0.9679)] {
            let learned = gone(&circle, &living([(4 * HOUR, hours * HOUR)]), HOUR);
            assert!((learned - expected).abs() < 0.05, "{hours} h: {learned}");
        }
    }

    #[test]
    fn a_silent_server_is_news_and_a_silent_laptop_is_not() {
        let (laptop, server) = ((8 * HOUR, 60 * HOUR), (500 * HOUR, HOUR / 4));
        let mut circle = vec![living([laptop; 20]); 5];
        circle
            .extend([living([server; 9].into_iter().chain([(server.0, 2 * HORIZON)]))].iter().cycle().take(8).cloned());
        let silent_for_a_day =
            |usual: (Duration, Duration)| living([usual; 20].into_iter().chain([(usual.0, 24 * HOUR)]));
        let [laptop, server] = [laptop, server].map(|usual| gone(&circle, &silent_for_a_day(usual), 12 * HOUR));
        assert!(laptop < 0.05 && server > 0.4, "{laptop}, {server}");
    }
}
