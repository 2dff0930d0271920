"""Child processes, and what the kernel counts of them."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..bench import CannotMeasure, require

# For what stands in for another machine, and should not delay the simulator's clock.
ELSEWHERE_NICE = 19


@dataclass(frozen=True)
class Process:
    child: subprocess.Popen[bytes]
    stdout: Path
    stderr: Path

    def check(self) -> None:
        if (status := self.child.poll()) is not None:
            last = self.stderr.read_text(errors="replace")[-2000:]
            raise CannotMeasure(f"{self.stdout.stem} ended with {status}:\n{last}")

    def cpu_s(self) -> float:
        """User and system time: the sum of each thread's schedstat, ended ones too."""
        self.check()
        # The clock id that clock_getcpuclockid(3) gives on Linux.
        return time.clock_gettime(~self.child.pid << 3 | 2)

    def memory_mb(self, key: str = "VmHWM") -> float:
        """The peak of resident memory, or another line of /proc/PID/status."""
        self.check()
        return counter(self.child.pid, "status", key) * 1024 / 1e6

    def children_mb(self) -> float:
        """The peaks of the children that it has at this moment."""
        total_kb = 0
        for listing in Path(f"/proc/{self.child.pid}/task").glob("*/children"):
            # Threads and children may end while we look.
            with suppress(OSError, CannotMeasure):
                for pid in listing.read_text().split():
                    total_kb += counter(int(pid), "status", "VmHWM")
        return total_kb * 1024 / 1e6

    def written_bytes(self) -> int:
        self.check()
        return counter(self.child.pid, "io", "write_bytes")

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(20)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()


def counter(pid: int, file: str, key: str) -> int:
    for line in Path(f"/proc/{pid}/{file}").read_text().splitlines():
        if line.startswith(f"{key}:"):
            return int(line.split()[1])
    raise CannotMeasure(f"/proc/{pid}/{file} has no {key}")


@contextmanager
def started(name: str, folder: Path, *command: object) -> Iterator[Process]:
    stdout, stderr = folder / f"{name}.out", folder / f"{name}.err"
    with (
        stdout.open("wb") as out,
        stderr.open("wb") as err,
        subprocess.Popen(
            [str(word) for word in command],
            bufsize=0,
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=out,
            stderr=err,
        ) as child,
    ):
        process = Process(child, stdout, stderr)
        try:
            yield process
        finally:
            process.stop()


def output_of(*command: object, folder: Path | None = None) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
    require(done.returncode == 0, f"{' '.join(words)} failed:\n{done.stderr[-2000:]}")
    return done.stdout
