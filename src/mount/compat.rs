//! The old form of starting a mount, until its caller has moved.

use std::path::Path;
use std::sync::Arc;

use super::Mount;
use crate::backup::uploader::Uploader;

impl Mount {
    pub fn start(uploader: Arc<Uploader>, path: &Path, allow_other: bool) -> anyhow::Result<Self> {
        let runtime = uploader.folder.remote.net.runtime.clone();
        Self::new(uploader, &runtime, path, allow_other)
    }
}
