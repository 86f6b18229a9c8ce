"""Several processes on one port."""

import asyncio
import os
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from collections import Counter

import pytest
from conftest import PATIENT

import wsmp

PROGRAM = """
import asyncio, os, sys, wsmp

server = wsmp.Server(sys.argv[1], listen="127.0.0.1:0")

@server.service(1, name="pid")
async def pid(request):
    return b"%d" % os.getpid()

@server.service(2, name=sys.argv[3])
async def hold(request):
    os.write(1, b"%d %s\\n" % (os.getpid(), request.content))
    while not os.path.exists(sys.argv[4]):
        await asyncio.sleep(0.02)
    return request.content

@server.service(3, name="total")
def total(request):
    return b"%d" % server.stats()["services"]["pid"]["outcomes"]["ok"]

async def start():
    os.write(1, server.address.encode() + b"\\n")
    if os.path.exists(sys.argv[4] + ".exit"):
        sys.exit("there is no database")
    if os.path.exists(sys.argv[4] + ".hang"):
        await asyncio.Event().wait()

server.run(2, metrics=sys.argv[2], on_start=start)
"""
# With this many, both processes get some in all but one of billions of runs.
SESSIONS = 32


class Group:
    def __init__(self, config, folder, name="hold"):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.metrics = f"127.0.0.1:{free.getsockname()[1]}"
        self.release = folder / "release"
        arguments = [sys.executable, "-c", PROGRAM, config, self.metrics, name, self.release]
        self.process = subprocess.Popen(
            arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        self.address = self.line()

    def line(self):
        return self.process.stdout.readline().strip()

    def metric(self, name):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        text = opener.open(f"http://{self.metrics}/metrics").read().decode()
        found = re.search(f"^{re.escape(name)} (.*)$", text, re.MULTILINE)
        return found and float(found[1])

    async def hold(self, client, count):
        """Starts calls, and returns them with the process that holds each."""
        start = [client.call("hold", b"%d" % number, retries=0) for number in range(count)]
        calls = [asyncio.create_task(call) for call in start]
        lines = [(await asyncio.to_thread(self.line)).split() for _ in calls]
        return calls, {int(number): int(pid) for pid, number in lines}


@pytest.fixture
def group(config, tmp_path):
    group = Group(config, tmp_path)
    assert group.line() == group.address
    eventually(lambda: group.metric("wsmp_processes") == 2)
    yield group
    group.release.touch()
    group.process.terminate()
    group.process.wait()


def eventually(holds):
    deadline = time.monotonic() + PATIENT
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def connect(config, group):
    return wsmp.AsyncClient(config, group.address, sessions=SESSIONS, timeout=PATIENT)


async def spread(client):
    """Calls until both processes have answered, and returns how often each has."""
    answers = Counter()
    while len(answers) < 2:
        answers.update(map(int, await asyncio.gather(*(client.call("pid") for _ in range(200)))))
    return answers


async def test_two_processes_share_a_load_and_the_figures_cover_both(config, group):
    async with connect(config, group) as client:
        count = (await spread(client) + await spread(client)).total()
        served = 'wsmp_service_requests_total{service="pid",outcome="ok"}'
        eventually(lambda: group.metric(served) == count)
        assert int(await client.call("total")) == count
    assert group.metric('wsmp_service_duration_seconds_bucket{service="pid",le="+Inf"}') == count
    assert group.metric("wsmp_processes") == 2


async def test_killing_one_loses_only_the_calls_that_it_held(config, group):
    async with connect(config, group) as client:
        count = (await spread(client)).total()
        served = 'wsmp_service_requests_total{service="pid",outcome="ok"}'
        eventually(lambda: group.metric(served) == count)
        calls, holders = await group.hold(client, 200)
        assert len(set(holders.values())) == 2
        os.kill(victim := holders[0], signal.SIGKILL)
        # These are sent again to whichever process answers.
        answers = await asyncio.gather(*(client.call("pid") for _ in range(200)))
        assert victim not in map(int, answers)
        group.release.touch()
        for number, result in enumerate(await asyncio.gather(*calls, return_exceptions=True)):
            if holders[number] == victim:
                assert isinstance(result, wsmp.Error) and result.may_have_run
            else:
                assert result == b"%d" % number
    eventually(lambda: group.metric("wsmp_process_restarts_total") == 1)
    eventually(lambda: group.metric("wsmp_processes") == 2)
    async with connect(config, group) as client:
        assert victim not in await spread(client)
    assert group.metric("wsmp_process_restarts_total") == 1 and group.metric(served) >= count


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
async def test_the_processes_finish_their_calls_and_end_with_their_parent(config, group, stop):
    async with connect(config, group) as client:
        await spread(client)
        calls, _ = await group.hold(client, 50)
        group.process.send_signal(stop)
        await asyncio.sleep(0.3)
        group.release.touch()
        assert await asyncio.gather(*calls) == [b"%d" % number for number in range(50)]
    # The pipes end once every process has.
    assert group.process.communicate(timeout=PATIENT) == ("", "")
    assert group.process.returncode == (0 if stop == signal.SIGTERM else -stop)


def test_a_server_that_cannot_start_says_why_and_is_not_tried_again(config, tmp_path):
    group = Group(config, tmp_path, name="pid")
    complaint = group.process.communicate(timeout=PATIENT)[1]
    assert group.process.returncode == 1 and "pid" in complaint and "cannot start" in complaint
    with pytest.raises(wsmp.ConfigError, match="1 to 128"):
        wsmp.Server(config).run(0)


@pytest.mark.parametrize("fate", ["exit", "hang"])
async def test_every_client_is_served_while_a_replacement_does_not_start(config, group, fate):
    async with connect(config, group) as client:
        victim, survivor = await spread(client)
        group.release.with_suffix(f".{fate}").touch()
        os.kill(victim, signal.SIGKILL)
        eventually(lambda: group.metric("wsmp_process_restarts_total") > 0)
        assert group.metric("wsmp_processes") == 1
        answers = await asyncio.gather(*(client.call("pid") for _ in range(200)))
        assert set(map(int, answers)) == {survivor}
    # Each of these has a port of its own, by which the kernel chooses a socket.
    for _ in range(SESSIONS):
        with wsmp.Client(config, group.address, timeout=PATIENT) as client:
            assert int(client.call("pid")) == survivor
    group.process.terminate()
    assert "is killed" not in group.process.communicate(timeout=PATIENT)[1]


def test_an_exit_during_the_first_start_ends_the_server(config, tmp_path):
    (tmp_path / "release.exit").touch()
    group = Group(config, tmp_path)
    assert "there is no database" in group.process.communicate(timeout=PATIENT)[1]
    assert group.process.returncode == 1
