"""Control cycles as the line shows them: fresh inputs, then writes, one of them the feed."""

from collections import Counter
from dataclasses import dataclass

from ..bench import require
from .signals import (
    INVERTER,
    INVERTER_UNIT,
    METER,
    METER_UNIT,
    Signal,
    copies,
    merged,
    signals_of,
)
from .simulator import Exchange

INPUTS = {
    INVERTER_UNIT: (INVERTER, {"ac_w", "pv_w", "battery_w"}),
    METER_UNIT: (METER, {"power_w", "l1_w", "l2_w", "l3_w"}),
}


@dataclass(frozen=True)
class Cycle:
    inputs: list[Exchange]
    writes: list[Exchange]


def inverter_signal(name: str) -> Signal:
    return next(copies(name, merged(INVERTER, "signals")[name]))


def cycles_in(trace: list[Exchange]) -> list[Cycle]:
    """Those that read both devices' powers anew, and then fed the inverter."""
    inputs = [
        (unit, signal)
        for unit, (profile, names) in INPUTS.items()
        for signal in signals_of(profile)
        if signal.name in names
    ]
    found = [Cycle([], [])]
    for exchange in trace:
        if exchange.is_write:
            found[-1].writes.append(exchange)
        elif any(exchange.reads(*wanted) for wanted in inputs):
            if found[-1].writes:
                found.append(Cycle([], []))
            found[-1].inputs.append(exchange)
    feed = inverter_signal("feed_meter_status")
    whole = [
        cycle
        # The ends of the trace may have cut the first and the last.
        for cycle in found[1:-1]
        if {read.unit for read in cycle.inputs} == INPUTS.keys()
        and any(write.holds(INVERTER_UNIT, feed) for write in cycle.writes)
    ]
    require(len(whole) >= 10, f"the trace shows only {len(whole)} control cycles")
    return whole


def starts_s(cycles: list[Cycle]) -> list[float]:
    """Each cycle's first request. Ordinary polls may hold inputs too, but less often."""
    latest = [
        {(read.unit, read.address, read.count): read.request_s for read in cycle.inputs}
        for cycle in cycles
    ]
    seen = Counter(read for reads in latest for read in reads)
    usual = {read for read, count in seen.items() if count > 0.8 * len(cycles)}
    require(usual, "the cycles have no request in common")
    return [min(reads[r] for r in usual & reads.keys() or reads) for reads in latest]


def lateness_ms(starts: list[float], cycle_s: float) -> list[float]:
    """Behind a strict beat, which is laid through the earliest of them."""
    phases = sorted(start % cycle_s for start in starts)
    # Phases lie on a circle, which is cut a little before their densest tenth.
    tenths = zip(phases, phases[len(phases) // 10 + 1 :], strict=False)
    usual, _ = min(tenths, key=lambda ends: ends[1] - ends[0])
    offsets = [(start - usual + cycle_s / 10) % cycle_s for start in starts]
    earliest = min(offsets)
    return [(offset - earliest) * 1000 for offset in offsets]


def missed(starts: list[float], cycle_s: float, span_s: float) -> int:
    """The beats without a cycle, between the starts and in the rest of the span."""
    beats = round((starts[-1] - starts[0]) / cycle_s) + 1
    # `cycles_in` drops up to two at each end.
    at_the_ends = max(0, int(span_s / cycle_s) - beats - 4)
    return beats - len(starts) + at_the_ends
