//! The types of this folder, wired together.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::allowance::Allowances;
use super::arrivals::Server;
use super::catch_up::CatchUp;
use super::listings::Listings;
use super::news_desk::NewsDesk;
use super::reception::Reception;
use super::responder::{MAX_TRIALS, Responder};
use super::session::{MAX_STRANGERS, Sessions};
use crate::cluster::election::Election;
use crate::cluster::holder::Holder;
use crate::cluster::map::Map;
use crate::cluster::news::{Interest, News};
use crate::repository::{Foundation, Repository};

pub fn build(
    base: &Foundation,
    repository: &Repository,
    interest: Interest,
    election: &Arc<Election>,
    news: &News,
    map: &Map,
    holder: &Holder,
) -> Server {
    let Foundation { circle, network, store, heads, settings, runtime, .. } = base;
    let tasks = &runtime.tasks;
    let events = &runtime.events;
    let allowances = Arc::new(Allowances::new(circle.clone()));
    let catch_up = CatchUp {
        interest,
        circle: circle.clone(),
        connections: network.connections.clone(),
        heads: heads.clone(),
        introducer: news.introducer.clone(),
        puller: news.puller.clone(),
        history: news.history.clone(),
        sharing: news.sharing.clone(),
        database: base.database.clone(),
        events: events.clone(),
        holder_records: repository.holder_records.clone(),
        surveyor: repository.surveyor.clone(),
    };
    let sessions = Sessions {
        circle: circle.clone(),
        connections: network.connections.clone(),
        dialer: network.dialer.clone(),
        keepalive: network.keepalive.clone(),
        catch_up,
        strangers: Semaphore::new(MAX_STRANGERS),
        events: events.clone(),
    };
    let reception = Reception {
        circle: circle.clone(),
        connections: network.connections.clone(),
        gate: network.gate.clone(),
        database: base.database.clone(),
        settings: settings.clone(),
        events: events.clone(),
        tasks: tasks.clone(),
    };
    let news_desk = NewsDesk {
        circle: circle.clone(),
        heads: heads.clone(),
        sharing: news.sharing.clone(),
        intake: news.intake.clone(),
        archive: holder.archive.clone(),
        database: base.database.clone(),
        events: events.clone(),
        tasks: tasks.clone(),
    };
    let listings = Listings {
        circle: circle.clone(),
        store: store.clone(),
        map: map.shared.clone(),
        accusations: map.accusations.clone(),
        settings: settings.clone(),
    };
    let responder = Responder {
        circle: circle.clone(),
        keepalive: network.keepalive.clone(),
        nat_trials: network.nat_trials.clone(),
        trials: Semaphore::new(MAX_TRIALS),
        allowances: allowances.clone(),
        reception,
        news_desk,
        listings: Arc::new(listings),
        acceptor: holder.acceptor.clone(),
        sender: holder.sender.clone(),
        inquirer: holder.inquirer.clone(),
        ranks: holder.ranks.clone(),
        repairer: holder.repairer.clone(),
        election: election.clone(),
        collector: map.collector.clone(),
        assessor: map.assessor.clone(),
        tasks: tasks.clone(),
        surveyor: repository.surveyor.clone(),
    };
    Server { allowances, responder: Arc::new(responder), sessions: Arc::new(sessions), tasks: tasks.clone() }
}
