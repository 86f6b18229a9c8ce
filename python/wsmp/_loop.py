"""The engine's events, in an asyncio loop."""

import asyncio
import itertools
from collections.abc import Callable
from typing import TypeVar

from . import _native

T = TypeVar("T")

# This many calls or replies leave without waiting for the end of the loop's pass. Otherwise a client
# and its server would each sit idle while the other works through all of them.
BATCH = 16


class Waiters:
    """Wakes the tasks of the running loop that wait for the engine, through one descriptor."""

    def __init__(self, on_other: Callable[[int], None] = lambda _: None) -> None:
        """`on_other` is given the tokens that no task waits for."""
        self.loop = asyncio.get_running_loop()
        self.events = _native.Events()
        self.tokens = itertools.count(1)
        self._futures: dict[int, asyncio.Future[None]] = {}
        self._on_other = on_other
        self.loop.add_reader(self.events.fileno(), lambda: self.wake(self.events.take()))

    async def until(self, poll: Callable[[_native.Events, int], T | None]) -> T:
        token = next(self.tokens)
        while (result := poll(self.events, token)) is None:
            future = self._futures[token] = self.loop.create_future()
            try:
                await future
            except BaseException:
                self._futures.pop(token, None)
                raise
        return result

    def wake(self, tokens: list[int]) -> None:
        for token in tokens:
            future = self._futures.pop(token, None)
            if future is None:
                self._on_other(token)
            elif not future.done():
                future.set_result(None)

    def wake_all(self) -> None:
        """Has each task look again, as when what it waits for has been closed."""
        self.wake(list(self._futures))

    def close(self) -> None:
        if not self.loop.is_closed():
            self.loop.remove_reader(self.events.fileno())
            self.wake_all()
