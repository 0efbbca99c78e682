//! One machine: its disk, its clock and its line, and the daemon that runs on it.

use std::fs;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rand::rngs::StdRng;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::Dispatch;
use tracing::instrument::WithSubscriber;

use super::disk::{Disk, PowerCut};
use super::image::Image;
use super::log::log_of;
use super::surroundings::Surroundings;
use crate::control::Parts;
use crate::daemon::device::{Device, Frontends};
use crate::daemon::node::Node;
use crate::disk::files::sweep;
use crate::disk::home::Home;
use crate::format::ids::DeviceId;
use crate::format::keys::Keys;
use crate::net::Role;
use crate::net::memory::{Line, LineSpeed, Switchboard};
use crate::net::transport::StartTransport;
use crate::runtime::{Clock, Events, Processor, Random, Runtime, SimulatedClock, Tasks};
use crate::settings::Settings;
use crate::settings::file::ConfigFile;
use crate::simulation::scenario::Specification;

const DOWNLINK_OVER_UPLINK: f64 = 5.0;

/// A daemon or a command, for as long as it runs.
pub struct Process {
    pub runtime: Runtime,
    pub processor: Processor,
}

impl Process {
    /// Returns once every task has let go of the databases.
    pub async fn end(self) {
        self.runtime.tasks.stop();
        self.processor.halt();
        // Blocking work wakes only when the disk is ready for it, which never takes this long.
        sleep(Duration::from_secs(1)).await;
    }
}

pub struct Daemon {
    pub device: Device,
    pub parts: Arc<Parts>,
    pub process: Process,
    /// When it was started, or last woken.
    pub awake_since: Instant,
}

pub struct Machine {
    pub specification: Specification,
    pub home: Home,
    /// What the user keeps outside the home is here. It outlasts a crash.
    pub outside: PathBuf,
    pub disk: Rc<Disk>,
    pub clock: &'static SimulatedClock,
    pub line: Arc<Line>,
    /// A machine that is blank has none.
    pub keys: Option<Arc<Keys>>,
    pub daemon: Option<Daemon>,
    pub is_unplugged: bool,
    /// It was cut off from some other machine.
    pub is_separated: bool,
    is_asleep: bool,
    /// The processor of whatever runs now.
    processor: Rc<std::cell::RefCell<Option<Processor>>>,
    power_cut: CancellationToken,
    switchboard: Switchboard,
    random: Random,
    log: Dispatch,
}

impl Machine {
    pub fn new(specification: &Specification, surroundings: &Surroundings) -> Self {
        let root = surroundings.directory.join(&specification.name);
        let up_bytes_per_s = f64::from(specification.uplink_mbit) * 1e6 / 8.0;
        let speed = LineSpeed {
            up_bytes_per_s,
            down_bytes_per_s: up_bytes_per_s * DOWNLINK_OVER_UPLINK,
            delay: Duration::from_millis(specification.delay_ms),
        };
        Self {
            specification: specification.clone(),
            home: Home::new(Some(&root.join("home"))).unwrap(),
            outside: root.join("outside"),
            disk: surroundings.disks.add(&root.join("home")),
            clock: SimulatedClock::new(),
            line: Arc::new(Line::new(speed)),
            keys: None,
            daemon: None,
            is_unplugged: false,
            is_separated: false,
            is_asleep: false,
            processor: Rc::default(),
            power_cut: CancellationToken::new(),
            switchboard: surroundings.switchboard.clone(),
            random: Random::seeded(surroundings.seed_for(&specification.name)),
            log: log_of(&specification.name, surroundings.started),
        }
    }

    pub fn device(&self) -> Option<DeviceId> {
        self.keys.as_ref().map(|keys| keys.device)
    }

    /// The daemon, if it runs at this moment.
    pub fn awake(&self) -> Option<&Daemon> {
        self.daemon.as_ref().filter(|daemon| !daemon.process.processor.is_frozen())
    }

    pub fn settings(&self) -> Settings {
        ConfigFile::read(&self.home.config).unwrap().settings().unwrap()
    }

    /// Gives a blank machine its keys and its settings.
    pub fn install(&mut self, keys: Arc<Keys>) {
        fs::create_dir_all(&self.home.state).unwrap();
        fs::create_dir_all(&self.outside).unwrap();
        // The first keeps a real desktop quiet, and the second is needed by a user without a home directory.
        let fixed = format!("notify.desktop = false\nmount.path = {:?}\n", self.outside.join("Kith"));
        fs::write(&self.home.config, fixed + &self.specification.config()).unwrap();
        self.disk.settle();
        self.switchboard.set_line(keys.device, self.line.clone());
        self.keys = Some(keys);
        self.follow_plug();
    }

    /// Leaves only what `keep` chooses of the home, and nothing outside it. The daemon must have ended.
    pub fn erase(&mut self, keep: impl Fn(&std::path::Path) -> bool) {
        let mut image = self.disk.image();
        image.0.retain(|path, _| keep(path));
        self.disk.restore(&image);
        if self.outside.exists() {
            fs::remove_dir_all(&self.outside).unwrap();
        }
        if let Some(keys) = self.keys.take() {
            self.switchboard.end_separations(keys.device);
            self.switchboard.unplug(keys.device);
        }
    }

    fn begin_process(&self) -> Process {
        let slowest_disk = Duration::from_millis(self.specification.slowest_disk_ms);
        let processor = Processor::new(slowest_disk, self.random.value(), self.log.clone());
        self.processor.replace(Some(processor.clone()));
        let runtime = Runtime {
            clock: Clock::Simulated(self.clock),
            random: Random::seeded(self.random.value()),
            tasks: Tasks::on_processor(processor.clone()),
            events: Events::default(),
        };
        Process { runtime, processor }
    }

    fn transport(&self) -> impl StartTransport + use<> {
        let switchboard = self.switchboard.clone();
        move |keys: &Keys, _: &Settings, wiring| Ok(switchboard.start(keys.device, wiring))
    }

    /// Does some of the machine's work outside its tasks, unless the power goes first.
    pub async fn while_powered<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.power_cut.run_until_cancelled(work.with_subscriber(self.log.clone())).await;
        outcome.filter(|_| !self.disk.has_lost_power()).unwrap_or_else(|| Err(anyhow!("the power went")))
    }

    /// Runs a command that stands in for the daemon, as `recover` does.
    pub async fn run_command<T>(&mut self, command: impl AsyncFnOnce(Arc<Node>) -> Result<T>) -> Result<T> {
        let process = self.begin_process();
        let keys = self.keys.clone().unwrap();
        let work = async {
            let node =
                Node::start(&self.home, keys, self.settings(), Role::Command, &process.runtime, self.transport())?;
            command(node).await
        };
        let outcome = self.while_powered(work).await;
        self.end(process, None).await;
        outcome
    }

    pub async fn start(&mut self) -> Result<()> {
        let process = self.begin_process();
        let keys = self.keys.clone().unwrap();
        let open = async {
            sweep(&self.home.state)?;
            let device = Device::open(&self.home, keys, self.settings(), &process.runtime, self.transport()).await?;
            let parts = device.start(Frontends::default())?;
            Ok((device, parts))
        };
        match self.while_powered(open).await {
            Ok((device, parts)) => {
                self.daemon = Some(Daemon { device, parts, process, awake_since: Instant::now() });
                Ok(())
            }
            Err(error) => {
                self.end(process, None).await;
                Err(error)
            }
        }
    }

    pub async fn shut_down(&mut self) -> Result<()> {
        let Some(Daemon { device, parts, process, .. }) = self.daemon.take() else { return Ok(()) };
        let stopped = self.while_powered(device.stop()).await;
        drop((device, parts));
        self.end(process, None).await;
        stopped
    }

    /// Ends the daemon at once. Its disk stays as it is, or as a power cut has left it.
    pub async fn kill(&mut self) {
        let Some(Daemon { device, parts, process, .. }) = self.daemon.take() else { return };
        // Ending the tasks runs their destructors, which a real kill does not.
        let image = self.disk.image();
        drop((device, parts));
        self.end(process, Some(image)).await;
    }

    async fn end(&mut self, process: Process, image: Option<Image>) {
        self.disk.plan_power_cut(None);
        process.end().await;
        if let Some(image) = self.disk.take_remains().or(image) {
            self.disk.restore(&image);
        }
        self.power_cut = CancellationToken::new();
        self.is_asleep = false;
        self.follow_plug();
    }

    pub fn plan_power_cut(&self, after_syncs: u32, random: StdRng) {
        let processor = self.processor.clone();
        let switchboard = self.switchboard.clone();
        let device = self.device().unwrap();
        let power_cut = self.power_cut.clone();
        let on_cut = move || {
            processor.borrow().iter().for_each(Processor::freeze);
            switchboard.unplug(device);
            power_cut.cancel();
        };
        self.disk.plan_power_cut(Some(PowerCut { after_syncs, random, on_cut: Box::new(on_cut) }));
    }

    pub async fn await_power_cut(&self) {
        self.power_cut.cancelled().await;
    }

    pub fn freeze(&self) {
        self.daemon.iter().for_each(|daemon| daemon.process.processor.freeze());
    }

    pub fn sleep(&mut self) {
        self.freeze();
        self.is_asleep = true;
        self.follow_plug();
    }

    pub fn wake(&mut self) {
        self.is_asleep = false;
        self.follow_plug();
        if let Some(daemon) = &mut self.daemon {
            daemon.process.processor.thaw();
            daemon.awake_since = Instant::now();
        }
    }

    pub fn unplug(&mut self) {
        self.is_unplugged = true;
        self.follow_plug();
    }

    pub fn reconnect(&mut self) {
        self.is_unplugged = false;
        self.is_separated = false;
        self.device().into_iter().for_each(|device| self.switchboard.end_separations(device));
        self.follow_plug();
    }

    fn follow_plug(&self) {
        let Some(device) = self.device() else { return };
        if self.is_unplugged || self.is_asleep || self.disk.has_lost_power() {
            self.switchboard.unplug(device);
        } else {
            self.switchboard.plug_in(device);
        }
    }
}
