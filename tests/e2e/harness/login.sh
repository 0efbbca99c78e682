#!/usr/bin/env bash
# Runs the script on stdin as an ordinary user who has a systemd of their own, a session bus and FUSE.
# Its first argument is an empty directory. All that it changes is in a cgroup and namespaces that end with it.
set -euo pipefail
home=$1
user=61234

if (($# == 1)); then
    cgroup=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)/kithfs-test-$$
    mkdir "$cgroup"
# shellcheck disable=SC2317 # The trap calls it.
    clean_up() {
        echo 1 >"$cgroup/cgroup.kill"
        while grep -q 'populated 1' "$cgroup/cgroup.events"; do sleep 0.05; done
        find "$cgroup" -depth -type d -delete
    }
    trap clean_up EXIT
    (
        echo "$BASHPID" >"$cgroup/cgroup.procs"
        exec unshare --cgroup --mount "$0" "$home" inside
    )
    exit
fi

for place in /run /sys/fs/cgroup; do mount -t tmpfs none "$place"; done
mount -t cgroup2 none /sys/fs/cgroup
install -d /run/systemd/system
install -d -m 700 -o "$user" -g "$user" /run/user/"$user"
chown -R "$user:$user" "$home" /sys/fs/cgroup
mknod -m 666 /run/fuse c 10 229
sed "\$a tester:x:$user:$user::$home:/bin/bash" /etc/passwd >/run/passwd
install -m 644 -o "$user" /dev/null /run/fuse.conf
mount --bind /run/fuse /dev/fuse
mount --bind /run/fuse.conf /etc/fuse.conf
mount --bind /run/passwd /etc/passwd

log_in=(setpriv --reuid="$user" --regid="$user" --clear-groups
    env -i -C "$home" HOME="$home" USER=tester PATH=/usr/bin:/bin XDG_RUNTIME_DIR=/run/user/"$user")
"${log_in[@]}" /lib/systemd/systemd --user </dev/null >/dev/null 2>&1 &
until "${log_in[@]}" systemctl --user is-active --quiet default.target 2>/dev/null; do kill -0 $! && sleep 0.05; done
"${log_in[@]}" bash -euxo pipefail -c "$(cat)"
