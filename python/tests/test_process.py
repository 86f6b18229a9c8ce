"""Signals, forks, exits and memory, each in an interpreter of its own."""

import signal

import pytest
from conftest import PATIENT, wait_for


def output(process, seconds=PATIENT):
    out, errors = process.communicate(timeout=seconds)
    assert (process.returncode, errors) == (0, "")
    return out.split()


@pytest.mark.parametrize(
    "waiting", ['client.call("hold")', 'list(client.stream("mirror", duplex=True))']
)
def test_ctrl_c_interrupts_a_wait_and_cancels_it(program, peer, waiting):
    process = program(f"""
        import signal, time
        signal.signal(signal.SIGINT, signal.default_int_handler)
        client = wsmp.Client(CONFIG, ADDRESS, timeout=3600)
        try:
            {waiting}
        except KeyboardInterrupt:
            print(client.call(0, b"interrupted").decode())
        time.sleep(3600)
    """)
    wait_for(lambda: peer.counts()["started"] == 1)
    process.send_signal(signal.SIGINT)
    assert process.stdout.readline() == "interrupted\n"
    wait_for(lambda: peer.counts()["ended"] == 1)


def test_forked_children_call_on_sessions_of_their_own(program):
    process = program("""
        import asyncio, multiprocessing, os, threading, warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        server = wsmp.Server(CONFIG, listen="127.0.0.1:0")
        server.service(1)(lambda request: request.peer.encode())
        with server:
            client = wsmp.Client(CONFIG, server.address, timeout=60)
            other = wsmp.AsyncClient(CONFIG, server.address, timeout=60)
            peers = [client.call(1), asyncio.run(other.call(1))]
            done = threading.Event()

            def keep_busy():
                while not done.is_set():
                    assert client.call(1) == peers[0]

            def work(_):
                large = os.urandom(300_000)
                assert client.call(0, large, retries=0) == large
                return [client.call(1), asyncio.run(other.call(1))]

            busy = threading.Thread(target=keep_busy)
            busy.start()
            client.call(0, bytes(300_000), retries=0)
            with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
                theirs = sum(pool.map(work, range(10), chunksize=1), [])
            done.set()
            busy.join()
            print(len(theirs), len(set(theirs) & set(peers)))
            print([client.call(1), asyncio.run(other.call(1))] == peers)
    """)
    assert output(process) == ["20", "0", "True"]


def test_a_child_cannot_use_or_harm_its_parent_s_stream_and_server(program):
    process = program("""
        import os, sys, warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        with wsmp.Server(CONFIG, listen="127.0.0.1:0") as server, wsmp.Client(CONFIG, ADDRESS) as client:
            stream = client.stream("mirror", b"first", duplex=True)
            next(stream)
            if os.fork() == 0:
                for use in (lambda: stream.send(b"child"), lambda: next(stream), lambda: server.address):
                    try:
                        use()
                    except wsmp.ClosedError as error:
                        print("forked" in str(error))
                sys.exit()
            print(os.wait()[1])
            stream.send(b"parent")
            print(next(stream).decode(), wsmp.Client(CONFIG, server.address).call(0, b"up").decode())
    """)
    assert output(process) == ["True", "True", "True", "0", "parent", "up"]


def test_the_interpreter_exits_with_calls_and_handlers_open(program):
    source = """
        import asyncio, threading, time
        running = threading.Semaphore(0)
        server = wsmp.Server(CONFIG, listen="127.0.0.1:0")
        server.service(1)(lambda request: running.release() or time.sleep(3600))
        server.__enter__()
        own = wsmp.Client(CONFIG, server.address, timeout=3600)
        client = wsmp.Client(CONFIG, ADDRESS, timeout=3600)
        for work in (
            lambda: own.call(1),
            lambda: list(client.stream("mirror", duplex=True)),
            lambda: all(client.stream("flood")),
            lambda: all(client.call(0, b"x") for _ in iter(int, 1)),
            lambda: asyncio.run(wsmp.AsyncClient(CONFIG, ADDRESS, timeout=3600).call("hold")),
        ):
            threading.Thread(target=work, daemon=True).start()
        running.acquire()
        time.sleep(0.1)
    """
    for _ in range(5):
        assert output(program(source)) == []


def test_a_million_calls_do_not_grow_the_process(program):
    """It is both ends. Some of the calls fail, are cancelled, or are streams."""
    process = program("""
        import asyncio, contextlib, uvloop
        server = wsmp.Server(CONFIG, listen="127.0.0.1:0")

        @server.service(1)
        async def echo(request):
            if not request.content:
                raise wsmp.ServiceError("empty")
            return request.content

        async def work(client, hundreds):
            for _ in range(hundreds):
                for _ in range(100):
                    with contextlib.suppress(wsmp.OverloadedError):
                        await client.call(1, b"x" * 64)
                with contextlib.suppress(wsmp.FailedError, wsmp.OverloadedError):
                    await client.call(1, metadata={"a": "b"})
                with contextlib.suppress(wsmp.OverloadedError):
                    await anext(client.stream(1, b"x"), None)
                task = asyncio.create_task(client.call(1, b"x"))
                await asyncio.sleep(0)
                task.cancel()

        async def main():
            async with server, wsmp.AsyncClient(CONFIG, server.address, timeout=60) as client:
                for hundreds in (10, 100):
                    await asyncio.gather(*(work(client, hundreds) for _ in range(100)))
                    print(open("/proc/self/statm").read().split()[1])

        uvloop.run(main())
    """)
    before, after = map(int, output(process, 10 * PATIENT))
    # The smallest allocation, if each call leaked one, would come to 4,000 pages.
    assert after - before < 1500
