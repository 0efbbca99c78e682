#![allow(dead_code)]
mod format;
mod policy;
