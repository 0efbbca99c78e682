//! The promises, each as a comparison of what a device says or has done with the truth.

pub mod calm;
pub mod copies;
pub mod recovery;
pub mod spinning;
pub mod status;
