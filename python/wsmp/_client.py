"""The two clients."""

import asyncio
import os
import threading
import weakref
from collections.abc import AsyncIterable, Iterable
from typing import TYPE_CHECKING

from . import _log, _native
from ._errors import ClosedError
from ._loop import BATCH, Waiters
from ._streams import AsyncStream, Stream
from ._values import Content, Message, Metadata, Pairs, Sendable

if TYPE_CHECKING:
    from typing_extensions import Self

_Options = tuple[float | None, int | None, int, Metadata | None]


class _Base:
    def __init__(
        self,
        config: str | os.PathLike[str],
        addresses: str | Iterable[str],
        *,
        key: str | None = None,
        timeout: float | None = None,
        retries: int | None = None,
        server_identities: Iterable[str] | None = None,
        sessions: int = 1,
    ) -> None:
        """A client of `addresses`, with the keys and the `[client]` table of a `wsmp.toml`.

        Each address is `host:port` or a bare host. The calls are spread over `sessions`, which
        lets them reach several processes of one server. The other arguments override that table.
        """
        listed = [addresses] if isinstance(addresses, str) else list(addresses)
        pinned = None if server_identities is None else list(server_identities)
        self._arguments = (
            os.path.abspath(config),
            listed,
            (key, timeout, retries),
            pinned,
            sessions,
        )
        self._is_closed = False
        self._connecting = threading.Lock()
        self._engine: _native.Client | None = None
        self._connect()
        _clients.add(self)

    def _connect(self) -> _native.Client:
        with self._connecting:
            if self._is_closed:
                raise ClosedError("the client has been closed")
            if self._engine is None:
                _log.start()
                self._engine = _native.Client(*self._arguments)
            return self._engine

    def _forget(self) -> None:
        """In a forked child, which must make sessions of its own."""
        self._connecting = threading.Lock()
        self._engine = None

    def close(self) -> None:
        """Ends its sessions. Calls that are open raise `ClosedError`."""
        self._is_closed = True
        engine, self._engine = self._engine, None
        if engine is not None:
            engine.close()


_clients: "weakref.WeakSet[_Base]" = weakref.WeakSet()


def _after_fork() -> None:
    for client in _clients:
        client._forget()


os.register_at_fork(after_in_child=_after_fork)


class Client(_Base):
    """Calls servers, and blocks without the GIL. Threads can share it, and it works after a fork.

    A service is an id or a name. `timeout` is in seconds, and a call with `retries=0` runs at most
    once. Higher `priority`, up to 255, is sent first and shed last.
    """

    def call(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
    ) -> bytes:
        """Returns the reply's content."""
        return self._wait(service, content, False, (timeout, retries, priority, metadata))[0]

    def call_with_metadata(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
    ) -> Message:
        """Returns the reply with its metadata."""
        reply, pairs = self._wait(service, content, False, (timeout, retries, priority, metadata))
        return Message(reply, pairs or [])

    def send(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
    ) -> None:
        """Sends a one-way message, and returns once the service has taken it."""
        self._wait(service, content, True, (timeout, retries, priority, metadata))

    def stream(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
        messages: Iterable[Sendable] | None = None,
        duplex: bool = False,
    ) -> Stream:
        """Opens a stream, which has no timeout and no retries unless they are given here.

        A thread sends any `messages`, and then finishes. With `duplex`, you do that yourself.
        """
        engine = self._engine or self._connect()
        options = (timeout, retries, priority, metadata)
        return Stream(
            engine.open(service, content, duplex or messages is not None, options), messages
        )

    def _wait(
        self, service: int | str, content: Content, one_way: bool, options: _Options
    ) -> tuple[bytes, Pairs | None]:
        return (self._engine or self._connect()).queue(service, content, one_way, options).wait()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Driver:
    """Does a client's I/O on one loop. The calls of one pass of the loop leave in batches."""

    def __init__(self, engine: _native.Client) -> None:
        self.engine = engine
        self.waiters = Waiters()
        self.loop = self.waiters.loop
        self.unsent = 0
        self._process = os.getpid()
        self._socket = os.dup(engine.fileno())
        self.loop.add_reader(self._socket, self.turn)

    def turn(self) -> None:
        self.unsent = 0
        try:
            self.waiters.wake(self.engine.turn(self.waiters.events))
        except ClosedError:
            self.detach()

    def detach(self) -> None:
        # A forked child shares its parent's selector, and must leave that alone.
        if self._socket < 0 or self._process != os.getpid():
            return
        if not self.loop.is_closed():
            self.loop.remove_reader(self._socket)
        os.close(self._socket)
        self._socket = -1
        self.waiters.close()

    def detach_soon(self) -> None:
        """Has the loop stop watching the client. It may be called from any thread."""
        if self._process == os.getpid():
            try:
                self.loop.call_soon_threadsafe(self.detach)
            except RuntimeError:
                self.detach()

    def __del__(self) -> None:
        if getattr(self, "_socket", -1) >= 0:
            os.close(self._socket)


class AsyncClient(_Base):
    """A client for asyncio. Cancelling a task cancels its call.

    It does its I/O on the running loop, and belongs to one loop at a time.
    """

    _driver: _Driver | None = None

    async def call(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
    ) -> bytes:
        """Returns the reply's content."""
        return (await self._wait(service, content, False, (timeout, retries, priority, metadata)))[
            0
        ]

    async def call_with_metadata(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
    ) -> Message:
        """Returns the reply with its metadata."""
        options = (timeout, retries, priority, metadata)
        reply, pairs = await self._wait(service, content, False, options)
        return Message(reply, pairs or [])

    async def send(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
    ) -> None:
        """Sends a one-way message, and returns once the service has taken it."""
        await self._wait(service, content, True, (timeout, retries, priority, metadata))

    def stream(
        self,
        service: int | str,
        content: Content = b"",
        *,
        timeout: float | None = None,
        retries: int | None = None,
        priority: int = 0,
        metadata: Metadata | None = None,
        messages: Iterable[Sendable] | AsyncIterable[Sendable] | None = None,
        duplex: bool = False,
    ) -> AsyncStream:
        """Opens a stream, which has no timeout and no retries unless they are given here.

        A task sends any `messages`, and then finishes. With `duplex`, you do that yourself.
        """
        driver = self._own_driver()
        options = (timeout, retries, priority, metadata)
        halves = driver.engine.open(service, content, duplex or messages is not None, options)
        return AsyncStream(halves, messages, driver.waiters, self)

    async def _wait(
        self, service: int | str, content: Content, one_way: bool, options: _Options
    ) -> tuple[bytes, Pairs | None]:
        driver = self._own_driver()
        call = driver.engine.queue(service, content, one_way, options)
        driver.unsent += 1
        if driver.unsent == 1:
            driver.loop.call_soon(driver.turn)
        elif driver.unsent == BATCH:
            driver.turn()
        try:
            return await driver.waiters.until(call.poll)
        except BaseException:
            call.cancel()
            raise

    def _own_driver(self) -> _Driver:
        driver = self._driver
        if driver is not None and driver.loop is asyncio.get_running_loop():
            return driver
        if driver is not None and driver.loop.is_running():
            raise RuntimeError("this AsyncClient is in use on another thread's event loop")
        self._leave_loop()
        driver = self._driver = _Driver(self._engine or self._connect())
        return driver

    def _leave_loop(self) -> None:
        driver, self._driver = self._driver, None
        if driver is not None:
            driver.detach_soon()

    def _forget(self) -> None:
        super()._forget()
        self._driver = None

    def close(self) -> None:
        """Ends its sessions. Calls that are open raise `ClosedError`."""
        super().close()
        self._leave_loop()

    def __del__(self) -> None:
        self._leave_loop()

    async def __aenter__(self) -> "Self":
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
