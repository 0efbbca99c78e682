//! `sim`: experiments on the product's own policies.

use std::path::PathBuf;

use anyhow::{Context, Error, Result};
use clap::value_parser;
use serde_json::Value;

use super::exit::{Exit, Misuse};
use super::output::{say_json, say_rows};
use super::setup::expect;
use crate::disk::files::{naming, read_at_most, shown};
use crate::policy::keepalive::Weibull;
use crate::policy::redundancy::Code;
use crate::settings::value;
use crate::sim::churn::{Model, Population};
use crate::sim::proactive::Rules;
use crate::sim::repair::EqualCost;
use crate::sim::{Report, heads, keepalive, loss, nat, plot, proactive, repair, replicate, trace};

macro_rules! require {
    ($condition:expr, $($reason:tt)*) => {
        anyhow::ensure!($condition, Misuse(format!($($reason)*)))
    };
}

/// Peers times days. It bounds the memory, at a few gigabytes.
const MAX_PEER_DAYS: u64 = 40_000_000;

#[derive(clap::Args)]
pub struct Sim {
    #[command(subcommand)]
    experiment: Experiment,
    /// The same seed gives the same output
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// Also draw the results
    #[arg(long, global = true, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Args)]
struct Peers {
    /// How the peers come and go
    #[arg(long)]
    model: Option<Model>,
    /// An availability trace (.avt) in place of a model
    #[arg(long, value_name = "FILE", conflicts_with_all = ["model", "peers", "days"])]
    trace: Option<PathBuf>,
    /// [default: 1000, or 8 in a circle]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1_000_000))]
    peers: Option<u32>,
    /// [default: 90, or 3650 in a circle]
    #[arg(long, value_parser = value_parser!(u32).range(1..=36_500))]
    days: Option<u32>,
}

fn count() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=1_000_000)
}

#[derive(clap::Subcommand)]
enum Experiment {
    /// Protector against timeouts and an oracle [default model: maze]
    Repair {
        #[command(flatten)]
        peers: Peers,
        /// Fragments that it takes to rebuild an object
        #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
        needed: u8,
        /// Fragments that an object should have
        #[arg(long, default_value_t = 7, value_parser = value_parser!(u8).range(1..))]
        total: u8,
        /// [default: 2000, or 100 in a circle]
        #[arg(long, value_parser = count())]
        objects: Option<u32>,
        /// Take the mean over this many populations of a model
        #[arg(long, default_value_t = 2, value_parser = value_parser!(u8).range(1..=20))]
        runs: u8,
        /// Run only these
        #[arg(long, value_name = "NAME")]
        policy: Vec<String>,
        /// Add the longest timeout that costs at least as much as `protector`
        #[arg(long)]
        equal_cost: bool,
    },
    /// Loss and traffic by budget, against reactive repair alone [default model: daily]
    Proactive {
        #[command(flatten)]
        peers: Peers,
        /// Of 20 MB each, with three copies at first
        #[arg(long, default_value_t = 10_000, value_parser = count())]
        objects: u32,
        /// For each peer and direction
        #[arg(long, value_name = "RATE", default_values = ["500B/s", "1kB/s", "2kB/s"], value_parser = |text: &str| expect(value::rate(text)))]
        budget: Vec<u64>,
        /// Each peer's store
        #[arg(long, value_name = "SIZE", default_value = "1GB", value_parser = |text: &str| expect(value::size(text)))]
        offer: u64,
        /// Follow the daemon's rules, with objects that this many fragments rebuild
        #[arg(long, requires = "total", value_parser = value_parser!(u8).range(1..=32))]
        needed: Option<u8>,
        /// Fragments that such an object should have
        #[arg(long, requires = "needed", value_parser = value_parser!(u8).range(1..))]
        total: Option<u8>,
    },
    /// Availability against spare storage, for three ways to evict
    Replicate {
        #[arg(long, default_value_t = 3000, value_parser = value_parser!(u32).range(100..=100_000))]
        files: u32,
    },
    /// Delay in noticing a failure against cost, for every schedule
    Keepalive {
        /// Of the Weibull distribution of uptimes
        #[arg(long, default_value_t = Weibull::PUBLISHED.shape)]
        shape: f64,
        /// In seconds
        #[arg(long, default_value_t = Weibull::PUBLISHED.scale)]
        scale: f64,
        #[arg(long, default_value_t = 10_000, value_parser = count())]
        failures: u32,
        /// The daemon watches 8 at most
        #[arg(long, default_value_t = 30, value_parser = value_parser!(u8).range(1..))]
        neighbours: u8,
    },
    /// Messages and broken connections in learning routers' timeouts
    Nat {
        #[arg(long, default_value_t = 20_000, value_parser = count())]
        pairs: u32,
    },
    /// Reads for each lookup of the current head
    Heads {
        #[arg(long, default_value_t = 100_000, value_parser = count())]
        lookups: u32,
    },
    /// The chance of loss that `status` estimates, against simulated circles
    Loss {
        #[arg(long, default_value_t = 300, value_parser = count())]
        circles: u32,
    },
}

impl Peers {
    fn population(&self, default: Model, seed: u64) -> Result<Population> {
        if let Some(path) = &self.trace {
            return trace::read(&read_at_most(path, trace::MAX_BYTES)?)
                .map_err(Error::msg)
                .with_context(|| shown(path));
        }
        let model = self.model.unwrap_or(default);
        let is_circle = model == Model::Circle;
        let peers = self.peers.unwrap_or(if is_circle { 8 } else { 1000 });
        let days = self.days.unwrap_or(if is_circle { 3650 } else { 90 });
        require!(
            u64::from(peers) * u64::from(days) <= MAX_PEER_DAYS,
            "--peers times --days can be {MAX_PEER_DAYS} at most"
        );
        Ok(model.population(peers as usize, days.into(), 1.0, seed))
    }
}

fn code(needed: u8, total: u8) -> Result<Code> {
    require!(needed <= total, "--needed is {needed}, which is more than --total, {total}");
    Ok(Code { needed, total })
}

impl Experiment {
    fn run(self, seed: u64) -> Result<Report> {
        Ok(match self {
            Self::Repair { peers, needed, total, objects, runs, policy, equal_cost } => {
                let code = code(needed, total)?;
                let runs = if peers.trace.is_some() { 1 } else { runs };
                let seeds = (0..runs).map(|run| seed.wrapping_add(run.into()));
                let populations = seeds.map(|seed| peers.population(Model::Maze, seed)).collect::<Result<Vec<_>>>()?;
                let most = populations[0].most_at_once();
                let mut policies = repair::policies(&populations[0]);
                require!(usize::from(total) <= most, "--total is {total}, and there are never more than {most} peers");
                let names: Vec<_> = policies.iter().map(|known| known.name.clone()).collect();
                for name in &policy {
                    require!(names.contains(name), "{name:?} is not one of the policies: {}", names.join(", "));
                }
                policies.retain(|known| policy.is_empty() || policy.contains(&known.name));
                let objects = objects.unwrap_or(if peers.model == Some(Model::Circle) { 100 } else { 2000 });
                let has_protector = policies.iter().any(|known| known.name == "protector");
                require!(has_protector || !equal_cost, "--equal-cost needs the policy protector");
                let equal_cost = if equal_cost { EqualCost::Search } else { EqualCost::Skip };
                repair::run(&populations, &policies, equal_cost, code, objects as usize, seed)
            }
            Self::Proactive { peers, objects, budget, offer, needed, total } => {
                let rules = match needed.zip(total) {
                    Some((needed, total)) => Rules::Daemon(code(needed, total)?),
                    None => Rules::Paper,
                };
                let population = peers.population(Model::Daily, seed)?;
                let setup = proactive::Setup { rules, objects: objects as usize, offer_bytes: offer, seed };
                require!(setup.fits(&population), "{objects} objects do not fit in the peers' offers");
                proactive::run(&population, &budget, setup)
            }
            Self::Replicate { files } => replicate::run(files as usize, seed),
            Self::Keepalive { shape, scale, failures, neighbours } => {
                require!((0.3..=2.0).contains(&shape), "--shape must be from 0.3 to 2");
                require!((60.0..=1e5).contains(&scale), "--scale must be from 60 to 100000");
                keepalive::run(Weibull { shape, scale }, neighbours.into(), failures as usize, seed)
            }
            Self::Nat { pairs } => nat::run(pairs as usize, seed),
            Self::Heads { lookups } => heads::run(lookups as usize, seed),
            Self::Loss { circles } => loss::run(circles.into(), seed),
        })
    }
}

impl Sim {
    pub fn run(self) -> Result<Exit> {
        let Report { rows, panels } = self.experiment.run(self.seed)?;
        let objects = || rows.iter().filter_map(Value::as_object);
        let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string().replace("null", "-"), Into::into);
        if self.json {
            say_json(&rows)?;
        } else {
            let mut table: Vec<Vec<String>> = Vec::new();
            if let Some(first) = objects().next() {
                table.push(first.keys().map(|key| key.to_uppercase()).collect());
            }
            table.extend(objects().map(|row| row.values().map(cell).collect()));
            say_rows(&table)?;
        }
        if let Some(path) = &self.plot {
            std::fs::write(path, plot::svg(&panels)?).map_err(naming(path))?;
        }
        Ok(Exit::Done)
    }
}
