//! Simulated time and peers, around the same `policy` functions that the daemon calls. Times are in seconds.
//! `docs/evaluation.md` describes the experiments.

pub mod churn;
pub mod heads;
pub mod keepalive;
pub mod loss;
pub mod nat;
pub mod plot;
pub mod proactive;
pub mod repair;
pub mod replicate;
#[cfg(test)]
mod tests;
pub mod trace;
mod watch;

use rand::RngExt;
use serde_json::Value;

pub const HOUR: f64 = 3600.0;
pub const DAY: f64 = 24.0 * HOUR;

/// Its sequence is the same in every release, which that of `StdRng` is not.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// Each row is a JSON object, with the same fields in the same order.
pub struct Report {
    pub rows: Vec<Value>,
    pub panels: Vec<plot::Panel>,
}

fn exponential(mean: f64, random: &mut Random) -> f64 {
    -mean * (1.0 - random.random::<f64>()).ln()
}

fn log_normal(median: f64, sigma: f64, random: &mut Random) -> f64 {
    let normal = (2.0 * exponential(1.0, random)).sqrt() * (std::f64::consts::TAU * random.random::<f64>()).cos();
    median * (sigma * normal).exp()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

fn median(values: &mut [f64]) -> f64 {
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1 }
}

/// To five significant digits.
fn figure(value: f64) -> Value {
    format!("{:.4e}", value + 0.0).parse::<f64>().map_or(Value::Null, Value::from)
}

/// Runs jobs on every core. Each has its own seed, so the order does not matter.
fn in_parallel<J: Sync, T: Send>(jobs: &[J], run: impl Fn(&J) -> T + Sync) -> Vec<T> {
    let (next, done) = (std::sync::atomic::AtomicUsize::new(0), parking_lot::Mutex::new(Vec::new()));
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
        for (at, job) in numbers.map_while(|at| Some((at, jobs.get(at)?))) {
            let result = run(job);
            done.lock().push((at, result));
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores.min(jobs.len())).for_each(|_| _ = scope.spawn(work)));
    let mut done = done.into_inner();
    done.sort_by_key(|(at, _)| *at);
    done.into_iter().map(|(_, result)| result).collect()
}
