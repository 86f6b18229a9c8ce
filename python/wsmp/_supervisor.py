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
from typing import NoReturn

from ._errors import ConfigError, HostError
from ._figures import Ledger, exposition

log = logging.getLogger("wsmp")

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# A process exits with this if its server does not start.
CANNOT_START = 3
# A place gets a new process at most this often, in seconds.
RESTART_GAP = 1.0
# How long a process may outlast its drain, and how long a scrape may hold the parent up.
GRACE = 5.0
SCRAPE_LIMIT = 1.0

# It serves at a place, until the descriptor that it is given is readable. It returns an exit code.
Work = Callable[[int, int], int]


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


class Supervisor:
    def __init__(
        self, work: Work, places: int, ledger: Ledger, metrics: socket.socket | None
    ) -> None:
        self._work = work
        self._ledger = ledger
        self._metrics = metrics
        self._places: dict[int, int] = {}
        self._started = [-RESTART_GAP] * places
        self._starts = 0
        self._is_stopping = False
        self._has_failed = False
        self._parent = os.getpid()

    def stop(self) -> None:
        if os.getpid() == self._parent:
            self._is_stopping = True
        else:
            os.kill(self._parent, signal.SIGTERM)

    def run(self, drain_timeout: float) -> None:
        # The children stop once this pipe's other end is closed, as it also is if the parent is killed.
        lifeline, self._kept = os.pipe()
        with self._stopping_on_signals():
            try:
                while not self._is_stopping:
                    self._fill_places(lifeline)
                    self._attend()
            finally:
                self._is_stopping = True
                os.close(self._kept)
                os.close(lifeline)
                deadline = time.monotonic() + drain_timeout + GRACE
                while self._places and time.monotonic() < deadline:
                    self._attend()
                for child in self._places:
                    log.warning("process %d has not stopped, and is killed", child)
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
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

    def _fill_places(self, lifeline: int) -> None:
        for place, started in enumerate(self._started):
            if place not in self._places.values() and time.monotonic() - started >= RESTART_GAP:
                self._started[place] = time.monotonic()
                self._starts += 1
                flush()
                if (child := os.fork()) == 0:
                    self._become_child(place, lifeline)
                self._places[child] = place

    def _become_child(self, place: int, lifeline: int) -> NoReturn:
        code = 1
        try:
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            os.close(self._kept)
            if self._metrics is not None:
                self._metrics.close()
            code = self._work(place, lifeline)
        except BaseException:
            log.exception("process %d has failed", os.getpid())
        finally:
            flush()
            os._exit(code)

    def _attend(self) -> None:
        """Waits a moment for a scrape, and then looks after the children that have ended."""
        scrapes = select.poll()
        if self._metrics is not None:
            scrapes.register(self._metrics, select.POLLIN)
        if scrapes.poll(50) and self._metrics is not None:
            with contextlib.suppress(OSError), self._metrics.accept()[0] as connection:
                self._answer(connection)
        for child in list(self._places):
            ended, status = os.waitpid(child, os.WNOHANG)
            if not ended:
                continue
            del self._places[child]
            code = os.waitstatus_to_exitcode(status)
            # Later on, a file with a mistake must not take down the processes that still serve.
            if code == CANNOT_START and self._starts <= len(self._started):
                self._has_failed = self._is_stopping = True
            elif not self._is_stopping:
                log.warning("process %d has ended with code %d, and is replaced", child, code)

    def _answer(self, connection: socket.socket) -> None:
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
            restarts = max(self._starts - len(self._started), 0)
            body = exposition(self._ledger.total(), len(self._places), restarts)
        elif path == b"/readyz" and (self._is_stopping or not self._places):
            status, body = "503 Service Unavailable", "no process takes calls\n"
        elif path not in (b"/healthz", b"/readyz"):
            status, body = "404 Not Found", "there are /metrics, /healthz and /readyz\n"
        fields = f"content-type: text/plain; version=0.0.4\r\ncontent-length: {len(body)}"
        connection.sendall(
            f"HTTP/1.1 {status}\r\n{fields}\r\nconnection: close\r\n\r\n{body}".encode()
        )


def flush() -> None:
    """What is buffered would be written twice after a fork, and never after `os._exit`."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(Exception):
            stream.flush()
