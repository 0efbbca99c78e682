//! The owner's own part in keeping its packs and head at their targets.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::Result;
use super::blocking;
use super::outlook::Outlook;
use super::remote::Remote;
use crate::format::erasure::Parts;
use crate::format::inventory::{FragmentName, Rank};
use crate::format::manifest::PackRef;
use crate::format::wire::{Purpose, Request};
use crate::policy::copies::Condition;
use crate::policy::room::Admission;

/// The owner steps in when the master has made no progress for this many heartbeats.
const PATIENT_HEARTBEATS: u32 = 4;

/// How many packs were short when that number last changed, and when that was.
pub type Backlog = Option<(usize, Instant)>;

impl Remote {
    /// Does all that can be done with the holders that are online now. Unless it `is_awaited`, packs that had their
    /// target once are left to the master, so that the two do not repair the same loss.
    pub async fn top_up(self: &Arc<Self>, is_awaited: bool) -> Result<()> {
        self.push_heads().await?;
        if self.ledger.lineage.get().is_claim_unheard {
            self.push_claim().await?;
        }
        if self.net.lanes.hold().is_some() {
            return Ok(());
        }
        let mut backlog = self.topping_up.lock().await;
        let (outlook, mut short, mut settled) = (self.outlook(), Vec::new(), Vec::new());
        self.ledger.each_pack(|pack, state| {
            let condition = outlook.condition(pack, state);
            if (state.is_written_off && outlook.is_readable(pack, state))
                || (state.is_unfinished && condition == Condition::Whole)
            {
                settled.push((pack.id, condition));
            }
            if condition == Condition::Short {
                short.push((
                    outlook.fragments(pack, state).len() as isize - isize::from(pack.needed),
                    state.is_unfinished,
                    pack,
                ));
            }
        });
        for (id, condition) in settled {
            self.ledger.change_pack(id, |state| {
                (state.is_written_off, state.is_unfinished) =
                    (false, state.is_unfinished && condition != Condition::Whole)
            });
        }
        backlog.take_if(|(count, _)| *count != short.len());
        let (_, since) = *backlog.get_or_insert((short.len(), Instant::now()));
        let is_overdue = since.elapsed() > self.settings().heartbeat * PATIENT_HEARTBEATS;
        short.retain(|&(_, is_unfinished, _)| {
            is_unfinished || is_awaited || is_overdue || !self.has_master.load(Ordering::Relaxed)
        });
        short.sort_by_key(|(margin, ..)| *margin);
        for (_, _, pack) in short {
            self.top_up_pack(&outlook, pack).await?;
        }
        Ok(self.commit().await?)
    }

    async fn top_up_pack(self: &Arc<Self>, outlook: &Outlook, pack: PackRef) -> Result<()> {
        let is_short = || outlook.condition(pack, &self.ledger.pack(pack.id)) == Condition::Short;
        let holdings = self.sources(pack, None);
        // What this device found damaged may have been repaired since, and a spare fragment is only its minter's word.
        if holdings
            .iter()
            .any(|holding| holding.rank == Rank::Spare || (holding.is_damaged && holding.rank == Rank::Core))
        {
            let sources: Vec<_> = holdings.iter().map(|holding| holding.source()).collect();
            self.record(pack, &holdings, self.examiner(pack, Purpose::Audit).challenge(&sources).await).await;
        }
        let holdings = self.sources(pack, None);
        for spare in holdings.iter().filter(|holding| holding.is_good() && holding.rank == Rank::Spare) {
            let fragment = FragmentName { owner: self.keys.owner, pack: pack.id, index: spare.index };
            // The twin of a core fragment adds nothing, and would keep its holder from taking one that does.
            let cores = outlook.fragments(pack, &self.ledger.pack(pack.id));
            let is_twin = pack.needed > 1 && cores.iter().any(|&(_, index)| index == spare.index);
            if let Some(connection) = self.net.connection(spare.device).filter(|_| is_short() && !is_twin)
                && connection.tell(&Request::Promote(fragment)).await.is_ok()
            {
                self.ledger.add_holding(pack.id, spare.source(), Rank::Core);
            }
        }
        let has_taker = !self.takers(outlook, &self.ledger.pack(pack.id), pack.fragment_length()).is_empty();
        if is_short() && has_taker && holdings.len() >= pack.needed.into() {
            match self.whole_pack(pack, Purpose::Repair).await {
                Ok(bytes) => {
                    let parts = blocking(move || Parts::of(&bytes, pack.needed)).await;
                    self.spread(pack, parts, outlook.target(pack), Purpose::Repair, Admission::Ordinary).await?
                }
                Err(error) => tracing::warn!("pack {} cannot be topped up: {error}", pack.id),
            }
        }
        Ok(())
    }
}
