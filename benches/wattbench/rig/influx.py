"""A real InfluxDB 1.x, with its data in a scratch folder."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import urlencode

from ..bench import Bench, require, wait_for
from .process import ELSEWHERE_NICE, started
from .web import LOOPBACK, fetch, fetch_json, free_port, listens

# Debian's build and upstream's name the reporting switch differently.
CONFIG = """\
reporting-enabled = false
reporting-disabled = true
bind-address = "{host}:{backup_port}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "{host}:{port}"
log-enabled = false
"""


@dataclass(frozen=True)
class Influx:
    port: int

    def output(self, name: str = "energy") -> str:
        """The site file's table for a database of this name."""
        url = f"http://{LOOPBACK}:{self.port}"
        return f'[influx.{name}]\nurl = "{url}"\ndatabase = "{name}"\n'

    def count(self, fields: str, source: str) -> int:
        """How many values of these fields the database `energy` holds."""
        query = f"SELECT count({fields}) FROM {source}"
        path = "/query?" + urlencode({"db": "energy", "q": query})
        result = fetch_json(self.port, path)["results"][0]
        require("series" in result, f"InfluxDB has nothing for `{query}`: {result}")
        rows = (series["values"][0] for series in result["series"])
        return sum(count or 0 for _time, *counts in rows for count in counts)


@contextmanager
def influxd(bench: Bench) -> Iterator[Influx]:
    require(shutil.which("influxd"), "there is no influxd; install InfluxDB 1.x")
    folder, port = bench.folder(), free_port()
    config = folder / "influxdb.conf"
    config.write_text(
        CONFIG.format(folder=folder, host=LOOPBACK, port=port, backup_port=free_port())
    )
    command = ("nice", "-n", ELSEWHERE_NICE, "influxd", "-config", config)
    with started("influxd", folder, *command) as process:

        def is_up() -> bool:
            process.check()
            return listens(port)

        wait_for("influxd", is_up)
        fetch(port, "/ping")
        yield Influx(port)
        process.check()
    shutil.rmtree(folder)
