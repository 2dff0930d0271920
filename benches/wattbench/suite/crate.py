"""The measurements that need virtual time, and so are ignored tests in the crate."""

from collections.abc import Iterator

from ..bench import ROOT, Bench, require
from ..rig.process import output_of

COMMAND = "cargo test --release --lib measure_ -- --ignored --nocapture --test-threads 1"


def crate(bench: Bench) -> Iterator[str]:
    """the fast traces, and days of journal, in virtual time; builds, needs --data"""
    printed = output_of("env", f"WATTLOOP_DATA={bench.data}", *COMMAND.split(), folder=ROOT)
    require("measure_traces" in printed, f"`{COMMAND}` did not run measure_traces")
    yield f"`{COMMAND}`:\n\n```text\n{printed.strip()}\n```"
