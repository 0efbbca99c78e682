//! A member of a circle for tests, with a database and nothing else.

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::watch;

use super::membership::Circle;
use super::peers::Peers;
use crate::disk::db::Db;
use crate::disk::rows::Rows;
use crate::disk::schema::Schema;
use crate::format::keys::Keys;
use crate::format::membership::RosterRecord;
use crate::runtime::Runtime;
use crate::settings::Settings;

pub struct Member {
    pub keys: Arc<Keys>,
    pub db: Arc<Db<Rows>>,
    pub settings: watch::Sender<Settings>,
    pub runtime: Runtime,
    pub circle: Arc<Circle>,
    pub peers: Arc<Peers>,
    _directory: TempDir,
}

impl Member {
    /// The only device of its owner, in a circle of one.
    pub fn alone(owner: u8) -> Self {
        let keys = Keys::sample(owner, &format!("device{owner}"));
        let directory = tempfile::tempdir().unwrap();
        let db = Arc::new(Db::open(&directory.path().join("db"), &Schema::FIRST, Ok).unwrap());
        let settings = watch::Sender::new(Settings::defaults());
        let runtime = Runtime::simulated(owner.into());
        let circle = Arc::new(Circle::open(keys.clone(), db.clone(), runtime.clock, runtime.events.clone()).unwrap());
        circle.merge([RosterRecord::Certificate(keys.certificate().clone())]);
        let peers =
            Peers::open(circle.clone(), db.clone(), settings.subscribe(), runtime.clock, runtime.events.clone());
        Self { keys, db, settings, runtime, circle, peers: Arc::new(peers.unwrap()), _directory: directory }
    }

    /// Members of one cluster who all know each other. The first is the founder.
    pub fn circle_of<const N: usize>() -> [Self; N] {
        let members: [Self; N] = std::array::from_fn(|index| Self::alone(index as u8 + 1));
        let founder = &members[0];
        for guest in &members[1..] {
            let secret = founder.circle.invite(Duration::from_secs(60));
            founder.circle.admit(&secret, guest.keys.consent(founder.keys.device), guest.keys.device, N).unwrap();
        }
        let records = founder.circle.roster().records();
        for guest in &members[1..] {
            assert!(guest.circle.adopt(founder.keys.owner, records.clone()).unwrap());
        }
        members
    }
}
