//! Tests of a database together with its schema.

use std::io;

use super::db::Db;
use super::rows::{Rows, Table};
use super::schema::Schema;

fn change(rows: &mut Rows, how: fn(u32) -> u32) -> io::Result<()> {
    let key = Table::Starts.key(&[]);
    let value = rows.get(&key)?.unwrap_or_default();
    rows.put(key, &how(value));
    Ok(())
}

const THIRD: Schema =
    Schema { migrations: &[|rows| change(rows, |value| value + 1), |rows| change(rows, |value| value * 10)] };

#[test]
fn migrations_run_in_order_and_once_even_after_a_crash() {
    let directory = tempfile::tempdir().unwrap();
    let open = |schema| Db::open(&directory.path().join("db"), schema, Ok);
    let value = |db: &Db<Rows>| db.lock().get::<u32>(&Table::Starts.key(&[])).unwrap();
    let first = open(&Schema::FIRST).unwrap();
    first.lock().put(Table::Starts.key(&[]), &4u32);
    first.commit().unwrap();
    drop(first);

    for commits in [false, true, false] {
        let db = open(&THIRD).unwrap();
        assert_eq!(value(&db), Some(50));
        if commits {
            db.commit().unwrap();
        }
    }
    assert!(open(&Schema::FIRST).err().unwrap().to_string().contains("format version 3"));
}
