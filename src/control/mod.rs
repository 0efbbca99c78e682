//! The typed requests that the commands and the page make of the daemon.
