//! The simulator's generator, and the distributions that it draws from.

use rand::RngExt;

/// This generator's sequence is the same in every release, which that of `StdRng` is not.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

pub fn exponential(mean: f64, random: &mut Random) -> f64 {
    -mean * (1.0 - random.random::<f64>()).ln()
}

pub fn log_normal(median: f64, sigma: f64, random: &mut Random) -> f64 {
    // The Box-Muller transform makes a normal variate from a radius and an angle.
    let radius = (2.0 * exponential(1.0, random)).sqrt();
    let angle = std::f64::consts::TAU * random.random::<f64>();
    let normal = radius * angle.cos();
    median * (sigma * normal).exp()
}
