"""The endpoint for metrics and health checks of a server with several processes."""

import math
import socket
import time
from collections.abc import Callable

from ._errors import ConfigError, HostError
from ._stats import Stats

# How long one scrape may hold the parent up, in seconds.
SCRAPE_LIMIT = 1.0


def listen(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise ConfigError(f"`metrics` needs host:port, and not {address!r}")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        raise HostError(f"cannot serve metrics on {address}: {error}") from error
    listener.setblocking(False)
    return listener


def answer(connection: socket.socket, metrics: Callable[[], str], is_ready: bool) -> None:
    """Answers one HTTP request."""
    deadline = time.monotonic() + SCRAPE_LIMIT
    head = b""
    while b"\r\n\r\n" not in head and len(head) < 8192:
        connection.settimeout(max(deadline - time.monotonic(), 0.001))
        if not (more := connection.recv(8192)) or time.monotonic() > deadline:
            return
        head += more
    path = head.partition(b" ")[2].partition(b" ")[0].partition(b"?")[0]
    status, body = "200 OK", "ok\n"
    if path == b"/metrics":
        body = metrics()
    elif path == b"/readyz" and not is_ready:
        status, body = "503 Service Unavailable", "no process takes calls\n"
    elif path not in (b"/healthz", b"/readyz"):
        status, body = "404 Not Found", "there are /metrics, /healthz and /readyz\n"
    fields = f"content-type: text/plain; version=0.0.4\r\ncontent-length: {len(body)}"
    response = f"HTTP/1.1 {status}\r\n{fields}\r\nconnection: close\r\n\r\n{body}"
    connection.sendall(response.encode())


def exposition(stats: Stats, processes: int, restarts: int) -> str:
    """Prometheus's text format, with the names that a node has. Service names need no escaping."""
    lines = ["# TYPE wsmp_processes gauge", f"wsmp_processes {processes}"]

    def counter(name: str, samples: dict[str, float]) -> None:
        lines.append(f"# TYPE wsmp_{name}_total counter")
        lines.extend(f"wsmp_{name}_total{labels} {value}" for labels, value in samples.items())

    services = stats["services"].items()
    counter("process_restarts", {"": restarts})
    counter("drops", {f'{{reason="{name}"}}': count for name, count in stats["drops"].items()})
    for name, count in stats["counters"].items():
        if name == "round_trip_nanos":
            counter("round_trip_seconds", {"": count / 1e9})
        else:
            counter(name, {"": count})
    counter(
        "service_requests",
        {
            f'{{service="{name}",outcome="{outcome}"}}': count
            for name, calls in services
            for outcome, count in calls["outcomes"].items()
        },
    )
    histogram = "wsmp_service_duration_seconds"
    lines.append(f"# TYPE {histogram} histogram")
    for name, calls in services:
        so_far = 0
        for bound, count in calls["durations"]:
            so_far += count
            limit = "+Inf" if math.isinf(bound) else bound
            lines.append(f'{histogram}_bucket{{service="{name}",le="{limit}"}} {so_far}')
        lines.append(f'{histogram}_sum{{service="{name}"}} {calls["seconds"]}')
        lines.append(f'{histogram}_count{{service="{name}"}} {so_far}')
    return "\n".join(lines) + "\n"
