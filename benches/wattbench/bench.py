"""What a benchmark is given, and how it fails."""

import math
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[2]

T = TypeVar("T")


class CannotMeasure(Exception):
    """The run does not support a figure."""


@dataclass(frozen=True)
class Bench:
    binary: Path
    data: Path | None
    quick: bool
    scratch: Path

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def data_file(self, name: str) -> Path:
        if self.data is None or not (self.data / name).is_file():
            raise CannotMeasure(f"--data must name a folder that holds {name}")
        return self.data / name


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CannotMeasure(otherwise)


def wait_for(
    what: str, look: Callable[[], T | None], every_s: float = 0.05, most_s: float = 120
) -> T:
    deadline = time.monotonic() + most_s
    while not (found := look()):
        require(time.monotonic() < deadline, f"waited {most_s:.0f} s for {what}")
        time.sleep(every_s)
    return found


def p99(samples: Sequence[float]) -> float:
    """By nearest rank, so it is the largest of fewer than 100."""
    return sorted(samples)[math.ceil(0.99 * len(samples)) - 1]
