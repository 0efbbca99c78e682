//! Brings the owner's own packs and head back to their targets.

use std::sync::Arc;

use super::Result;
use super::outlook::Condition;
use super::remote::Remote;

impl Remote {
    /// Does all that can be done with the holders that are online now.
    pub async fn top_up(self: &Arc<Self>) -> Result<()> {
        self.push_head().await?;
        let _topping_up = self.topping_up.lock().await;
        let (outlook, mut short, mut revived) = (self.outlook(), Vec::new(), Vec::new());
        self.ledger.each_pack(|pack, state| {
            if state.is_written_off && outlook.is_readable(pack, state) {
                revived.push(pack.id);
            }
            if outlook.condition(pack, state) == Condition::Short {
                short.push((outlook.fragments(state).len().saturating_sub(pack.needed.into()), pack));
            }
        });
        revived.iter().for_each(|&id| self.ledger.change_pack(id, |state| state.is_written_off = false));
        short.sort_by_key(|(spare, _)| *spare);
        for (_, pack) in short {
            let can_read = self.sources(pack, None).len() >= pack.needed.into();
            if !can_read || self.takers(&outlook, &self.ledger.pack(pack.id), pack.fragment_length()).is_empty() {
                continue;
            }
            match self.whole_pack(pack, &self.net.traffic.repair_received).await {
                Ok(bytes) => self.spread(pack, bytes, outlook.target(pack), &self.net.traffic.repair_sent).await?,
                Err(error) => tracing::warn!("pack {} cannot be topped up: {error}", pack.id),
            }
        }
        Ok(self.commit().await?)
    }
}
