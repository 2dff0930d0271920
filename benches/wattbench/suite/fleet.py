"""Many TCP devices on one box."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from ..bench import Bench
from ..report import Row
from ..rig.daemon import daemon, device, total
from ..rig.influx import influxd
from ..rig.signals import live, live_profile
from ..rig.simulator import simulator

RATE_HZ = 10


@dataclass(frozen=True)
class Load:
    devices: int
    due: int
    arrived: int
    skipped: int
    cpu_pct: float
    peak_mb: float


def fleet(bench: Bench) -> Iterator[Row]:
    """1, 10 and 100 TCP devices at 10 Hz"""
    loads = []
    for devices in (1, 10, 100):
        loads.append(load := carry(bench, devices, bench.pick(15, 4)))
        # Each device may have one poll on the wrong side of the span's end.
        all_arrived = load.arrived >= load.due - devices
        yield Row(
            f"TCP devices of {len(live())} signals at {RATE_HZ} Hz: {devices}",
            f"{load.skipped} skipped, {load.arrived:,} of {load.due:,} in InfluxDB; "
            f"{load.cpu_pct:.1f} % of a core, {load.peak_mb:.1f} MB",
            "no skipped poll",
            load.skipped == 0 and all_arrived,
        )
    for few, many in pairwise(loads):
        cpu, memory = many.cpu_pct / few.cpu_pct, many.peak_mb / few.peak_mb
        most = many.devices // few.devices
        yield Row(
            f"Growth from {few.devices} to {many.devices} devices",
            f"CPU {cpu:.1f} ×, memory {memory:.1f} ×",
            f"at most {most} ×",
            max(cpu, memory) <= most,
        )


def carry(bench: Bench, devices: int, seconds: int) -> Load:
    profile, period = live_profile(bench.folder()), f"{1000 // RATE_HZ}ms"
    with influxd(bench) as influx, simulator(bench, houses=devices) as houses:
        tables = influx.output()
        for house in range(devices):
            name = f"house{house}"
            tables += houses.bus(name, house) + device(profile, period, name, name)
            tables += 'role = "none"\n'
        with daemon(bench, tables) as running:
            time.sleep(2)
            before = total(running.status(), "devices", "skipped_polls")
            from_ns, cpu_s = time.time_ns(), running.process.cpu_s()
            time.sleep(seconds)
            cpu_s, span_ns = running.process.cpu_s() - cpu_s, time.time_ns() - from_ns
            skipped = total(running.status(), "devices", "skipped_polls") - before
            peak_mb = running.process.memory_mb()
            time.sleep(1)
            running.await_delivery()
        span = f"time >= {from_ns} AND time < {from_ns + seconds * 10**9}"
        arrived = influx.count("soc_pct", f"device WHERE {span}")
    due = devices * RATE_HZ * seconds
    return Load(devices, due, arrived, skipped, cpu_s * 1e11 / span_ns, peak_mb)
