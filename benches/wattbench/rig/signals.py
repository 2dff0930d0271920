"""Where a profile's signals lie, and the least time to read them.

This shares no code with wattloop's planner, which it is there to judge.
"""

import json
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..bench import ROOT

INVERTER, INVERTER_UNIT = "wattsonic-ems", 247
METER, METER_UNIT = "eastron-sdm630", 1
LATENCY_MS = 20
WIDTHS = {"u16": 1, "i16": 1, "u32": 2, "i32": 2, "f32": 2, "version": 2, "datetime": 3}
# Table 3.1 of the vendor's protocol, after the serial number, model and firmware.
LIVE_ADDRESSES = (range(10_100, 20_000), range(40_000, 50_000))


@dataclass(frozen=True, order=True)
class Signal:
    address: int
    width: int
    name: str
    kind: str
    scale: float
    rate: str

    @property
    def end(self) -> int:
        return self.address + self.width


def merged(profile: str, table: str) -> dict[str, Any]:
    """A table of a built-in profile, over those of its includes."""
    file = tomllib.loads((ROOT / "config/devices" / f"{profile}.toml").read_text())
    entries: dict[str, Any] = {}
    for included in file.get("include", []):
        entries |= merged(included, table)
    entries |= file.get(table, {})
    return entries


def copies(name: str, entry: dict[str, Any]) -> Iterator[Signal]:
    kind = entry.get("type", "u16")
    repeat = entry.get("repeat", {"count": 1, "stride": 0, "first": 0})
    for index in range(repeat["count"]):
        yield Signal(
            entry["address"] + index * repeat["stride"],
            entry.get("length") or WIDTHS[kind],
            name.replace("{n}", str(repeat["first"] + index)),
            kind,
            entry.get("scale", 1),
            entry.get("rate", "normal"),
        )


def readable(profile: str) -> dict[str, Any]:
    entries = merged(profile, "signals").items()
    return {n: e for n, e in entries if "address" in e and e.get("access") != "w"}


def signals_of(profile: str) -> list[Signal]:
    return sorted(s for item in readable(profile).items() for s in copies(*item))


def polled(profile: str) -> list[Signal]:
    return [s for s in signals_of(profile) if s.rate not in ("once", "request")]


def is_live(address: int) -> bool:
    return any(address in addresses for addresses in LIVE_ADDRESSES)


def live() -> list[Signal]:
    return [s for s in signals_of(INVERTER) if is_live(s.address) and s.rate != "request"]


def live_profile(folder: Path) -> str:
    """Writes the inverter's profile with just `live()` polled, and gives its path."""
    lines = [f'description = "Live signals"\ninclude = ["{INVERTER}"]']
    for name, entry in readable(INVERTER).items():
        rate, wanted = entry.get("rate"), is_live(entry["address"])
        if rate != "request" and wanted == (rate == "once"):
            lines.append(f'[signals."{name}"]')
            changed = entry | {"rate": "slow" if wanted else "request"}
            lines += [f"{key} = {toml(value)}" for key, value in changed.items()]
    path = folder / "live.toml"
    path.write_text("\n".join(lines))
    return str(path)


def toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{k} = {toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value)


def characters_ms(count: float, baud: int) -> float:
    return count * 10_000 / baud


def best_reads(
    signals: list[Signal], register_ms: float, request_ms: float
) -> tuple[float, list[list[Signal]]]:
    """The cheapest of all ways to cut the inverter's sorted signals into requests."""
    longest = merged(INVERTER, "modbus")["max_registers"]
    best: list[tuple[float, list[list[Signal]]]] = [(0.0, [])]
    for end in range(1, len(signals) + 1):
        options = []
        for first, (before_ms, reads) in enumerate(best):
            read = signals[first:end]
            if (registers := span(read)) <= longest:
                read_ms = request_ms + registers * register_ms
                options.append((before_ms + read_ms, [*reads, read]))
        best.append(min(options))
    return best[-1]


def least_scan(
    signals: list[Signal], baud: int, extra_ms: float = 0
) -> tuple[float, list[list[Signal]]]:
    """A read of n registers takes 20 + 2n characters, the latency and `extra_ms`."""
    request_ms = characters_ms(20, baud) + LATENCY_MS + extra_ms
    return best_reads(signals, characters_ms(2, baud), request_ms)


def span(read: list[Signal]) -> int:
    return max(signal.end for signal in read) - read[0].address
