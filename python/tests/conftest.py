"""The Rust peer, and both event loops. `cargo xtask test` builds what these tests need."""

import asyncio
import inspect
import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest
import uvloop

import wsmp

BINARY = Path(os.environ["WSMP_BIN"])
PEER = BINARY.parent / "examples/python_peer"
# Longer than any test should need, on the slowest machine.
PATIENT = 60


def pytest_generate_tests(metafunc):
    if inspect.iscoroutinefunction(metafunc.function):
        runs = [asyncio.run, uvloop.run]
        metafunc.parametrize("run_loop", runs, ids=["asyncio", "uvloop"], indirect=True)


@pytest.fixture(autouse=True)
def run_loop(request):
    return getattr(request, "param", None)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    test, given = pyfuncitem.obj, pyfuncitem.funcargs
    if not inspect.iscoroutinefunction(test):
        return None
    arguments = {name: given[name] for name in inspect.signature(test).parameters}

    async def limited():
        await asyncio.wait_for(test(**arguments), 5 * PATIENT)

    given["run_loop"](limited())
    return True


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wsmp") / "node"
    subprocess.run([BINARY, "init", folder], check=True, capture_output=True)
    return folder / "wsmp.toml"


class Peer:
    """The server of peer.rs."""

    def __init__(self, config, address="127.0.0.1:0"):
        self.process = subprocess.Popen(
            [PEER, "serve", config, address],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.address = self.process.stdout.readline().strip()
        self._client = wsmp.Client(config, self.address, timeout=PATIENT)

    def counts(self):
        return dict(
            zip(("started", "ended", "sent"), json.loads(self._client.call("count")), strict=True)
        )

    def kill(self):
        self._client.close()
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def peer(config):
    peer = Peer(config)
    yield peer
    peer.kill()


@pytest.fixture
def client(config, peer):
    with wsmp.Client(config, [peer.address], timeout=PATIENT) as client:
        yield client


@pytest.fixture
def server(config):
    return wsmp.Server(config, listen="127.0.0.1:0")


@pytest.fixture
def rust(config, server):
    """Has peer.rs call `server`, and returns the lines that it prints."""

    def call(kind, service, *contents, seconds=PATIENT):
        words = [PEER, kind, config, server.address, service, str(int(seconds * 1000)), *contents]
        return subprocess.run(words, check=True, capture_output=True, text=True).stdout.splitlines()

    return lambda *words, **options: asyncio.to_thread(call, *words, **options)


@pytest.fixture
def program(config, peer):
    """Starts an interpreter in which `wsmp`, `CONFIG` and the peer's `ADDRESS` are defined."""
    started = []

    def start(source):
        head = f"import wsmp\nCONFIG, ADDRESS = {str(config)!r}, {peer.address!r}\n"
        head += "import logging\nlogging.getLogger('wsmp.engine').setLevel('ERROR')\n"
        words = [sys.executable, "-u", "-c", head + textwrap.dedent(source)]
        started.append(
            subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + PATIENT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


async def until(condition):
    await asyncio.to_thread(wait_for, condition)
