//! Brings the rows of `volume.redb` from the versions of earlier releases to the current one.

use std::io;

use super::inode::{Ino, Inode};
use crate::disk::rows::{Rows, Table, number_in};
use crate::disk::schema::Schema;

pub const SCHEMA: Schema = Schema { migrations: &[count_absent_bytes] };

const INODES_AT_ONCE: usize = 4096;

/// Eleven counters and a flag.
type TotalsV1 = ([u64; 11], bool);

/// Version 2 adds the bytes that are only on holders to the totals.
fn count_absent_bytes(rows: &mut Rows) -> io::Result<()> {
    let key = Table::VolumeTotals.key(&[]);
    let Some(totals) = rows.get::<TotalsV1>(&key)? else { return Ok(()) };
    let mut absent_bytes = 0u64;
    let mut from = Vec::new();
    loop {
        let batch = rows.scan::<Inode>(&Table::Inode.key(&[]), &from, INODES_AT_ONCE)?;
        let Some((last, _)) = batch.last() else { break };
        from = [last, &[0][..]].concat();
        let counted = batch.iter().filter(|(key, inode)| inode.names > 0 && !Ino(number_in(key)).is_history());
        absent_bytes += counted.map(|(_, inode)| inode.absent_bytes()).sum::<u64>();
    }
    rows.put(key, &(totals, absent_bytes));
    Ok(())
}
