"""The cost of one value. Only the device's own count, though wattloop stores more."""

import time
from collections import Counter
from collections.abc import Iterator

from ..bench import Bench, require, wait_for
from ..report import Row
from ..rig.daemon import daemon, device
from ..rig.influx import influxd
from ..rig.modpoll import NO_PAUSE, modpoll
from ..rig.signals import best_reads, live, live_profile
from ..rig.simulator import simulator


def cpu(bench: Bench) -> Iterator[Row]:
    """CPU a value over TCP, with journal and InfluxDB, beside modpoll"""
    seconds = bench.pick(20, 4)
    ours_us, ours_mb, ours_count = wattloop_cost(bench, seconds)
    theirs_us, theirs_mb, theirs_count = modpoll_cost(bench, seconds)
    yield Row(
        "CPU a device value over TCP, flat out: read, decode, journal and InfluxDB; "
        "modpoll stores nothing",
        f"{ours_us:.2f} µs (of {ours_count:,})",
        "at most a tenth of modpoll's",
        ours_us <= theirs_us / 10,
        f"{theirs_us:.2f} µs (of {theirs_count:,})",
        ours_us / theirs_us,
    )
    yield Row(
        "Peak resident memory meanwhile",
        f"{ours_mb:.1f} MB",
        modpoll=f"{theirs_mb:.1f} MB",
        ratio=ours_mb / theirs_mb,
    )


def wattloop_cost(bench: Bench, seconds: int) -> tuple[float, float, int]:
    """All its time from the start to the last delivery, over what InfluxDB then holds."""
    with influxd(bench) as influx, simulator(bench) as line:
        inverter = device(live_profile(bench.folder()), "max")
        with daemon(bench, line.bus() + inverter + influx.output()) as running:
            time.sleep(seconds)
            line.process.stop()
            # The journal takes its last readings within a second.
            time.sleep(1)
            running.await_delivery()
            cpu_s, peak_mb = running.process.cpu_s(), running.process.memory_mb()
            values = influx.count("*", "device")
    return cpu_s * 1e6 / values, peak_mb, values


def modpoll_cost(bench: Bench, seconds: int) -> tuple[float, float, int]:
    """Without its start, and with the fewest requests."""
    _, reads = best_reads(live(), register_ms=0.001, request_ms=1)
    with (
        simulator(bench, trace=True) as line,
        modpoll(bench, line, reads, *NO_PAUSE) as peer,
    ):
        launched_s = time.monotonic()
        wait_for("modpoll's first request", lambda: line.trace(launched_s))
        from_s, before_s = time.monotonic(), peer.cpu_s()
        time.sleep(seconds)
        to_s, cpu_s, peak_mb = (
            time.monotonic(),
            peer.cpu_s() - before_s,
            peer.memory_mb(),
        )
        replies = Counter(exchange.address for exchange in line.trace(from_s, to_s))
    values = sum(replies[read[0].address] * len(read) for read in reads)
    require(values, "modpoll read nothing")
    return cpu_s * 1e6 / values, peak_mb, values
