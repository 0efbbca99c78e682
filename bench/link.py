"""Two network namespaces, 50 Mbit/s and 40 ms apart. The delay is added to packets, so TCP feels it."""

import fcntl
import os
import queue
import struct
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from circle import run, spawn, stop, wait_for

BYTES_PER_S = 50e6 / 8
ONE_WAY_S = 0.02
TUNSETIFF, TUN_WITHOUT_INFO = 0x400454CA, 0x1001


def delay(source: int, sink: int) -> None:
    packets: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def take() -> None:
        try:
            while packet := os.read(source, 2048):
                packets.put((time.monotonic() + ONE_WAY_S, packet))
        except OSError:
            return  # The namespace has ended.

    def give() -> None:
        while True:
            due, packet = packets.get()
            time.sleep(max(0.0, due - time.monotonic()))
            try:
                os.write(sink, packet)
            except OSError:
                return

    for half in (take, give):
        threading.Thread(target=half, daemon=True).start()


@contextmanager
def slow_link() -> Iterator[list[tuple[str, Sequence[str]]]]:
    """Gives each end's address, and the words that run a command there."""
    ends: list[tuple[str, Sequence[str]]] = []
    tunnels = []
    with ExitStack() as running:
        for number in (1, 2):
            keeper, name = spawn("unshare", "--net", "sleep", "3600"), f"kith{os.getpid()}-{number}"
            running.callback(stop, keeper)
            namespace = f"/proc/{keeper.pid}/ns/net"
            wait_for("the namespace", lambda: os.readlink(namespace) != os.readlink("/proc/self/ns/net"))
            tunnels.append(os.open("/dev/net/tun", os.O_RDWR))
            fcntl.ioctl(tunnels[-1], TUNSETIFF, struct.pack("16sH", name.encode(), TUN_WITHOUT_INFO))
            run("ip", "link", "set", name, "netns", str(keeper.pid))
            inside = ["nsenter", f"--net={namespace}"]
            run(*inside, "ip", "address", "add", f"10.0.0.{number}/24", "dev", name)
            for interface in ("lo", name):
                run(*inside, "ip", "link", "set", interface, "up")
            run(*inside, "tc", "qdisc", "add", "dev", name, *"root tbf rate 50mbit burst 32k latency 100ms".split())
            ends.append((f"10.0.0.{number}", inside))
        delay(tunnels[0], tunnels[1])
        delay(tunnels[1], tunnels[0])
        yield ends
