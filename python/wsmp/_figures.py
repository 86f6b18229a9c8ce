"""The figures of several processes: keeping them in files, adding them up, and showing them."""

import functools
import json
import math
import os
from pathlib import Path
from typing import Any

Stats = dict[str, dict[str, Any]]


def add(one: Any, other: Any) -> Any:
    """The sum of two `Stats`, or of their parts."""
    if isinstance(one, dict):
        return one | {
            name: add(one[name], value) if name in one else value for name, value in other.items()
        }
    if isinstance(one, list):
        return [(own[0], own[1] + theirs[1]) for own, theirs in zip(one, other, strict=True)]
    return one + other


class Ledger:
    """A folder with a file for each place. A replacement counts on from what its place had."""

    def __init__(self, folder: Path, places: int) -> None:
        self._files = [folder / str(place) for place in range(places)]

    def read(self, place: int) -> Stats:
        try:
            stats: Stats = json.loads(self._files[place].read_text())
        except FileNotFoundError:
            return {"services": {}, "counters": {}, "drops": {}}
        return stats

    def write(self, place: int, stats: Stats) -> None:
        unfinished = self._files[place].with_suffix(".new")
        unfinished.write_text(json.dumps(stats))
        os.replace(unfinished, self._files[place])

    def total(self) -> Stats:
        total: Stats = functools.reduce(add, map(self.read, range(len(self._files))))
        return total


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
