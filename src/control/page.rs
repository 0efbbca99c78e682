//! Starts and ends the serving of the status page. The page itself is a client of the daemon, like the commands.

use std::io;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::disk::home::Home;
use crate::runtime::Tasks;

/// The status page, for as long as it is served.
pub struct Page {
    pub port: u16,
    pub address: String,
    /// Dropping this ends the serving.
    pub _open: oneshot::Sender<()>,
}

/// Serves the page on a port, or on a free one if that is 0.
pub type OpenPage = fn(&Home, &Tasks, u16) -> io::Result<Page>;

/// Holds the one page that a daemon may serve.
pub struct PageSlot {
    open_page: OpenPage,
    page: Mutex<Option<Page>>,
}

impl PageSlot {
    pub fn new(open_page: OpenPage) -> Self {
        Self { open_page, page: Mutex::default() }
    }

    /// Returns the address. A page that is open already stays, unless another port is asked for.
    pub(super) fn open(&self, home: &Home, tasks: &Tasks, port: Option<u16>) -> io::Result<String> {
        let mut slot = self.page.lock();
        if let Some(page) = slot.as_ref()
            && port.is_none_or(|port| port == page.port)
        {
            return Ok(page.address.clone());
        }
        let page = (self.open_page)(home, tasks, port.unwrap_or_default())?;
        Ok(slot.insert(page).address.clone())
    }

    pub(super) fn close(&self) {
        *self.page.lock() = None;
    }
}
