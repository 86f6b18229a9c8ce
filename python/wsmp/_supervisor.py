"""The parent of a server's processes. It runs no engine and starts no thread, so it can always fork."""

import contextlib
import logging
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NoReturn

from . import _log, _metrics, _native
from ._errors import ConfigError
from ._stats import StatsFolder

log = logging.getLogger("wsmp")

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# These are in seconds: how often a slot may get a new process, and how long a process may outlast its drain.
RESTART_GAP = 1.0
GRACE = 5.0

# A child's work, given its slot and a socket to its parent. It sends a byte there once it serves,
# and stops when the socket ends, as that also does if the parent is killed. It returns an exit code.
Work = Callable[[int, socket.socket], int]


@dataclass
class Child:
    pid: int
    socket: socket.socket
    is_serving: bool = False


class Supervisor:
    def __init__(
        self, work: Work, port: _native.Port, stats: StatsFolder, metrics: socket.socket | None
    ) -> None:
        self._work = work
        self._port = port
        self._stats = stats
        self._metrics = metrics
        # By slot.
        self._children: dict[int, Child] = {}
        self._started: dict[int, float] = {}
        self._have_served: set[int] = set()
        self._restarts = 0
        self._is_stopping = False
        self._has_failed = False
        self._pid = os.getpid()

    def stop(self) -> None:
        if os.getpid() == self._pid:
            self._is_stopping = True
        else:
            os.kill(self._pid, signal.SIGTERM)

    def run(self, slots: int) -> None:
        with self._stopping_on_signals():
            try:
                while not self._is_stopping:
                    for slot in set(range(slots)) - self._children.keys():
                        self._fill(slot)
                    self._poll()
            finally:
                self._stop_children()
        if self._has_failed:
            raise ConfigError("the server cannot start; the logger `wsmp` has the cause")

    @contextlib.contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        before = [signal.signal(number, lambda *_: self.stop()) for number in STOP_SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(STOP_SIGNALS, before, strict=True):
                signal.signal(number, handler)

    def _stop_children(self) -> None:
        self._is_stopping = True
        for child in self._children.values():
            child.socket.shutdown(socket.SHUT_WR)
        deadline = time.monotonic() + self._port.drain_timeout + GRACE
        while self._children and time.monotonic() < deadline:
            self._poll()
        for child in self._children.values():
            log.warning("process %d has not stopped, and is killed", child.pid)
            os.kill(child.pid, signal.SIGKILL)
            os.waitpid(child.pid, 0)
            child.socket.close()

    def _fill(self, slot: int) -> None:
        if slot in self._started:
            if time.monotonic() - self._started[slot] < RESTART_GAP:
                return
            self._restarts += 1
        self._started[slot] = time.monotonic()
        ours, theirs = socket.socketpair()
        flush()
        with theirs:
            if (pid := os.fork()) == 0:
                ours.close()
                self._become_child(slot, theirs)
        ours.setblocking(False)
        self._children[slot] = Child(pid, ours)

    def _become_child(self, slot: int, parent: socket.socket) -> NoReturn:
        code = 1
        try:
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            for sibling in self._children.values():
                sibling.socket.close()
            if self._metrics is not None:
                self._metrics.close()
            code = self._work(slot, parent)
        except BaseException:
            log.exception("process %d has failed", os.getpid())
        finally:
            try:
                _log.pass_on()
                flush()
            finally:
                os._exit(code)

    def _poll(self) -> None:
        """Waits a moment, and then sees to the children that have started or ended, and to a scrape."""
        watched = select.poll()
        for child in self._children.values():
            watched.register(child.socket, select.POLLIN)
        if self._metrics is not None:
            watched.register(self._metrics, select.POLLIN)
        watched.poll(50)
        for slot, child in list(self._children.items()):
            self._look_after(slot, child)
        if self._metrics is not None:
            serving = sum(child.is_serving for child in self._children.values())
            with contextlib.suppress(OSError), self._metrics.accept()[0] as connection:
                _metrics.answer(
                    connection,
                    lambda: _metrics.exposition(self._stats.total(), serving, self._restarts),
                    is_ready=serving > 0 and not self._is_stopping,
                )

    def _look_after(self, slot: int, child: Child) -> None:
        with contextlib.suppress(OSError):
            child.is_serving = bool(child.socket.recv(1))
            self._port.set_serving(slot, child.is_serving)
            if child.is_serving:
                self._have_served.add(slot)
        ended, status = os.waitpid(child.pid, os.WNOHANG)
        if not ended:
            return
        self._port.set_serving(slot, False)
        self._children.pop(slot).socket.close()
        if self._is_stopping:
            return
        # Later on, a file with a mistake must not take down the processes that still serve.
        if slot in self._have_served:
            code = os.waitstatus_to_exitcode(status)
            log.warning("process %d has ended with code %d, and is replaced", child.pid, code)
        else:
            self._has_failed = True
            self._is_stopping = True


def flush() -> None:
    """What is buffered would be written twice after a fork, and never after `os._exit`."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(Exception):
            stream.flush()
