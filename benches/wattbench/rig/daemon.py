"""`wattloop run`, and the site files that it is given."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..bench import Bench, require, wait_for
from .process import Process, started
from .signals import INVERTER, METER
from .web import LOOPBACK, fetch_json, free_port, listens

STEERING = """\
[battery]
capacity_kwh = 10
max_charge_w = 5000
max_discharge_w = 5000
[control]
inverter = "inverter"
meter = "meter"
feed_meter = true
cycle = "{cycle_ms}ms"
[[control.strategy]]
plugin = "self-consumption"
"""


def device(
    profile: str, period: str | None = None, name: str = "inverter", bus: str = "main"
) -> str:
    """A device's table, with the default rates or one period for all its signals."""
    table = f'[device.{name}]\nbus = "{bus}"\nprofile = {json.dumps(profile)}\n'
    rates = (f'poll.{rate} = "{period}"\n' for rate in ("fast", "normal", "slow"))
    return table + ("".join(rates) if period else "")


def controlled(cycle_ms: int, period: str | None = None) -> str:
    """An inverter that is steered and fed, and its meter."""
    devices = device(INVERTER, period) + device(METER, period, "meter")
    return devices + STEERING.format(cycle_ms=cycle_ms)


def write_site(folder: Path, tables: str) -> None:
    site = '[site]\nname = "bench"\ntimezone = "UTC"\ndata_dir = "data"\n'
    (folder / "wattloop.toml").write_text(site + tables)


def total(status: Any, parts: str, key: str) -> int:
    return sum(part[key] for part in status[parts])


@dataclass(frozen=True)
class Daemon:
    process: Process
    port: int

    def listens(self) -> bool:
        self.process.check()
        return listens(self.port)

    def status(self) -> Any:
        self.process.check()
        return fetch_json(self.port, "/api/v1/status")

    def is_working(self) -> bool:
        if not self.listens():
            return False
        status = self.status()
        steers = not status["control"] or status["control"]["state"] == "active"
        return steers and all(device["online"] for device in status["devices"])

    def await_work(self) -> None:
        wait_for("wattloop to read and control", self.is_working)

    def await_delivery(self) -> None:
        """Until as much has been delivered as is stored now. Any loss fails the run."""
        stored = self.status()["journal"]["stored_values"]

        def is_delivered() -> bool:
            status = self.status()
            lost = status["journal"]["lost_values"]
            lost += total(status, "outputs", "lost_values")
            require(lost == 0, f"wattloop lost {lost} values")
            return bool(total(status, "outputs", "delivered_values") >= stored)

        wait_for("the delivery to InfluxDB", is_delivered, every_s=0.5)


@contextmanager
def launched(bench: Bench, folder: Path, tables: str) -> Iterator[Daemon]:
    """Hands the daemon over before it is ready."""
    port = free_port()
    write_site(folder, f'{tables}[web]\nlisten = "{LOOPBACK}:{port}"\n')
    command = (bench.binary, "run", "-c", "wattloop.toml")
    with started("wattloop", folder, *command) as process:
        yield Daemon(process, port)
        process.check()


@contextmanager
def daemon(bench: Bench, tables: str, folder: Path | None = None) -> Iterator[Daemon]:
    with launched(bench, folder or bench.folder(), tables) as running:
        running.await_work()
        yield running
