//! Running unattended: under systemd, with a watchdog, and with a word to the user when it matters.

use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use crate::harness::*;

const HELPERS: &str = r#"
    await() { for _ in $(seq 1800); do eval "$1" && return; sleep 0.1; done; false; }
    k() { "$HOME/bin 100%/kithfs" --home "$HOME/my 50% \$home" "$@"; }
    unit() { systemctl --user show --value --property "$1" kithfs; }
    folder="$HOME/Kith %h folder"
"#;

fn as_user(scratch: &Scratch, script: &str) {
    let home = scratch.directory("home");
    let device = scratch.device("unused");
    fs::copy(BINARY, scratch.directory("home/bin 100%").join("kithfs")).unwrap();
    let init = format!(r#"k init --name laptop --mount "$folder" --offer 0 --listen {} >/dev/null"#, device.listen);
    fs::write(scratch.path("script"), [HELPERS, &init, script].join("\n")).unwrap();
    let mut login = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/harness/login.sh"));
    Outcome::of(login.arg(home).stdin(File::open(scratch.path("script")).unwrap())).expect(0);
}

#[test]
fn the_service_mounts_comes_back_after_a_kill_and_stops_with_a_file_open() {
    as_user(
        &Scratch::new(),
        r#"
        k service install | grep 'loginctl enable-linger'
        systemctl --user is-enabled kithfs
        echo kept >"$folder/file"
        sync "$folder/file"
        await 'unit StatusText | grep Pending'

        first=$(unit MainPID)
        kill -9 "$first"
        await 'now=$(unit MainPID); [[ $now != 0 && $now != "$first" && $(unit SubState) == running ]]'
        [[ $(<"$folder/file") == kept ]]
        { k doctor || true; } | grep 'Lingering.*enable-linger'

        exec 3>>"$folder/file"
        echo more >&3
        systemctl --user stop kithfs
        [[ $(unit Result) == success && $(grep -c "$HOME" /proc/mounts) == 0 ]]
        "$HOME/bin 100%/kithfs" init --name other --no-mount --listen /ip4/127.0.0.1/tcp/0 >/dev/null
        { "$HOME/bin 100%/kithfs" service install 2>&1 || true; } | grep 'for another home'
        k service install
        [[ $(<"$folder/file") == $'kept\nmore' ]]
        k service uninstall
        [[ $(unit LoadState) == not-found && -z $(ls "$folder") ]]
        "#,
    );
}

#[test]
fn doctor_agrees_with_fusermount_about_letting_other_users_in() {
    as_user(
        &Scratch::new(),
        r#"
        k config set mount.allow_other true
        for refused in '' '#user_allow_other\n' 'user_allow_other'; do
            printf "$refused" >/etc/fuse.conf
            { k doctor || true; } | grep 'PROBLEM  FUSE.*user_allow_other'
            { timeout 60 "$HOME/bin 100%/kithfs" --home "$HOME/my 50% \$home" daemon 2>&1 || true; } | grep 'needs the line'
        done
        printf ' user_allow_other # for kithfs\r\n' >/etc/fuse.conf
        { k doctor || true; } | grep 'ok  *FUSE'
        k service install
        grep "$HOME.*allow_other" /proc/mounts
        "#,
    );
}

#[test]
fn a_backup_that_stays_pending_is_told_once_on_the_desktop_and_to_a_command() {
    as_user(
        &Scratch::new(),
        r#"
        export DBUS_SESSION_BUS_ADDRESS=unix:path=$XDG_RUNTIME_DIR/bus
        dbus-monitor member=Notify >bus &
        await '[[ -s bus ]]'
        dbus-test-tool echo --name=org.freedesktop.Notifications &
        await 'busctl --user status org.freedesktop.Notifications >/dev/null'
        k config set notify.after 1s
        k config set notify.command 'echo "$KITHFS_STATE $KITHFS_NAME" >>~/told'
        k service install
        echo alone >"$folder/file"
        await '[[ -s told ]] && grep "Pending. 6 B is not backed up" bus'

        systemctl --user restart kithfs
        for size in 7 8 9 10 11 12; do
            echo >>"$folder/file"
            await "unit StatusText | grep 'Pending. $size B'"
        done
        [[ $(<told) == 'pending laptop' && $(grep -c 'needs attention' bus) == 1 ]]
        kill %1 %2
        "#,
    );
}

#[test]
fn the_watchdog_is_fed_only_while_the_workers_move() {
    let scratch = Scratch::with(&[("cluster.heartbeat", "1s"), ("notify.after", "1s"), ("notify.desktop", "false")]);
    let disk = Disk::new(&scratch, "disk", 256);
    let mut device = scratch.device("owner");
    let systemd = UnixDatagram::bind(scratch.path("notify")).unwrap();
    let wrapper = scratch.path("wrapper");
    fs::write(&wrapper, format!("#!/bin/sh\nWATCHDOG_PID=$$ WATCHDOG_USEC=9000000 exec {BINARY} \"$@\"\n")).unwrap();
    sh(&disk.path, &format!("chmod +x {}", text(&wrapper)));
    device.home = disk.path.join("home");
    device.user = Some((0, wrapper));
    device.environment.push(("NOTIFY_SOCKET", text(&scratch.path("notify")).into()));
    device.init();
    device.start();
    systemd.set_read_timeout(Some(Duration::from_millis(250))).unwrap();
    let next = || {
        let mut message = [0; 4096];
        let length = systemd.recv(&mut message).unwrap_or_default();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let is_fed = || next().contains("WATCHDOG=1");
    wait_for("the word that it is ready", || next().starts_with("READY=1"));
    wait_for("the watchdog", is_fed);

    // A change to commit, on a disk that takes no write.
    let chmod = || sh(&device.mount, "chmod 711 .; chmod 755 .");
    sh(&disk.path, "fsfreeze --freeze .");
    let starved = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        chmod();
        wait_for("five feeds to be missed", || (0..20).all(|_| !is_fed()));
    }));
    sh(&disk.path, "fsfreeze --unfreeze .");
    starved.unwrap();
    wait_for("the watchdog", is_fed);
}
