//! This device among the others: answering them, keeping up with their news, and getting into a circle.
//!
//! [`attend`] owns one task for each connection and one for each request.

pub mod enrol;
mod serve;
mod session;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc};

pub use self::session::PING_EVERY;
use crate::backup::remote::Remote;
use crate::net::Arrival;

/// Connections that have not shown a member's certificate yet.
const MAX_STRANGERS: usize = 64;

pub async fn attend(remote: Arc<Remote>, mut arrivals: mpsc::Receiver<Arrival>) {
    let (strangers, server) = (Arc::new(Semaphore::new(MAX_STRANGERS)), serve::Server::new(remote.clone()));
    while let Some(arrival) = arrivals.recv().await {
        match arrival {
            Arrival::Connection(connection) => {
                _ = tokio::spawn(session::run(remote.clone(), connection, strangers.clone()))
            }
            Arrival::Request(exchange) => {
                if let Ok(permit) = exchange.connection.requests_in.clone().try_acquire_owned() {
                    let server = server.clone();
                    tokio::spawn(async move { (server.answer(exchange).await, permit) });
                }
            }
        }
    }
}
