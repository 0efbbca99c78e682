//! Gathers the facts about the backup, and asks the policy for its verdict.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;

use super::Running;
use super::node::Node;
use crate::backup::outlook::{Health, Outlook};
use crate::backup::records::Unsaved;
use crate::backup::sources::SourceReport;
use crate::backup::tips;
use crate::format::ids::DeviceId;
use crate::format::index::Snapshot;
use crate::format::tree::Time;
use crate::policy::verdict::{Facts, TrackRecord, Verdict, judge};
use crate::volume::Totals;
use crate::volume::inode::Generation;

/// The user is reminded for this long that a lost snapshot was given up.
const ABANDONED_TIP_MEMORY: Duration = Duration::from_secs(14 * 86_400);

/// What a verdict is about.
pub enum Scope {
    Everything,
    /// What was there when `sync` was called, with the health as it was when that had been published.
    Before {
        moment: Instant,
        generation: Generation,
        health: Box<Health>,
    },
}

pub struct Assessment {
    pub facts: Facts<DeviceId>,
    pub verdict: Verdict,
    pub outlook: Outlook,
    pub totals: Totals,
    pub snapshot: Option<Snapshot>,
    /// In the order of the facts' sources.
    pub sources: Vec<SourceReport>,
    pub unsaved: Unsaved,
    /// The machines whose newest snapshot the folder goes on without.
    pub set_aside: Vec<String>,
    /// The machine whose newest snapshot was lately given up for lost.
    pub abandoned: Option<String>,
    /// The machines that have something which takes a later release to read.
    pub later_writers: Vec<String>,
    pub record: TrackRecord,
}

fn age_of(time: Time) -> Duration {
    SystemTime::from(time).elapsed().unwrap_or_else(|ahead| ahead.duration())
}

pub fn assess(node: &Node, running: &Running, scope: Scope) -> Result<Assessment> {
    let remote = &node.remote;
    let ledger = &remote.ledger;
    let settings = remote.settings();
    let name_of = |device| remote.net.circle.roster().name_of(device);
    let now_s = Time::from(SystemTime::now()).seconds;

    // In the order in which data moves: from a source into the folder, and from there into the ledger. So nothing
    // that moves on meanwhile is missed by both looks.
    let since = if let Scope::Before { moment, .. } = &scope { Some(*moment) } else { None };
    let sources = running.sources.reports(since)?;
    let totals = running.uploader.folder.volume.totals();
    let outlook = remote.outlook();
    let (health, has_changes) = match scope {
        Scope::Everything => (remote.health(&outlook)?, totals.is_pending()),
        Scope::Before { generation, health, .. } => (*health, totals.published < generation),
    };

    let unsaved = ledger.unsaved.get();
    let set_aside: Vec<_> = tips::for_folder(remote)?.set_aside.iter().map(|(_, head)| name_of(head.device)).collect();
    // A tip is set aside for a moment whenever it has arrived and its index has not.
    let set_aside = if health.has_unread_index && health.lacking_online == 0 { Vec::new() } else { set_aside };
    let abandoned = ledger.losses.get().abandoned_tip.filter(|(at, _)| age_of(*at) < ABANDONED_TIP_MEMORY);
    let later_writers = &remote.later_writers(remote.keys.owner) | &remote.later_formats.lock();
    let pruning = ledger.pruning.get();
    let code = outlook.plan.data;
    running.track_record.update(|record| record.age(settings.wish(), now_s));
    let facts = Facts {
        health,
        is_excluded: remote.exclusion().is_some(),
        has_holders: !outlook.holders.is_empty(),
        planned_spare: outlook.holders.len().min(code.total.into()).saturating_sub(code.needed.into()),
        has_changes,
        unsaved_paths: unsaved.count,
        sources: sources.iter().map(|source| source.facts.trouble(settings.import_interval)).collect(),
        best_spare: running.track_record.get().best_spare,
        prune_blocked_for: pruning.obstacle.and(pruning.pruned_at).map(age_of),
        has_set_aside: !set_aside.is_empty() || abandoned.is_some(),
        has_later_records: !later_writers.is_empty(),
    };
    let verdict = judge(&facts);
    running.track_record.update(|record| record.observe(&facts.health, &verdict, now_s));
    Ok(Assessment {
        facts,
        verdict,
        outlook,
        totals,
        snapshot: remote.newest_snapshot().ok().flatten(),
        sources,
        unsaved,
        set_aside,
        abandoned: abandoned.map(|(_, name)| name),
        later_writers: later_writers.into_iter().map(name_of).collect(),
        record: running.track_record.get(),
    })
}
