"""A year of journal: the demo's, which has 12 site values a minute."""

import shutil
from functools import cache
from pathlib import Path

from ..bench import Bench, wait_for
from .process import started
from .web import LOOPBACK

DAYS = 365


@cache
def journal(bench: Bench) -> Path:
    folder = bench.folder()
    flags = ("--history", f"{DAYS}d", "--data-dir", "data", "--listen", f"{LOOPBACK}:0")
    with started("demo", folder, bench.binary, "demo", *flags) as demo:

        def is_running() -> bool:
            demo.check()
            return "http://" in demo.stdout.read_text()

        wait_for("the demo's history", is_running, most_s=900)
    return folder / "data/journal"


def site_with_a_year(bench: Bench) -> Path:
    folder = bench.folder()
    shutil.copytree(journal(bench), folder / "data/journal")
    return folder
