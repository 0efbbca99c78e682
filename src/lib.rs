#![allow(dead_code)]
mod disk;
mod format;
mod net;
mod policy;
mod settings;
mod store;
mod volume;
