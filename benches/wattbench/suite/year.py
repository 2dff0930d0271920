"""What must stay quick once the journal holds a year."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from ..bench import Bench, require, wait_for
from ..report import Row, at_most
from ..rig.daemon import controlled, daemon, device, launched, total
from ..rig.history import DAYS, site_with_a_year
from ..rig.influx import influxd
from ..rig.signals import INVERTER
from ..rig.simulator import simulator
from ..rig.web import ENERGY, fetch_json, last_days

READINGS = (
    "/api/v1/history?measurement=device&device=inverter"
    "&fields=meter_w,ac_w,battery_w,run_state,soc_pct"
)
DRAIN_TARGET = 200_000


def start(bench: Bench) -> Iterator[Row]:
    """from the start to the first stored reading, with a year of journal"""
    folder = site_with_a_year(bench)
    with influxd(bench) as influx, simulator(bench, 9600, meter=True) as line:
        tables = line.bus() + controlled(1000) + influx.output()
        first_s, *later_s = (time_to_store(bench, folder, tables) for _ in range(bench.pick(5, 2)))
    measure = "Start to first stored reading, with a year of journal, at 9600 baud"
    yield at_most(measure, max(later_s), 1, "s", f"the worst of {len(later_s)}")
    yield at_most("The same with the strategy still to be compiled", first_s, 1, "s")


def time_to_store(bench: Bench, folder: Path, tables: str) -> float:
    """Until a chart, which is read from the journal's files, shows a new reading."""
    # From a whole second on, so that no step of the chart holds an earlier run.
    from_s = math.ceil(time.time())
    time.sleep(max(0, from_s - time.time()))
    path = f"{READINGS}&from={from_s}&to={from_s + 120}&points=120"
    began_s = time.monotonic()
    with launched(bench, folder, tables) as running:

        def is_stored() -> bool:
            fields = fetch_json(running.port, path)["fields"].values()
            return any(mean is not None for field in fields for mean in field["mean"])

        wait_for("the page", running.listens, every_s=0.005)
        wait_for("a stored reading", is_stored, every_s=0.02)
        return time.monotonic() - began_s


def chart(bench: Bench) -> Iterator[Row]:
    """a year's chart over HTTP"""
    folder = site_with_a_year(bench)
    with (
        simulator(bench) as line,
        daemon(bench, line.bus() + device(INVERTER), folder) as running,
    ):
        charts = {"5 signals": last_days(DAYS, time.time()), "energy a day": ENERGY}
        for what, path in charts.items():
            times_ms = []
            for _ in range(20):
                began_s = time.monotonic()
                answer = fetch_json(running.port, path)
                times_ms.append((time.monotonic() - began_s) * 1000)
            if path == ENERGY:
                days = [period["pv_kwh"] for period in answer["periods"]]
            else:
                days = answer["fields"]["pv_w"]["mean"]
            filled = sum(day is not None for day in days)
            require(filled >= DAYS - 1, f"the chart of {what} has {filled} days")
            measure = f"A year's chart of {what} over HTTP, the worst of {len(times_ms)}"
            note = f"median {median(times_ms):.2f}"
            yield at_most(measure, max(times_ms), 300, "ms", note)


def backlog(bench: Bench) -> Iterator[Row]:
    """how fast a backlog drains into InfluxDB, and in how much memory"""
    folder = site_with_a_year(bench)
    with influxd(bench) as influx, simulator(bench) as line:
        began_s = time.monotonic()
        tables = line.bus() + device(INVERTER) + influx.output()
        with daemon(bench, tables, folder) as running:
            while time.monotonic() - began_s < bench.pick(30, 8):
                time.sleep(0.25)
                status = running.status()
                sent = total(status, "outputs", "delivered_values")
                if sent and total(status, "outputs", "backlog_values") == 0:
                    break
            span_s, process = time.monotonic() - began_s, running.process
            cpu_pct, peak_mb = 100 * process.cpu_s() / span_s, process.memory_mb()
        arrived = influx.count("*", "/.*/")
    require(0 < sent <= arrived, f"wattloop sent {sent} values, and {arrived} arrived")
    yield Row(
        f"Draining {sent:,} values into an InfluxDB on the same machine",
        f"{sent / span_s:,.0f} a second ({cpu_pct:.0f} % of a core, {peak_mb:.1f} MB)",
        f"at least {DRAIN_TARGET:,}",
        sent / span_s >= DRAIN_TARGET,
    )
