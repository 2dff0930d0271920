"""The built-in strategies on the two reference cases, with default parameters."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..bench import Bench
from ..report import Row, at_most
from ..rig.daemon import write_site
from ..rig.process import output_of

SITE = """\
[battery]
capacity_kwh = {}
max_charge_w = {power_w}
max_discharge_w = {power_w}
efficiency_pct = {}
min_soc_pct = 0
max_soc_pct = 100
[grid]
max_import_w = {}
max_export_w = {}
"""


@dataclass(frozen=True)
class Case:
    file: str
    site: str
    flags: tuple[str, ...]
    self_consumption: float
    tolerance: float
    most_with_foresight: float
    most_with_forecasts: float
    # For `self-consumption` and `price-optimizer`.
    most_s: tuple[float, float] | None = None


SIXTY_DAYS = Case(
    "bench-60d.csv",
    SITE.format(8, 100, 3000, 0, power_w=10_000),
    ("--from", "2011-11-29T00:00:00Z"),
    self_consumption=16.899,
    tolerance=0.001 * 16.899,
    most_with_foresight=10.9,
    most_with_forecasts=15.36,
)
YEAR = Case(
    "year-de-2024.csv",
    SITE.format(10, 90, 20_000, 20_000, power_w=5000),
    (),
    self_consumption=88.93,
    tolerance=0.5,
    most_with_foresight=22,
    most_with_forecasts=45,
    most_s=(1, 30),
)


def backtest(bench: Bench) -> Iterator[Row]:
    """costs and times of the reference backtests; needs --data"""
    for case in (SIXTY_DAYS, YEAR):
        folder = bench.folder()
        write_site(folder, case.site)
        cost, seconds = replay(bench, folder, case, "self-consumption")
        yield Row(
            f"Cost of `self-consumption` on {case.file}",
            f"{cost:.3f}",
            f"{case.self_consumption} ± {case.tolerance:.2g}",
            abs(cost - case.self_consumption) <= case.tolerance,
        )
        if case.most_s:
            yield at_most("Its time", seconds, case.most_s[0], "s")
        if case is SIXTY_DAYS or not bench.quick:
            yield from optimizer(bench, folder, case)


def optimizer(bench: Bench, folder: Path, case: Case) -> Iterator[Row]:
    for knowing, flags, most in (
        ("with foresight", ["--foresight"], case.most_with_foresight),
        ("on its own forecasts", [], case.most_with_forecasts),
    ):
        cost, seconds = replay(bench, folder, case, "price-optimizer", *flags)
        measure = f"Cost of `price-optimizer` on {case.file}, {knowing}"
        yield Row(measure, f"{cost:.3f}", f"at most {most}", cost <= most)
        if case.most_s:
            yield at_most("Its time", seconds, case.most_s[1], "s")


def replay(
    bench: Bench, folder: Path, case: Case, strategy: str, *flags: str
) -> tuple[float, float]:
    """The cost, and the time of the whole command."""
    command = (bench.binary, "backtest", "-c", "wattloop.toml", "--json", *flags)
    inputs = ("--data", bench.data_file(case.file), "--start-soc", 50, *case.flags)
    began_s = time.monotonic()
    printed = output_of(*command, *inputs, "--strategy", strategy, folder=folder)
    return json.loads(printed)["results"][0]["cost"], time.monotonic() - began_s
