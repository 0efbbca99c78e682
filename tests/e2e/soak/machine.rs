//! A device with its own disk and network, and what can go wrong with it.

use std::fs;
use std::os::unix::fs::FileExt;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;

use crate::harness::*;

/// It lasts until it is mended, and destroys nothing that was synced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outage {
    Kill,
    Freeze,
    Partition,
    PowerCut,
    FullDisk,
}

pub struct Machine {
    pub device: Device,
    pub outage: Option<Outage>,
    disk: Disk,
    number: u8,
    _namespace: Namespace,
}

impl Machine {
    pub fn new(scratch: &Scratch, internet: &Internet, number: u8) -> Self {
        let namespace = internet.host(number);
        let disk = Disk::new(scratch, &format!("disk{number}"), 400);
        let mut device = namespace.device(scratch, &format!("m{number}"), &format!("/ip4/203.0.113.{number}/tcp/7465"));
        device.home = disk.path.join("home");
        device.init();
        Self { device: device.started(), outage: None, disk, number, _namespace: namespace }
    }

    /// Whether its daemon answers commands.
    pub fn is_awake(&self) -> bool {
        matches!(self.outage, None | Some(Outage::Partition | Outage::FullDisk))
    }

    pub fn suffer(&mut self, outage: Outage, internet: &Internet) {
        self.outage = Some(outage);
        match outage {
            Outage::Kill => self.device.kill(),
            Outage::Freeze => self.device.signal(Signal::STOP),
            Outage::Partition => {
                internet.0.run(&format!("ip link set port{} nomaster", self.number));
            }
            Outage::PowerCut => {
                self.disk.cut_power();
                self.device.kill();
            }
            Outage::FullDisk => {
                sh(&self.disk.path, "fallocate -l 1G filler || cat /dev/zero >>filler || true");
            }
        }
    }

    pub fn mend(&mut self, internet: &Internet) {
        match self.outage.take() {
            Some(Outage::Kill) => self.device.start(),
            Some(Outage::Freeze) => self.device.signal(Signal::CONT),
            Some(Outage::Partition) => {
                internet.0.run(&format!("ip link set port{} master hub", self.number));
            }
            Some(Outage::PowerCut) => {
                self.disk.unmount();
                self.disk.mount();
                self.device.start();
            }
            // A power cut must not bring it back.
            Some(Outage::FullDisk) => {
                sh(&self.disk.path, "rm filler && sync .");
            }
            None => {}
        }
    }

    pub fn rot(&self, rng: &mut StdRng) {
        let fragments = self.device.fragments();
        // One may be pruned or replaced meanwhile.
        for file in fragments.sample(rng, 3).filter_map(|path| fs::File::options().write(true).open(path).ok()) {
            file.write_all_at(b"rot", rng.random_range(0..file.metadata().unwrap().len().max(1))).unwrap();
        }
    }

    /// Its disk is lost, and its owner recovers on a new one.
    pub fn replace(&mut self, scratch: &Scratch, name: &str, peer: &str) {
        self.device.destroy();
        let old = &self.device;
        let mut new = scratch.device(name);
        new.home = old.home.clone();
        new.kit = old.kit.clone();
        new.listen = old.listen.clone();
        new.namespace = old.namespace;
        Outcome::of(new.recover_command(peer).args(["--kit", text(&new.kit), "--replaces", &old.name])).expect(0);
        new.configure();
        new.set("store.offer", "20GB");
        self.device = new.started();
    }
}
