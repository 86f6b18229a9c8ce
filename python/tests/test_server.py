"""The server, called by a Rust client."""

import asyncio
import subprocess
import threading

import pytest
from conftest import BINARY, PATIENT, until, wait_for

import wsmp


def tracebacks(caplog):
    return [record for record in caplog.records if record.name == "wsmp"]


def describe(request):
    assert request.peer.startswith("127.0.0.1:")
    assert 0 < request.time_left <= PATIENT + 1
    text = f"{request.key_name} {request.priority} ".encode() + request.content
    return wsmp.Message(memoryview(text), request.metadata)


async def test_plain_and_async_handlers_see_the_request(server, rust):
    server.service(1, name="plain")(describe)

    @server.service(2, name="async")
    async def _(request):
        return describe(request)

    async with server:
        for name in ("plain", "async"):
            assert await rust("call", name, "hi") == ["default 7 hi from=rust"]


async def test_a_one_way_message_is_marked(server, rust):
    seen = []
    server.service(1, name="note")(lambda request: seen.append((request.content, request.one_way)))
    async with server:
        assert await rust("send", "note", "hi") == [""]
        await until(lambda: seen)
    assert seen == [(b"hi", True)]


async def test_only_the_listed_keys_may_call(server, rust, caplog):
    server.service(1, name="ours", allow="default")(lambda request: b"in")
    server.service(2, name="theirs", allow=["billing"])(lambda request: b"in")
    async with server:
        assert await rust("call", "ours", "") == ["in"]
        assert await rust("call", "theirs", "") != ["in"]
        for warning in ('does not have service=2 key="billing"', 'failed service="theirs"'):
            await until(lambda warning=warning: warning in caplog.text)


@pytest.mark.parametrize("is_async", [False, True])
async def test_an_exception_fails_one_request_and_is_logged(server, rust, caplog, is_async):
    def divide(request):
        if request.content == b"?":
            raise wsmp.ServiceError("that is no number", "bad_request")
        return "text" if request.content == b"text" else b"%d" % (6 // int(request.content))

    async def divide_async(request):
        return divide(request)

    server.service(1, name="divide")(divide_async if is_async else divide)
    async with server:
        assert await rust("call", "divide", "?") == ["BadRequest: that is no number"]
        assert not tracebacks(caplog)
        assert (await rust("call", "divide", "0"))[0].startswith("Failed: ZeroDivisionError")
        assert "bytes-like, and not str" in (await rust("call", "divide", "text"))[0]
        assert await rust("call", "divide", "2") == ["3"]
        outcomes = server.stats()["services"]["divide"]["outcomes"]
        assert (outcomes["ok"], outcomes["failed"], outcomes["invalid"]) == (1, 2, 1)
    assert len(tracebacks(caplog)) == 2
    assert "service divide failed" in caplog.text
    assert "6 // int(request.content)" in caplog.text


async def test_a_deadline_cancels_either_kind_of_handler(server, rust):
    cancelled = []

    @server.service(1, name="async")
    async def _(request):
        try:
            await asyncio.sleep(3600)
        except asyncio.CancelledError:
            cancelled.append("async")
            raise

    @server.service(2, name="plain")
    def _(request):
        wait_for(lambda: request.cancelled)
        cancelled.append("plain")

    async with server:
        replies = await asyncio.gather(
            *(rust("call", name, "", seconds=2) for name in ("async", "plain"))
        )
        assert replies == [["Timeout: "]] * 2
        await until(lambda: sorted(cancelled) == ["async", "plain"])


async def test_a_cancelled_call_cancels_its_handler(config, server):
    started, ended = asyncio.Event(), asyncio.Event()

    @server.service(1)
    async def _(request):
        started.set()
        try:
            await asyncio.sleep(3600)
        finally:
            ended.set()

    async with server, wsmp.AsyncClient(config, server.address, timeout=3600) as client:
        task = asyncio.create_task(client.call(1))
        await started.wait()
        task.cancel()
        await ended.wait()


async def test_every_form_of_streaming_handler(server, rust):
    @server.service(1, name="async", streams=True)
    async def _(request):
        async for message in request:
            yield message.upper()
        request.closing = wsmp.Message(request.caller_closing.content, {"n": "1"})

    @server.service(2, name="plain", streams=True)
    def _(request):
        yield from (message.upper() for message in request)
        return wsmp.Message(request.caller_closing.content, {"n": "1"})

    @server.service(3, name="join", streams=True)
    async def _(request):
        return b"".join([message async for message in request])

    @server.service(4, name="broken", streams=True)
    def _(request):
        yield b"".join(request)
        raise wsmp.ServiceError("no more")

    async with server:
        for name in ("async", "plain"):
            assert await rust("stream", name, "", "a", "b") == ["A", "B", "bye n=1"]
        assert await rust("stream", "join", "", "a", "b") == ["ab"]
        assert await rust("stream", "broken", "", "a") == ["a", "Failed: no more"]


@pytest.mark.parametrize("service", ["async", "plain"])
async def test_a_generator_is_closed_when_its_caller_leaves(config, server, caplog, service):
    closed = threading.Event()

    @server.service(1, name="async")
    async def _(request):
        try:
            while True:
                yield bytes(1000)
        finally:
            closed.set()

    @server.service(2, name="plain")
    def _(request):
        try:
            while True:
                yield bytes(1000)
        finally:
            closed.set()

    async with server, wsmp.AsyncClient(config, server.address) as client:
        async with client.stream(service) as stream:
            assert await anext(stream) == bytes(1000)
        await until(closed.is_set)
    assert not tracebacks(caplog)


async def test_stopping_lets_accepted_requests_finish(server, rust):
    started, release = asyncio.Event(), asyncio.Event()

    @server.service(1, name="slow")
    async def _(request):
        started.set()
        await release.wait()
        return b"done"

    serving = asyncio.create_task(server.serve())
    await asyncio.sleep(0)
    call = asyncio.create_task(rust("call", "slow", ""))
    await started.wait()
    server.stop()
    await asyncio.sleep(0.2)
    assert not serving.done()
    release.set()
    assert await call == ["done"]
    await serving


def test_a_server_on_its_own_thread_runs_plain_handlers_side_by_side(server, rust):
    together = threading.Barrier(4)
    server.service(1, name="meet")(lambda request: b"%d" % together.wait(PATIENT))

    async def call_all():
        return await asyncio.gather(*(rust("call", "meet", "") for _ in range(4)))

    with server:
        assert sorted(asyncio.run(call_all())) == [["0"], ["1"], ["2"], ["3"]]
    with pytest.raises(wsmp.ClosedError):
        _ = server.address


def test_a_taken_port_or_id_is_named(config, peer):
    server = wsmp.Server(config, listen=peer.address)
    server.service(1)(describe)
    with pytest.raises(wsmp.ConfigError, match="id 1 is taken"):
        server.service(1)(describe)
    for wrong in (0, "greet", describe):
        with pytest.raises(wsmp.ConfigError, match="an id from 1 to 127"):
            server.service(wrong)
    with pytest.raises(wsmp.HostError, match=peer.address), server:
        pass


async def test_a_handler_knows_the_id_of_its_caller_s_certificate(config, tmp_path):
    def run(*words):
        subprocess.run([BINARY, "cert", *words], cwd=tmp_path, check=True, capture_output=True)

    run("init", "shop.example")
    for name in ("db", "web"):
        run("issue", name, "--out", name)
        (tmp_path / name / "wsmp.toml").write_text(
            f"key_file = '{config.parent}/keys.toml'\n"
            "[certificate]\nchain = 'svid.pem'\nkey = 'svid.key'\ntrust = 'bundle.pem'"
        )
    web, db = "spiffe://shop.example/web", "spiffe://shop.example/db"
    server = wsmp.Server(tmp_path / "db/wsmp.toml", listen="127.0.0.1:0")
    server.service(1, allow=[web, "default"])(lambda request: str(request.identity).encode())

    def call(own, pinned=None):
        with wsmp.Client(own, server.address, timeout=PATIENT, server_identities=pinned) as client:
            return client.call(1).decode()

    async with server:
        assert await asyncio.to_thread(call, tmp_path / "web/wsmp.toml", [db]) == web
        assert await asyncio.to_thread(call, config) == "None"
        with pytest.raises(wsmp.Error, match="not in `server_identities`"):
            await asyncio.to_thread(call, tmp_path / "web/wsmp.toml", [web])
