//! Simulated time and peers, around the same `policy` functions that the daemon calls. Times are in seconds.
//! `docs/evaluation.md` describes the experiments.
//!
//! A seed gives the same output for as long as the policies stay, so a change here keeps the order of the random draws.

pub mod churn;
pub mod heads;
pub mod keepalive;
pub mod loss;
pub mod nat;
mod parallel;
pub mod plot;
pub mod proactive;
mod random;
pub mod repair;
pub mod replicate;
mod report;
mod statistics;
#[cfg(test)]
mod tests;
pub mod trace;
mod units;
mod watch;

pub use self::report::Report;
