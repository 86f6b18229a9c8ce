"""The programs of the guide."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import PATIENT

import wsmp

GUIDE = Path(__file__).parents[2] / "docs/guides/python.md"
GREETER, STREAMS, PROCESSES = re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL)


@pytest.fixture
def start(config):
    def start(program):
        program = program.replace('"node/wsmp.toml"', repr(str(config)))
        return subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True)

    return start


def test_the_greeter_and_its_stream_print_their_replies(start):
    printed = start(GREETER + STREAMS).communicate(timeout=PATIENT)[0]
    assert printed.split("\n") == ["b'hello, world'", "b'ONE'", "b'TWO'", ""]


def test_the_processes_answer_in_their_parent_s_place(config, start):
    # The test takes free ports, and must be told of them.
    program = PROCESSES.replace('.toml")', '.toml", listen="127.0.0.1:0")')
    told = ':0", on_start=lambda: os.write(1, server.address.encode() + b"\\n"))'
    server = start(program.replace(':9768")', told))
    try:
        with wsmp.Client(config, server.stdout.readline().strip(), timeout=PATIENT) as client:
            assert int(client.call("pid")) != server.pid
    finally:
        server.terminate()
        server.communicate(timeout=PATIENT)
    assert server.returncode == 0
