//! Tests of the volume as its callers use it. None needs FUSE or root.

mod attributes;
mod content;
mod holders;
mod merging;
mod model;
mod names;
mod properties;
mod scratch;
mod snapshots;
