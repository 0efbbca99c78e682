"""Throwaway kithfs daemons, and the means to time things."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

BINARY = Path(os.environ.get("KITHFS_BINARY", Path(__file__).resolve().parent.parent / "target/release/kithfs"))
Word = str | Path


def run(*words: Word) -> str:
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, words))} failed: {done.stderr}")
    return done.stdout


def spawn(*words: Word) -> subprocess.Popen[bytes]:
    return subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    process.wait()


def wait_for(what: str, is_met: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 180
    while not is_met():
        if time.monotonic() > deadline:
            raise RuntimeError(f"gave up waiting for {what}")
        time.sleep(0.01)


def timed(*steps: Callable[[], object]) -> float:
    """Seconds, from a moment at which nothing is waiting for the disk."""
    os.sync()
    started = time.monotonic()
    for step in steps:
        step()
    return time.monotonic() - started


def read_all(directory: Path) -> None:
    # Into a pipe, since tar reads nothing when it writes to /dev/null.
    run("bash", "-o", "pipefail", "-c", 'tar -C "$0" -cf - . | cat >/dev/null', directory)


class Device:
    def __init__(self, root: Path, name: str, host: str, prefix: Sequence[str], binary: Path) -> None:
        self.home = root / name
        self.folder = root / f"{name}-folder"
        self.command: list[Word] = [*prefix, binary, "--home", self.home]
        self.options = ["--name", name, "--listen", f"/ip4/{host}/tcp/0"]
        self.daemon: subprocess.Popen[bytes] | None = None

    def __call__(self, *words: Word) -> str:
        return run(*self.command, *words)

    def start(self) -> None:
        self.daemon = spawn(*self.command, "daemon")
        wait_for("a daemon", (self.home / "control.sock").exists)
        self("status")

    def stop(self) -> None:
        if self.daemon:
            stop(self.daemon)
        self.daemon = None

    def status(self) -> Any:
        return json.loads(self("status", "--json"))

    def proc(self, name: str) -> str:
        assert self.daemon
        return Path(f"/proc/{self.daemon.pid}/{name}").read_text()

    def context_switches(self) -> dict[str, int]:
        """The count so far for each thread that lives now. Reading it does not wake the daemon."""
        assert self.daemon
        counts = {}
        for thread in Path(f"/proc/{self.daemon.pid}/task").iterdir():
            try:
                status = (thread / "status").read_text()
            except (FileNotFoundError, ProcessLookupError):
                # The thread has ended since it was listed.
                continue
            counts[thread.name] = sum(int(line.split()[1]) for line in status.splitlines() if "ctxt_switches:" in line)
        return counts

    def mebibytes(self, field: str) -> float:
        return int(self.proc("status").split(f"{field}:")[1].split()[0]) / 1024

    def back_up(self, source: Path) -> float:
        return timed(lambda: self("import", source), lambda: self("sync", "--timeout", "1h"))


class Circle:
    """An owner and its holders. A place is an address, and the words that run a command there.

    The code is the fragments that are needed and their total, with a holder for each. Without one there are two holders,
    and the owner keeps the shipped settings.
    """

    def __init__(
        self,
        root: Path,
        code: tuple[int, int] | None = (4, 6),
        here: tuple[str, Sequence[str]] = ("127.0.0.1", ()),
        there: tuple[str, Sequence[str]] = ("127.0.0.1", ()),
        binary: Path = BINARY,
    ) -> None:
        self.root = root / "circle"
        self.code = code
        self.here = here
        self.binary = binary
        self.owner = Device(self.root, "owner", *here, binary)
        self.holders = [Device(self.root, f"holder{number}", *there, binary) for number in range(code[1] if code else 2)]
        self.devices = [self.owner, *self.holders]

    def __enter__(self) -> "Circle":
        self.root.mkdir()
        self.owner("init", *self.owner.options, "--offer", "0", "--mount", self.owner.folder, "--kit", self.root / "kit")
        if self.code:
            self.owner("config", "set", "redundancy.needed", str(self.code[0]))
            self.owner("config", "set", "redundancy.total", str(self.code[1]))
        self.owner.start()
        for holder in self.holders:
            holder("init", *holder.options, "--offer", "50GB", "--no-mount")
            holder.start()
            holder("join", self.owner("invite").strip())
        self.owner("sync")
        return self

    def __exit__(self, *_: object) -> None:
        for device in self.devices:
            device.stop()
        shutil.rmtree(self.root)

    def recover(self) -> Device:
        heir = Device(self.root, f"heir{len(self.devices)}", *self.here, self.binary)
        self.devices.append(heir)
        peer = self.holders[0].status()["addresses"][0]
        heir("recover", *heir.options, "--offer", "0", "--mount", heir.folder, "--kit", self.root / "kit", "--peer", peer)
        return heir
