"""HTTP on loopback, as a browser or a database client speaks it."""

import json
import os
import socket
import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from itertools import cycle
from typing import Any

from ..bench import require
from .process import ELSEWHERE_NICE

LOOPBACK = "127.0.0.1"
CHART = "/api/v1/history?fields=pv_w,battery_w,grid_w,load_w,soc_pct"
ENERGY = "/api/v1/energy?period=day&count=365"


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def connection(port: int) -> closing[HTTPConnection]:
    return closing(HTTPConnection(LOOPBACK, port, timeout=120))


def fetch(port: int, path: str) -> bytes:
    with connection(port) as client:
        client.request("GET", path)
        answer = client.getresponse()
        body = answer.read()
    require(answer.status < 300, f"{path} gave {answer.status}: {body[:200]!r}")
    return body


def fetch_json(port: int, path: str) -> Any:
    return json.loads(fetch(port, path))


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def last_days(days: int, now_s: float) -> str:
    """The page's chart of the site."""
    return f"{CHART}&from={int(now_s) - days * 86_400}&to={int(now_s)}"


def page_paths(now_s: float) -> list[str]:
    live = [f"/api/v1/{name}" for name in ("status", "signals?device=inverter", "events")]
    charts = [last_days(days, now_s) for days in (1, 30, 365)]
    return ["/", "/main.js", "/metrics", *live, *charts, ENERGY]


@contextmanager
def streaming(port: int) -> Iterator[None]:
    """Holds the live stream open. The socket's buffer takes a short while of it."""
    with connection(port) as client:
        client.request("GET", "/api/v1/stream")
        answer = client.getresponse()
        require(answer.status == 200 and answer.readline(), "the stream is silent")
        yield


@contextmanager
def hammering(port: int, paths: list[str], clients: int) -> Iterator[Counter[int]]:
    """Asks for the paths without a pause. At its end, the counter has each status."""
    over = threading.Event()

    def hammer() -> Counter[int]:
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), ELSEWHERE_NICE)
        seen: Counter[int] = Counter()
        turns = cycle(paths)
        with connection(port) as client:
            while not over.is_set():
                client.request("GET", next(turns))
                answer = client.getresponse()
                answer.read()
                seen[answer.status] += 1
        return seen

    statuses: Counter[int] = Counter()
    with ThreadPoolExecutor(clients) as pool:
        running = [pool.submit(hammer) for _ in range(clients)]
        try:
            yield statuses
        finally:
            over.set()
        for client in running:
            statuses.update(client.result())
