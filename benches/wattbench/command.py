"""The command line. The table goes to stdout row by row, and failures to stderr."""

import argparse
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from http.client import HTTPException
from pathlib import Path

from .bench import ROOT, Bench, CannotMeasure
from .report import HEADING, Row, setting
from .suite import backtest, control, cpu, crate, fleet, footprint, scan, year

# A benchmark yields rows, or text that is printed after the table.
BENCHMARKS: dict[str, Callable[[Bench], Iterator[Row | str]]] = {
    "scan": scan.scan,
    "control": control.control,
    "jitter": control.jitter,
    "cpu": cpu.cpu,
    "site": footprint.site,
    "soak": footprint.soak,
    "storage": footprint.storage,
    "start": year.start,
    "chart": year.chart,
    "backlog": year.backlog,
    "fleet": fleet.fleet,
    "backtest": backtest.backtest,
    "crate": crate.crate,
}
NEED_DATA = {"backtest", "crate"}
ONLY_BY_NAME = {"crate"}


def arguments() -> argparse.Namespace:
    listing = (f"  {name:10}{run.__doc__}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description="Measures wattloop against its targets, and beside modpoll.\n"
        "Needs Linux, a quiet machine and InfluxDB 1.x's influxd.",
        epilog="benchmarks:\n" + "\n".join(listing) + "\n\n"
        "Exit status: 0 measured, also if a target is missed; 1 not; 2 wrong usage.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--binary",
        type=Path,
        metavar="PATH",
        default=ROOT / "target/release/wattloop",
        help="default: target/release/wattloop",
    )
    add("--data", type=Path, metavar="DIR", help="the folder of the measured data")
    add("--quick", action="store_true", help="short runs, for a first look")
    add("names", nargs="*", metavar="NAME", help="default: all but crate")
    given = parser.parse_args()
    for name in given.names:
        if name not in BENCHMARKS:
            parser.error(f"no benchmark {name}; there are {', '.join(BENCHMARKS)}")
        if name in NEED_DATA and not given.data:
            parser.error(f"{name} needs --data")
    if given.data and not given.data.is_dir():
        parser.error(f"{given.data} is no folder")
    if not given.binary.is_file():
        parser.error(f"there is no {given.binary}; run `cargo build --release`")
    return given


def measure(bench: Bench, names: list[str], notes: list[str]) -> int:
    print(f"{setting(bench)}\n\n{HEADING}", flush=True)
    status = 0
    for name in names:
        try:
            for found in BENCHMARKS[name](bench):
                if isinstance(found, Row):
                    print(found, flush=True)
                else:
                    notes.append(found)
        except (CannotMeasure, OSError, HTTPException) as error:
            print(Row(f"`{name}`", "**could not be measured**"), flush=True)
            print(f"{name}: {error}", file=sys.stderr)
            status = 1
    for note in notes:
        print(f"\n{note}")
    return status


def main() -> int:
    given = arguments()
    left_out = set() if given.names else ONLY_BY_NAME
    if not given.names and not given.data:
        left_out = left_out | NEED_DATA
    names = given.names or [name for name in BENCHMARKS if name not in left_out]
    notes = [f"Not run: {', '.join(sorted(left_out))}."] if left_out else []
    # Unwinding stops the children and removes the folder.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="wattbench-") as scratch:
            data = given.data and given.data.resolve()
            bench = Bench(given.binary.resolve(), data, given.quick, Path(scratch))
            return measure(bench, names, notes)
    except (KeyboardInterrupt, BrokenPipeError):
        return 1
    except (CannotMeasure, OSError) as error:
        print(error, file=sys.stderr)
        return 1
