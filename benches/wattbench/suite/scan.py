"""How near a full scan comes to the limit of the wire."""

import json
import time
from collections.abc import Iterator

from ..bench import Bench, require, wait_for
from ..report import Row
from ..rig import signals as profile
from ..rig.daemon import daemon, device, write_site
from ..rig.modpoll import NO_PAUSE, modpoll
from ..rig.process import Process, output_of
from ..rig.signals import INVERTER, INVERTER_UNIT, Signal
from ..rig.simulator import Simulator, simulator

TARGET_BAUD, TARGET = 9600, 1.03
FAST_BAUD = 115_200
# What the Modbus serial specification asks for above 19200 baud.
FIXED_GAP_MS = 1.75
MODPOLL_PAUSE_MS = 500


def scan(bench: Bench) -> Iterator[Row]:
    """a full scan beside the least time and modpoll, at 9600 and 115200 baud"""
    sets = [
        ("live signals", profile.live_profile(bench.folder()), profile.live()),
        ("signals of the whole profile", INVERTER, profile.polled(INVERTER)),
    ]
    for baud in (TARGET_BAUD, FAST_BAUD):
        for what, name, signals in sets:
            with simulator(bench, baud, trace=True) as line:
                confirm(bench, line, name, signals)
                title = f"Scan of the {len(signals)} {what}, {baud} baud"
                yield from compare(bench, line, title, name, signals)


def confirm(bench: Bench, line: Simulator, name: str, signals: list[Signal]) -> None:
    """The binary's profile must be the one that the least time is computed from."""
    folder = bench.folder()
    write_site(folder, line.bus() + device(name))
    command = (bench.binary, "read", "inverter", "--json", "-c", "wattloop.toml")
    read = json.loads(output_of(*command, folder=folder))["signals"]
    found = {(s["name"], s["address"]) for s in read if s["value"] is not None}
    lacking = {(s.name, s.address) for s in signals} - found
    require(not lacking, f"`wattloop read` has no value for {lacking}")


def compare(
    bench: Bench, line: Simulator, title: str, name: str, signals: list[Signal]
) -> Iterator[Row]:
    assert line.baud
    least_ms, reads = profile.least_scan(signals, line.baud)
    scans = bench.pick(10, 2)
    with daemon(bench, line.bus() + device(name, "max")) as running:
        # The planner first learns the latency.
        time.sleep(2 * least_ms / 1000)
        ours_ms, ours = timed(line, running.process, signals, least_ms, scans)
    with modpoll(bench, line, reads, *NO_PAUSE) as peer:
        theirs_ms, theirs = timed(line, peer, signals, least_ms, scans)
    judged = line.baud == TARGET_BAUD
    yield Row(
        f"{title}; modpoll with `--interval 0`",
        ours,
        f"at most {TARGET} × {least_ms:,.0f} ms" if judged else f"least: {least_ms:,.0f} ms",
        ours_ms <= TARGET * least_ms if judged else None,
        theirs,
        ours_ms / theirs_ms,
    )
    if not judged:
        extra_ms = FIXED_GAP_MS - profile.characters_ms(3.5, line.baud)
        lawful_ms, _ = profile.least_scan(signals, line.baud, extra_ms)
        yield Row(
            f"The same, if the client must leave {FIXED_GAP_MS} ms after each reply",
            f"{ours_ms / lawful_ms:.3f} ×",
            f"least: {lawful_ms:,.0f} ms",
        )
    if not bench.quick or (judged and name != INVERTER):
        paused_ms = least_ms + MODPOLL_PAUSE_MS * len(reads)
        with modpoll(bench, line, reads) as peer:
            theirs_ms, theirs = timed(line, peer, signals, least_ms, 1, paused_ms)
        measure = "The same; modpoll with its default `--interval`"
        yield Row(measure, ours, modpoll=theirs, ratio=ours_ms / theirs_ms)


def timed(
    line: Simulator,
    client: Process,
    signals: list[Signal],
    least_ms: float,
    scans: int,
    expected_ms: float | None = None,
) -> tuple[float, str]:
    """The mean time between readings of the signal that is read least often."""
    from_s = time.monotonic()

    def readings() -> list[list[float]] | None:
        client.check()
        trace = line.trace(from_s)
        times = [[e.reply_s for e in trace if e.reads(INVERTER_UNIT, s)] for s in signals]
        return times if min(map(len, times)) > scans else None

    # Looking takes a core, so it waits until the scans should be over.
    time.sleep((scans + 1) * 1.1 * (expected_ms or least_ms) / 1000)
    times = wait_for("every signal to be read", readings, every_s=1)
    scan_ms = max((t[-1] - t[0]) / (len(t) - 1) for t in times) * 1000
    broken = sum(exchange.broke_silence for exchange in line.trace(from_s))
    note = f", {broken} silences broken" if broken else ""
    return scan_ms, f"{scan_ms:,.0f} ms ({scan_ms / least_ms:.3f} ×{note})"
