"""What a running site takes of a small box: CPU, memory and the SD card."""

import time
from collections.abc import Iterator
from pathlib import Path

from ..bench import Bench, require, wait_for
from ..report import Row, at_most
from ..rig.daemon import Daemon, controlled, daemon, device, launched, total
from ..rig.influx import influxd
from ..rig.signals import live, live_profile
from ..rig.simulator import simulator
from ..rig.web import fetch, page_paths, streaming

DAY_S = 86_400
MEMORY_MB = 25
SOAK_POLLS = 30 * DAY_S
FLAT_MB = 1


def browse(running: Daemon) -> None:
    with streaming(running.port):
        for path in page_paths(time.time()):
            fetch(running.port, path)


def watch(running: Daemon, seconds: int) -> tuple[float, float]:
    """Leaves it alone, and gives its share of a core in % and its MB written a day."""
    process = running.process
    from_s, cpu_s, written = time.monotonic(), process.cpu_s(), process.written_bytes()
    time.sleep(seconds)
    span_s = time.monotonic() - from_s
    cpu_s, written = process.cpu_s() - cpu_s, process.written_bytes() - written
    require(written, "nothing reached a disk; set TMPDIR to a folder on one")
    require(running.is_working(), "wattloop stopped reading or controlling")
    return 100 * cpu_s / span_s, written / span_s * DAY_S / 1e6


def peak_memory(running: Daemon, measure: str) -> Row:
    browse(running)
    running.await_delivery()
    heap = f"{running.process.memory_mb('RssAnon'):.1f} MB now anonymous"
    return at_most(measure, running.process.memory_mb(), MEMORY_MB, "MB", heap)


def site(bench: Bench) -> Iterator[Row]:
    """CPU, memory and writes of a usual site at 1 Hz, on a first start too"""
    folder, seconds, children_mb = bench.folder(), bench.pick(60, 10), [0.0]
    with influxd(bench) as influx, simulator(bench, 9600, meter=True) as line:
        tables = line.bus() + controlled(1000) + influx.output()
        with launched(bench, folder, tables) as running:

            def has_started() -> bool:
                children_mb.append(running.process.children_mb())
                return running.is_working()

            wait_for("the first start", has_started, every_s=0.01)
            measure = "Peak resident memory on a first start, which compiles the strategy"
            yield peak_memory(running, measure)
        if max(children_mb):
            yield Row("Its compiling child process, sampled", f"{max(children_mb):.1f} MB")
        with daemon(bench, tables, folder) as running:
            time.sleep(5)
            cpu_pct, written_mb = watch(running, seconds)
            measure = "Peak resident memory with a strategy, journal, InfluxDB and page"
            yield peak_memory(running, measure)
    measure = "CPU of that site: inverter and meter at 9600 baud, control and feed at 1 Hz"
    yield at_most(measure, cpu_pct, 0.5, "% of a core")
    yield Row(f"Written a day by that site, from {seconds} s", f"{written_mb:.0f} MB")


def soak(bench: Bench) -> Iterator[Row]:
    """memory over as many replies as 30 days have seconds, or for three minutes"""
    samples_mb: list[float] = []
    replies = 0
    with influxd(bench) as influx, simulator(bench, meter=True) as line:
        tables = line.bus() + controlled(100, "max") + influx.output()
        with daemon(bench, tables) as running:
            until_s = time.monotonic() + bench.pick(180, 15)
            while replies < SOAK_POLLS and time.monotonic() < until_s:
                time.sleep(1)
                if len(samples_mb) % 10 == 0:
                    browse(running)
                samples_mb.append(running.process.memory_mb("VmRSS"))
                status = running.status()
                replies = total(status, "devices", "requests")
            require(running.is_working(), "wattloop stopped reading or controlling")
    require(len(samples_mb) >= 4, "the run was too short for a trend")
    quarter = len(samples_mb) / 4
    peaks = [max(samples_mb[int(n * quarter) : int((n + 1) * quarter)]) for n in range(4)]
    is_flat = peaks[3] - peaks[1] <= FLAT_MB
    yield Row(
        f"Resident memory by quarter of {replies:,} replies "
        f"({replies / DAY_S:.1f} days at 1 Hz), "
        f"{status['journal']['stored_values']:,} values "
        f"and {status['control']['cycles']:,} cycles",
        ", ".join(f"{peak:.1f}" for peak in peaks) + " MB",
        f"30 days; the last at most {FLAT_MB} MB over the second",
        None if is_flat and replies < SOAK_POLLS else is_flat,
    )


def journal_bytes(folder: Path) -> int:
    """Without SQLite's rollback file, which does not grow with the data."""
    files = (folder / "data/journal").iterdir()
    return sum(file.stat().st_size for file in files if file.suffix != ".db-journal")


def storage(bench: Bench) -> Iterator[Row]:
    """bytes a stored value, and bytes written a day, of a logger at 1 Hz"""
    folder, seconds = bench.folder(), bench.pick(120, 30)
    with influxd(bench) as influx, simulator(bench) as line:
        tables = line.bus() + device(live_profile(folder), "1s") + influx.output()
        with daemon(bench, tables, folder) as running:
            time.sleep(1)
        before = journal_bytes(folder)
        with daemon(bench, tables, folder) as running:
            time.sleep(2)
            _, written_mb = watch(running, seconds)
            values = running.status()["journal"]["stored_values"]
    grown = journal_bytes(folder) - before
    require(grown > 0, "the journal did not grow by a whole page")
    what = f"{len(live())} simulated signals at 1 Hz"
    note = f"{grown:,} bytes for {values:,}"
    yield at_most(f"On disk a value, of {what}", grown / values, 2, "bytes", note)
    yield Row(f"Written a day for those, from {seconds} s", f"{written_mb:.0f} MB")
