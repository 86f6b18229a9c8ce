"""The async client, against a Rust server. Each async test runs on asyncio and on uvloop."""

import asyncio
import os

import pytest
from conftest import PATIENT, until

import wsmp


@pytest.fixture
def client(config, peer):
    client = wsmp.AsyncClient(config, [peer.address], timeout=PATIENT)
    yield client
    client.close()


async def test_each_of_many_calls_gets_its_own_reply(client):
    contents = [os.urandom(size) for size in [*range(3000), 70_000, 3_000_000]]
    assert await asyncio.gather(*(client.call(0, content) for content in contents)) == contents


async def test_options_metadata_and_one_way_messages(client, peer):
    reply = await client.call_with_metadata("describe", priority=3, metadata={"k": b"v"})
    assert (reply.content[:2], reply.metadata) == (b"3 ", [("k", b"v")])
    await client.send("count")
    assert peer.counts()["sent"] == 1
    with pytest.raises(wsmp.BadRequestError, match="as asked"):
        await client.call("fail", b"bad_request")


async def test_cancelling_a_task_cancels_its_handler(client, peer):
    task = asyncio.create_task(client.call("hold", timeout=3600))
    await until(lambda: peer.counts()["started"] == 1)
    task.cancel()
    await until(lambda: peer.counts()["ended"] == 1)
    assert task.cancelled()


async def test_a_call_times_out_while_nothing_else_happens(client):
    await client.call("count")
    with pytest.raises(wsmp.TimeoutError):
        await client.call("hold", timeout=0.3)


async def test_closing_fails_open_calls_and_streams(client, peer):
    async with client:
        call = asyncio.create_task(client.call("hold"))
        stream = client.stream("mirror", duplex=True)
        await anext(stream)
        reading = asyncio.create_task(anext(stream))
        await until(lambda: peer.counts()["started"] == 2)
    for task in (call, reading):
        with pytest.raises(wsmp.ClosedError):
            await task
    await until(lambda: peer.counts()["ended"] == 2)


async def test_a_stream_carries_an_async_generator_s_messages(client):
    async def messages():
        for number in range(500):
            yield bytes(number * 10)

    received = [len(m) async for m in client.stream("mirror", b"x", messages=messages())]
    assert received == [1, *range(0, 5000, 10)]


async def test_leaving_a_duplex_stream_cancels_it(client, peer):
    async with client.stream("mirror", b"first", duplex=True) as stream:
        await stream.send(b"second")
        assert [await anext(stream), await anext(stream)] == [b"first", b"second"]
    await until(lambda: peer.counts()["ended"] == 1)


def test_a_client_moves_from_loop_to_loop_and_leaks_no_descriptor(client):
    asyncio.run(client.call(0))
    before = len(os.listdir("/proc/self/fd"))
    for number in range(50):
        assert asyncio.run(client.call(0, bytes(number))) == bytes(number)
    assert len(os.listdir("/proc/self/fd")) <= before
