"""modpoll, given the best blocks there are, and printing and storing nothing."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from ..bench import ROOT, Bench, require
from .process import Process, output_of, started
from .signals import INVERTER_UNIT, Signal, span
from .simulator import Simulator

VERSION = "1.6.0"
TYPES = {"u16": "uint16", "i16": "int16", "u32": "uint32", "i32": "int32"}
NO_PAUSE = ("--interval", "0")


@cache
def installed() -> Path:
    environment = ROOT / "target" / f"modpoll-{VERSION}"
    program = environment / "bin/modpoll"
    if not program.exists():
        print(f"Installing modpoll into {environment}", file=sys.stderr)
        output_of(sys.executable, "-m", "venv", environment)
        output_of(environment / "bin/pip", "install", f"modpoll=={VERSION}", "pyserial")
    return program


def config(reads: list[list[Signal]]) -> str:
    lines = [f"device,inverter,{INVERTER_UNIT}"]
    for read in reads:
        lines.append(f"poll,holding_register,{read[0].address},{span(read)},BE_BE")
        lines += [f"ref,{s.name},{s.address},{TYPES[s.kind]},r,,{s.scale}" for s in read]
    return "\n".join(lines)


def connection(line: Simulator) -> tuple[object, ...]:
    if line.baud:
        return ("--serial", line.places[0], "--serial-baud", line.baud)
    host, port = line.places[0].split(":")
    return ("--tcp", host, "--tcp-port", port)


@contextmanager
def modpoll(
    bench: Bench, line: Simulator, reads: list[list[Signal]], *flags: str
) -> Iterator[Process]:
    """Scans again and again, once a single scan has shown that it decodes each signal."""
    folder = bench.folder()
    (folder / "blocks.csv").write_text(config(reads))
    command = (installed(), "--config", "blocks.csv", *connection(line), "--daemon")
    command += ("--loglevel", "ERROR", "--rate", "0")
    output_of(*command, *NO_PAUSE, "--once", "--export", "once.json", folder=folder)
    values = json.loads((folder / "once.json").read_text())["inverter"]
    lacking = [s.name for read in reads for s in read if values.get(s.name) is None]
    require(not lacking, f"modpoll did not decode {lacking}")
    with started("modpoll", folder, *command, *flags) as process:
        yield process
        process.check()
