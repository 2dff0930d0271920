"""Whether the control cycle keeps its time, judged from the simulator's trace."""

import random
import time
from collections.abc import Iterator
from itertools import pairwise
from statistics import median

from ..bench import Bench, p99, require
from ..report import Row, at_most
from ..rig import cycles as wire
from ..rig.daemon import controlled, daemon, total
from ..rig.history import site_with_a_year
from ..rig.influx import influxd
from ..rig.signals import (
    INVERTER,
    INVERTER_UNIT,
    METER,
    METER_UNIT,
    characters_ms,
    polled,
)
from ..rig.simulator import Exchange, Simulator, simulator
from ..rig.web import hammering, page_paths

BAUD = 9600
SLOW_PERIOD_S = 60
# Several, so that the year's backlog lasts.
OUTPUTS = 4
PAGE_CLIENTS = 4


def shake(line: Simulator, noise: random.Random, seconds: float) -> None:
    """A load that jumps far beyond the deadband, so that each cycle has a new setpoint."""
    line.tell("pv 1500")
    until_s = time.monotonic() + seconds
    while time.monotonic() < until_s:
        line.tell(f"load {noise.randrange(200, 3000)}")
        time.sleep(0.2)


def spread(samples: list[float]) -> str:
    return f"median {median(samples):.2f}, worst {max(samples):.2f}, of {len(samples)}"


def control(bench: Bench) -> Iterator[Row]:
    """ten minutes of 500 ms cycles, with meter and feed at 9600 baud"""
    cycle_ms, seconds, noise = 500, bench.pick(600, 20), random.Random(1)
    with (
        simulator(bench, BAUD, meter=True, trace=True) as line,
        daemon(bench, line.bus() + controlled(cycle_ms)) as running,
    ):
        # Entering the inverter's mode takes a few cycles.
        shake(line, noise, 3)
        from_s = time.monotonic()
        shake(line, noise, seconds)
        to_s, counted = time.monotonic(), running.status()["control"]["missed_cycles"]
        trace, whole_trace = line.trace(from_s, to_s), line.trace(0, to_s)
    cycles = wire.cycles_in(trace)
    missed = wire.missed(wire.starts_s(cycles), cycle_ms / 1000, to_s - from_s)
    yield Row(
        f"Missed cycles of {cycle_ms} ms in {seconds} s, with meter and feed at {BAUD} baud",
        f"{missed} of {len(cycles) + missed} (by its own count, {counted})",
        "none",
        missed == counted == 0,
    )
    yield slow_signals(whole_trace, to_s)
    reactions = [(c.writes[0].request_s - c.inputs[-1].reply_s) * 1000 for c in cycles]
    measure = "Last byte of the inputs to first byte of a write, p99"
    limit_ms = characters_ms(3.5, BAUD) + 2
    yield at_most(measure, p99(reactions), limit_ms, "ms", spread(reactions))
    yield setpoint_delay(cycles)


def setpoint_delay(cycles: list[wire.Cycle]) -> Row:
    setpoint = wire.inverter_signal("battery_setpoint_w")
    delays = [
        (write.request_s - cycle.inputs[-1].reply_s) * 1000
        for cycle in cycles
        for write in cycle.writes
        if write.holds(INVERTER_UNIT, setpoint)
    ]
    require(len(delays) > len(cycles) / 2, "most cycles wrote no setpoint")
    measure = "The same to the setpoint's write, which may follow the feed's"
    return Row(measure, f"{p99(delays):.2f} ms ({spread(delays)})")


def slow_signals(trace: list[Exchange], to_s: float) -> Row:
    waits_s, unread = [], 0
    for unit, profile in ((INVERTER_UNIT, INVERTER), (METER_UNIT, METER)):
        for signal in polled(profile):
            times = [e.reply_s for e in trace if e.reads(unit, signal)]
            unread += not times
            moments = pairwise([trace[0].request_s, *times, to_s])
            waits_s.append(max(later - earlier for earlier, later in moments))
    # A shorter run cannot tell a late signal from a lost one.
    is_long = to_s - trace[0].request_s > 2 * SLOW_PERIOD_S
    return Row(
        "Other signals meanwhile, the slowest due each minute",
        f"{len(waits_s) - unread} of {len(waits_s)} read; longest wait {max(waits_s):.0f} s",
        f"all, at most {2 * SLOW_PERIOD_S} s apart",
        max(waits_s) <= 2 * SLOW_PERIOD_S if is_long else None,
    )


def jitter(bench: Bench) -> Iterator[Row]:
    """cycle starts, with a backlog draining and the page being hammered"""
    cycle_ms, noise, folder = 100, random.Random(1), site_with_a_year(bench)
    with influxd(bench) as influx, simulator(bench, meter=True, trace=True) as line:
        outputs = "".join(influx.output(f"copy{n}") for n in range(OUTPUTS))
        tables = line.bus() + controlled(cycle_ms) + outputs
        with (
            daemon(bench, tables, folder) as running,
            hammering(running.port, page_paths(time.time()), PAGE_CLIENTS) as answers,
        ):
            shake(line, noise, 1)
            first = last = running.status()
            from_s = to_s = time.monotonic()
            while to_s - from_s < bench.pick(60, 10):
                shake(line, noise, 1)
                status = running.status()
                if total(status, "outputs", "backlog_values") == 0:
                    break
                last, to_s = status, time.monotonic()
        starts = wire.starts_s(wire.cycles_in(line.trace(from_s, to_s)))
    sent = [total(status, "outputs", "delivered_values") for status in (first, last)]
    require(sent[1] > sent[0], "no backlog drained meanwhile")
    require(answers.keys() == {200}, f"the page answered {dict(answers)}")
    late_ms = wire.lateness_ms(starts, cycle_ms / 1000)
    # A cycle that never came is at least a whole cycle late.
    late_ms += [cycle_ms] * wire.missed(starts, cycle_ms / 1000, to_s - from_s)
    measure = (
        f"Cycle start jitter, p99, with {sent[1] - sent[0]:,} values of backlog sent "
        f"and {answers[200]:,} pages served"
    )
    yield at_most(measure, p99(late_ms), 5, "ms", spread(late_ms))
