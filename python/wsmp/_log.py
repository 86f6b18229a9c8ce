"""The engine's warnings, as records of the logger `wsmp.engine`."""

import atexit
import functools
import logging
import os
import threading
import time

from . import _native

PERIOD = 0.25

_engine = logging.getLogger("wsmp.engine")


@atexit.register
def pass_on() -> None:
    for line in _native.take_warnings():
        _engine.warning("%s", line)


def _keep_passing_on() -> None:
    while True:
        time.sleep(PERIOD)
        pass_on()


@functools.cache
def start() -> None:
    """Starts the thread, once in each process."""
    threading.Thread(target=_keep_passing_on, name="wsmp-log", daemon=True).start()


os.register_at_fork(after_in_child=start.cache_clear)
# The parent logs those that it had.
os.register_at_fork(after_in_child=_native.take_warnings)
