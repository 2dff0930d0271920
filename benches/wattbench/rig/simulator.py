"""`wattloop simulate`, and its trace of the line."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..bench import Bench, wait_for
from .process import Process, started
from .signals import INVERTER, LATENCY_MS, METER, METER_UNIT, Signal
from .web import LOOPBACK


@dataclass(frozen=True)
class Exchange:
    """An answered request. Times are on the clock of `time.monotonic`."""

    request_s: float
    reply_s: float
    unit: int
    is_write: bool
    address: int
    count: int
    broke_silence: bool

    def holds(self, unit: int, signal: Signal) -> bool:
        inside = self.address <= signal.address <= self.address + self.count - signal.width
        return inside and self.unit == unit

    def reads(self, unit: int, signal: Signal) -> bool:
        return not self.is_write and self.holds(unit, signal)


@dataclass(frozen=True)
class Simulator:
    process: Process
    places: list[str]
    baud: int | None

    def bus(self, name: str = "main", house: int = 0) -> str:
        """The site file's table for a line."""
        place = json.dumps(self.places[house])
        keys = f"serial = {place}\nbaud = {self.baud}" if self.baud else f"tcp = {place}"
        return f"[bus.{name}]\n{keys}\n"

    def tell(self, line: str) -> None:
        self.process.check()
        assert self.process.child.stdin
        self.process.child.stdin.write(f"{line}\n".encode())

    def trace(self, from_s: float = 0, to_s: float = float("inf")) -> list[Exchange]:
        self.process.check()
        return [
            Exchange(
                line["request_us"] / 1e6,
                line["reply_us"] / 1e6,
                line["unit"],
                line["function"] not in (3, 4),
                line["address"],
                line["count"],
                line["broke_silence"],
            )
            for line in printed(self.process)
            if line.get("reply_us")
            and not line.get("exception")
            and from_s <= line["request_us"] / 1e6 < to_s
        ]


def printed(process: Process) -> list[Any]:
    *whole, _unfinished = process.stdout.read_text().split("\n")
    return [json.loads(line) for line in whole]


@contextmanager
def simulator(
    bench: Bench,
    baud: int | None = None,
    *,
    meter: bool = False,
    trace: bool = False,
    houses: int = 1,
) -> Iterator[Simulator]:
    """An inverter on a timed pty, or without a baud rate on TCP with no delay."""
    folder = bench.folder()
    flags: list[object] = ["--profile", INVERTER]
    if baud:
        flags += ["--pty", folder / "line", "--baud", baud]
        flags += ["--latency", f"{LATENCY_MS}ms"]
    else:
        flags += ["--tcp", f"{LOOPBACK}:0", "--count", houses]
    flags += ["--also", f"{METER}@{METER_UNIT}"] if meter else []
    flags += ["--trace"] if trace else []
    with started("simulate", folder, bench.binary, "simulate", *flags) as process:

        def places() -> list[str] | None:
            process.check()
            found = [line["listening"] for line in printed(process)]
            return found if len(found) == houses else None

        yield Simulator(process, wait_for("the simulator", places), baud)
