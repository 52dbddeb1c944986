"""Test hosts on one Linux machine: each is a network namespace, with a link to one bridge.

They have no route to anything else. It needs root and iproute2; and for delays, VDE's `vde_switch`
and `wirefilter` (Debian: vde-switch and vde-wirefilter), which work where the kernel lacks netem.
"""

import os
import shutil
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

LIFETIME = 3600  # seconds; no process outlives this, even if the benchmark is killed
_SWITCH = "switch"


class Hosts:
    """A context manager. Its end stops all the hosts' processes, and removes the hosts."""

    def __init__(self, names: Sequence[str], folder: Path) -> None:
        self._names, self._folder, self._prefix = names, folder, f"dslda{os.getpid()}-"
        self._started: list[subprocess.Popen[bytes]] = []

    @staticmethod
    def can_be_made() -> bool:
        probe = f"dslda{os.getpid()}"
        command = ["sh", "-c", f"ip netns add {probe} && ip netns delete {probe}"]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    @staticmethod
    def can_delay() -> bool:
        return all(map(shutil.which, ("vde_switch", "wirefilter")))

    def address(self, name: str) -> str:
        return f"10.77.0.{self._names.index(name) + 1}"

    def __enter__(self) -> "Hosts":
        try:
            self._connect()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for name in [*self._names, _SWITCH]:
            self.kill(name)
            subprocess.run(["ip", "netns", "delete", self._prefix + name], check=False)

    def _connect(self) -> None:
        for name in [_SWITCH, *self._names]:
            subprocess.run(["ip", "netns", "add", self._prefix + name], check=True)
        self._ip(_SWITCH, "link add shared up type bridge")
        for name in self._names:
            peer = f"peer name eth0 netns {self._prefix}{name}"
            self._ip(_SWITCH, f"link add {name} up master shared type veth {peer}")
            self._ip(name, f"address add {self.address(name)}/24 dev eth0")
            self._ip(name, "link set eth0 up", "link set lo up")

    def delay(self, milliseconds: int) -> None:
        """From now on, in each direction of each host's link."""
        for name in self._names:
            near, far, socket = f"{name}-near", f"{name}-far", self._folder / f"{name}.vde"
            self._ip(_SWITCH, f"link add {name}-own up type bridge")
            for tap, bridge in ((near, f"{name}-own"), (far, "shared")):
                self._ip(
                    _SWITCH, f"tuntap add {tap} mode tap", f"link set {tap} up master {bridge}"
                )
            self._ip(_SWITCH, f"link set {name} master {name}-own")
            self.start(_SWITCH, "vde_switch", "--hub", "--tap", near, "--sock", socket)
            time.sleep(0.5)
            self.start(_SWITCH, "wirefilter", "-v", f"{socket}:tap://{far}", "-d", milliseconds)
        time.sleep(1)

    def command(self, name: str, *command: Any) -> list[str]:
        return ["ip", "netns", "exec", self._prefix + name, *bounded(*command)]

    def start(self, name: str, *command: Any, **environment: str) -> None:
        with (self._folder / f"{name}.log").open("a") as log:
            process = subprocess.Popen(
                self.command(name, *command),
                env=os.environ | environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        self._started.append(process)  # VDE's programs stop if their input is closed.

    def kill(self, name: str) -> None:
        """All its processes at once, as when a machine fails."""
        listing = ["ip", "netns", "pids", self._prefix + name]
        for pid in subprocess.run(listing, capture_output=True, check=False).stdout.split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)

    def bytes_sent(self) -> int:
        """By all the hosts so far, with the packets' headers."""
        reading = ["cat", "/sys/class/net/eth0/statistics/tx_bytes"]
        return sum(int(subprocess.check_output(self.command(n, *reading))) for n in self._names)

    def _ip(self, name: str, *commands: str) -> None:
        for command in commands:
            subprocess.run(["ip", "-netns", self._prefix + name, *command.split()], check=True)


def bounded(*command: Any) -> list[str]:
    return ["timeout", "--signal=KILL", str(LIFETIME), *map(str, command)]
