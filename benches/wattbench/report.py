"""The table, and the machine that it was measured on."""

import os
import platform
import re
from dataclasses import dataclass
from pathlib import Path

from .bench import Bench
from .rig.process import output_of

HEADING = """\
| Measure | Target | wattloop | modpoll | wattloop / modpoll | Result |
|---|---|---|---|---|---|"""


@dataclass(frozen=True)
class Row:
    measure: str
    figure: str
    target: str = ""
    met: bool | None = None
    modpoll: str = ""
    ratio: float | None = None

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.3f}"
        result = {True: "met", False: "**missed**", None: ""}[self.met]
        cells = [self.measure, self.target, self.figure, self.modpoll, ratio, result]
        return f"| {' | '.join(cells)} |"


def at_most(measure: str, value: float, limit: float, unit: str, note: str = "") -> Row:
    figure = f"{value:,.3f}" if value < 1 else f"{value:,.2f}"
    return Row(
        measure,
        f"{figure} {unit}" + (f" ({note})" if note else ""),
        f"at most {limit:.4g} {unit}",
        value <= limit,
    )


def setting(bench: Bench) -> str:
    cpus, memory = (Path("/proc", name).read_text() for name in ("cpuinfo", "meminfo"))
    model = re.search(r"^(?:model name|Model)\s*: (.*)", cpus, re.MULTILINE)
    virtual = ", virtual" if " hypervisor" in cpus else ""
    return (
        f"{output_of(bench.binary, '--version').strip()} on "
        f"{len(os.sched_getaffinity(0))} cores of "
        f"{model[1] if model else platform.machine()}{virtual}, "
        f"{int(memory.split()[1]) / 2**20:.1f} GiB, Linux {platform.release()}. "
        f"Load average at the start: {os.getloadavg()[0]:.1f}."
        + bench.pick("", " A quick run: too short to publish.")
    )
