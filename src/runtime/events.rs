//! Tells those who wait which part of a device's state has changed.

use tokio::sync::watch;

/// The owner of a piece of state emits its event after changing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The members, their cards or the clusters.
    Roster,
    /// Who is online, and who counts as gone.
    Presence,
    /// The regular look at the circle has aged the estimates of who is gone. It comes even if nothing has happened.
    Look,
    /// A greeting or a trial has moved on, or this device's addresses have changed.
    Connection,
    /// A dial has ended. If it has achieved anything, another event says so.
    Dial,
    /// A head, claim or envelope, of any owner.
    Heads,
    /// What a holder has of this owner's backup.
    Holdings,
    /// An index file was read.
    Index,
    /// What the folder descends from, or what of it is published.
    Folder,
    /// The settings, or whether bulk traffic is held.
    Settings,
}

const KINDS: usize = Event::Settings as usize + 1;

/// How often each kind has happened.
type Counts = [u64; KINDS];

#[derive(Clone, Default)]
pub struct Events(watch::Sender<Counts>);

/// Hears of the events since it was made, or since it last returned. Many of them wake it once.
#[derive(Clone)]
pub struct Listener {
    counts: watch::Receiver<Counts>,
    heard: Counts,
    is_wanted: [bool; KINDS],
}

impl Events {
    pub fn emit(&self, event: Event) {
        tracing::trace!(?event);
        self.0.send_modify(|counts| counts[event as usize] += 1);
    }

    /// Hears of everything but the regular look and dials. Workers that dial would otherwise wake each other for ever.
    pub fn listen(&self) -> Listener {
        let mut listener = self.listen_with_looks();
        listener.is_wanted[Event::Look as usize] = false;
        listener.is_wanted[Event::Dial as usize] = false;
        listener
    }

    pub fn listen_with_looks(&self) -> Listener {
        let counts = self.0.subscribe();
        let heard = *counts.borrow();
        Listener { counts, heard, is_wanted: [true; KINDS] }
    }

    pub fn listen_for(&self, events: &[Event]) -> Listener {
        let mut is_wanted = [false; KINDS];
        for &event in events {
            is_wanted[event as usize] = true;
        }
        Listener { is_wanted, ..self.listen() }
    }

    /// Returns once `is_met` holds. It is asked again after every event.
    pub async fn until(&self, mut is_met: impl FnMut() -> bool) {
        let mut listener = self.listen_with_looks();
        while !is_met() {
            listener.next().await;
        }
    }
}

impl Listener {
    /// Returns at once if something has happened since the last time.
    pub async fn next(&mut self) {
        let Self { counts, heard, is_wanted } = self;
        let is_news = |now: &Counts| (0..KINDS).any(|kind| is_wanted[kind] && now[kind] != heard[kind]);
        let now = counts.wait_for(is_news).await.map(|now| *now);
        match now {
            Ok(now) => *heard = now,
            Err(_) => std::future::pending().await,
        }
    }

    /// Forgets the events so far, for a caller that is about to look at the state anyway.
    pub fn clear(&mut self) {
        self.heard = *self.counts.borrow();
    }
}

/// Returns when a watched value has changed. One whose owner is gone never changes again.
pub async fn changed<T>(value: &mut watch::Receiver<T>) {
    if value.changed().await.is_err() {
        std::future::pending().await
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_listener_wakes_once_for_the_events_that_it_wants() {
        let events = Events::default();
        let mut listener = events.listen_for(&[Event::Heads]);
        events.emit(Event::Roster);
        assert!(listener.next().now_or_never().is_none());
        events.emit(Event::Heads);
        events.emit(Event::Heads);
        assert!(listener.next().now_or_never().is_some());
        assert!(listener.next().now_or_never().is_none());
    }

    #[test]
    fn workers_do_not_wake_each_other_by_dialling() {
        let events = Events::default();
        let mut listener = events.listen();
        events.emit(Event::Dial);
        assert!(listener.next().now_or_never().is_none());
    }
}
