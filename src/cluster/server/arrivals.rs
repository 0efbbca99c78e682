//! Gives each connection and each request that arrives a task of its own.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::allowance::Allowances;
use super::responder::Responder;
use super::session::Sessions;
use crate::net::Arrival;
use crate::net::connection::Exchange;
use crate::runtime::Tasks;

pub struct Server {
    pub(in crate::cluster) allowances: Arc<Allowances>,
    pub(in crate::cluster) responder: Arc<Responder>,
    pub(super) sessions: Arc<Sessions>,
    pub(super) tasks: Tasks,
}

impl Server {
    pub async fn run(self: Arc<Self>, mut arrivals: mpsc::Receiver<Arrival>) {
        while let Some(arrival) = arrivals.recv().await {
            match arrival {
                Arrival::Connection(connection) => {
                    let sessions = self.sessions.clone();
                    self.tasks.spawn(async move { sessions.run(connection).await });
                }
                Arrival::Request(exchange) => self.take_request(exchange),
            }
        }
    }

    /// A request beyond what its connection or its owner is allowed is dropped.
    fn take_request(&self, exchange: Exchange) {
        let allowance = self.allowances.of_connection(&exchange.connection);
        let Ok(of_connection) = exchange.connection.requests_in.clone().try_acquire_owned() else { return };
        let Ok(of_owner) = allowance.requests.clone().try_acquire_owned() else { return };
        let responder = self.responder.clone();
        self.tasks.spawn(async move {
            responder.serve(exchange, &allowance).await;
            drop([of_connection, of_owner]);
        });
    }
}
