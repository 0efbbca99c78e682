"""The programs that kithfs is measured against."""

import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from circle import Word, read_all, run, spawn, stop, timed, wait_for


def stored_bytes(directory: Path) -> int:
    return sum(path.stat().st_size for path in directory.rglob("*") if path.is_file())


def local_tool(name: str, work: Path, source: Path, mounts: bool) -> dict[str, float]:
    """restic or rustic, with a local repository. They restore and mount without a cache, as a new machine would."""
    root = work / name
    root.mkdir()
    (root / "password").write_text("password")
    tool: list[Word] = [name, "--repo" if name == "restic" else "--repository", root / "repository"]
    tool += ["--password-file", root / "password", "--no-cache"]
    run(*tool, "init")
    read_all(source)
    found = {"backup": timed(lambda: run(*tool, "backup", source)), "bytes": stored_bytes(root / "repository")}
    target: list[Word] = ["--target", root / "out"] if name == "restic" else [root / "out"]
    found["restore"] = timed(lambda: run(*tool, "restore", "latest", *target))
    if mounts:
        (root / "mount").mkdir()
        mount = spawn(*tool, "mount", root / "mount")
        wait_for("the mount", (root / "mount/snapshots/latest").exists)
        found["read"] = timed(lambda: read_all(root / "mount/snapshots/latest"))
        run("fusermount3", "-u", root / "mount")
        mount.wait()
    shutil.rmtree(root)
    return found


@contextmanager
def gocryptfs(work: Path) -> Iterator[Path]:
    """Mounted, on the first core."""
    root = work / "gocryptfs"
    for name in ("cipher", "plain"):
        (root / name).mkdir(parents=True)
    tool: list[Word] = ["taskset", "-c", "0", "gocryptfs", "-q", "-extpass", "echo password"]
    run(*tool, "-init", root / "cipher")
    mount = spawn(*tool, "-fg", root / "cipher", root / "plain")
    try:
        wait_for("the mount", lambda: os.path.ismount(root / "plain"))
        yield root / "plain"
    finally:
        stop(mount)
        shutil.rmtree(root)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def tahoe(work: Path) -> Iterator[list[Word]]:
    """An introducer, six storage nodes and a client at 4-of-6. Gives the words that begin a command."""
    root = work / "tahoe"
    root.mkdir()
    with ExitStack() as running:
        running.callback(shutil.rmtree, root)

        def node(name: str, kind: str, *options: str) -> None:
            port = free_port()
            place = [f"--port=tcp:{port}:interface=127.0.0.1", f"--location=tcp:127.0.0.1:{port}"]
            run("tahoe", f"create-{kind}", *options, *([] if kind == "client" else place), root / name)
            running.callback(stop, spawn("tahoe", "run", "--allow-stdin-close", root / name))

        node("introducer", "introducer")
        furl = root / "introducer/private/introducer.furl"
        wait_for("the introducer", furl.exists)
        introducer = f"--introducer={furl.read_text().strip()}"
        for number in range(6):
            node(f"node{number}", "node", introducer, "--webport=none")
        web = f"--webport=tcp:{free_port()}:interface=127.0.0.1"
        node("client", "client", introducer, web, "--shares-needed=4", "--shares-happy=6", "--shares-total=6")
        command: list[Word] = ["tahoe", "-d", root / "client"]
        (root / "probe").write_bytes(os.urandom(1000))
        wait_for("the grid", lambda: spawn(*command, "put", root / "probe").wait() == 0)
        run(*command, "create-alias", "bench")
        yield command
