//! Brings the rows of `volume.redb` from the versions of earlier releases to the current one.

use std::io;

use super::inode::{Ino, Inode};
use crate::disk::rows::{Rows, Table, number_in};
use crate::disk::schema::Schema;

pub const SCHEMA: Schema = Schema { migrations: &[count_absent_bytes] };

const INODES_AT_ONCE: usize = 4096;

/// The totals of version 1 were eleven counters and a flag.
type TotalsV1 = ([u64; 11], bool);

/// Version 2 adds the bytes that are only on holders to the totals.
fn count_absent_bytes(rows: &mut Rows) -> io::Result<()> {
    let key = Table::VolumeTotals.key(&[]);
    let Some(totals) = rows.get::<TotalsV1>(&key)? else { return Ok(()) };
    let mut absent_bytes = 0u64;
    rows.each(Table::Inode, INODES_AT_ONCE, |key, inode: Inode| {
        if inode.names > 0 && !Ino(number_in(key)).is_history() {
            absent_bytes += inode.absent_bytes();
        }
        Ok(())
    })?;
    rows.put(key, &(totals, absent_bytes));
    Ok(())
}
