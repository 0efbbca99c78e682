//! Real programs work in the folder, and their results are intact in a recovered copy.

use crate::harness::*;

/// Runs `work` in the mount, then `check` there, in a restored copy and in a recovered mount.
fn survives(work: &str, check: &str) {
    let scratch = Scratch::new();
    let (mut owner, holders) = scratch.circle(1, &[("snapshot.max_delay", "500ms"), ("cache.limit", "1MiB")]);
    sh(&owner.mount, work);
    owner.restart();
    sh(&owner.mount, check);
    owner.sync();
    let restored = scratch.restored("rescue", &owner, &holders[0]);
    assert_same(&owner.mount, &restored);
    owner.destroy();
    sh(&restored, check);
    sh(&scratch.recover("laptop", &owner, &holders[0]).started().mount, check);
}

#[test]
fn git() {
    let work = "export GIT_CONFIG_GLOBAL=/dev/null; git init -q origin && cd origin
        git config user.name test && git config user.email test@example.invalid && git config gc.auto 0
        cp -r /usr/include/linux . && git add . && git commit -qm one && git rm -qr linux/netfilter && git commit -qm two
        cd .. && git clone -q --no-local origin clone && git clone -q origin linked && git -C clone gc -q --aggressive";
    survives(
        work,
        "for each in origin clone linked; do git -C $each fsck --full --strict; test -z \"$(git -C $each status --porcelain)\"; done",
    );
}

#[test]
fn sqlite() {
    let work = "for mode in wal delete; do
            { echo \"pragma journal_mode=$mode; pragma mmap_size=1000000; create table t(k integer primary key, v);\"
              for round in $(seq 60); do echo 'insert into t(v) select randomblob(2000) from generate_series(1, 50);'; done
              echo 'delete from t where k % 3 = 0; vacuum; update t set v = randomblob(900) where k % 5 = 0;'
            } | sqlite3 -bail $mode.db
        done";
    survives(
        work,
        "for mode in wal delete; do test \"$(sqlite3 $mode.db 'pragma integrity_check; select count(*) from t' | xargs)\" = 'ok 2000'; done",
    );
}

#[test]
fn cp_rsync_and_tar() {
    let work = "cp -a /usr/include/linux copied && rsync -aHAX /usr/include/linux/ synced
        tar -C /usr/include --format=posix -cf archive.tar linux && tar -xf archive.tar";
    survives(
        work,
        "for each in copied synced linux; do test -z \"$(rsync -anic --delete /usr/include/linux/ $each)\"; done; tar -df archive.tar",
    );
}

#[test]
fn inode_numbers_are_the_same_after_a_restart() {
    let scratch = Scratch::new();
    let (mut owner, _) = scratch.circle(0, &[]);
    let before = sh(&owner.mount, "cp -a /usr/include/linux . && find . -printf '%i %C@ %p\\n'");
    owner.restart();
    assert_eq!(sh(&owner.mount, "find . -printf '%i %C@ %p\\n'"), before);
}

#[test]
fn cargo() {
    let tools = std::path::Path::new(env!("CARGO")).parent().unwrap();
    let cargo = format!("export PATH={}:$PATH; unset CARGO_TARGET_DIR; cargo", text(tools));
    survives(
        &format!(
            "{cargo} new -q --vcs none hello && cd hello && cargo build -q --offline && sed -i s/world/kith/ src/main.rs && cargo build -q --offline"
        ),
        &format!("cd hello && test \"$(target/debug/hello)\" = 'Hello, kith!' && {cargo} build -q --offline"),
    );
}
