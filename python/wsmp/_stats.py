"""The statistics of several processes, which they share through files."""

import functools
import json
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


class StatsFolder:
    """A folder with a file for each slot. A replacement counts on from what its slot had."""

    def __init__(self, folder: Path, slots: int) -> None:
        self._files = [folder / str(slot) for slot in range(slots)]

    def read(self, slot: int) -> Stats:
        try:
            stats: Stats = json.loads(self._files[slot].read_text())
        except FileNotFoundError:
            return {"services": {}, "counters": {}, "drops": {}}
        return stats

    def write(self, slot: int, stats: Stats) -> None:
        unfinished = self._files[slot].with_suffix(".new")
        unfinished.write_text(json.dumps(stats))
        os.replace(unfinished, self._files[slot])

    def total(self) -> Stats:
        total: Stats = functools.reduce(add, map(self.read, range(len(self._files))))
        return total
