"""The blocking client, against a Rust server."""

import array
import concurrent.futures
import os
import pickle
import socket

import pytest
from conftest import PATIENT, Peer, wait_for

import wsmp


@pytest.mark.parametrize("size", [0, 1, 1500, 65_280, 65_281, 1_000_000, 8 << 20])
def test_content_of_any_size_comes_back(client, size):
    content = os.urandom(size)
    assert client.call(0, content) == content


def test_any_bytes_like_object_is_content(client):
    for content in [bytearray(b"ab"), memoryview(b"abcdef")[::2], array.array("H", [1, 2])]:
        assert client.call(0, content) == bytes(content)
    with pytest.raises(TypeError, match="bytes-like, and not str"):
        client.call(0, "text")


def test_options_and_metadata_reach_a_named_service(client):
    metadata = [("a", "é"), ("b", b"\0\xff"), ("a", bytearray(b"2"))]
    reply = client.call_with_metadata("describe", timeout=500, priority=9, metadata=metadata)
    priority, seconds_left = reply.content.split()
    assert priority == b"9"
    assert 400 < float(seconds_left) <= 505
    assert reply.metadata == [("a", "é".encode()), ("b", b"\0\xff"), ("a", b"2")]
    assert client.call_with_metadata(1, metadata={"k": "v"}).metadata == [("k", b"v")]


def test_a_one_way_message_arrives_once(client, peer):
    assert client.send("count") is None
    assert peer.counts()["sent"] == 1


def test_threads_share_a_client_while_one_waits(client, peer):
    def work(thread):
        contents = [f"{thread} {number}".encode() for number in range(300)]
        return [client.call(0, content) for content in contents] == contents

    with concurrent.futures.ThreadPoolExecutor(9) as pool:
        held = pool.submit(client.call, "hold")
        wait_for(lambda: peer.counts()["started"] == 1)
        assert all(pool.map(work, range(8)))
        client.close()
        assert isinstance(held.exception(PATIENT), wsmp.ClosedError)
    wait_for(lambda: peer.counts()["ended"] == 1)
    with pytest.raises(wsmp.ClosedError):
        client.call(0)


@pytest.mark.parametrize(
    ("fault", "kind", "may_have_run"),
    [
        ("failed", wsmp.FailedError, True),
        ("unavailable", wsmp.UnavailableError, True),
        ("bad_request", wsmp.BadRequestError, False),
        ("forbidden", wsmp.ForbiddenError, False),
        ("overloaded", wsmp.OverloadedError, False),
    ],
)
def test_a_fault_has_its_class_and_survives_pickling(client, peer, fault, kind, may_have_run):
    with pytest.raises(kind) as raised:
        client.call("fail", fault.encode(), retries=0)
    for error in (raised.value, pickle.loads(pickle.dumps(raised.value))):
        assert type(error) is kind
        assert (error.may_have_run, error.server, error.peer_message) == (
            may_have_run,
            peer.address,
            "as asked",
        )


def test_a_call_that_times_out_may_have_run(client, peer):
    client.call("count")
    with pytest.raises(TimeoutError) as raised:
        client.call("hold", timeout=0.5)
    assert isinstance(raised.value, wsmp.TimeoutError)
    assert raised.value.may_have_run


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "words"),
    [
        (["absent"], {}, wsmp.UnknownServiceError, "absent"),
        ([99], {}, wsmp.UnknownServiceError, "99"),
        ([300], {}, wsmp.ConfigError, "300"),
        ([0, bytes((8 << 20) + 1)], {}, wsmp.TooLargeError, "8"),
        ([0], {"metadata": {"a b": "c"}}, wsmp.ConfigError, "visible ASCII"),
        ([0], {"timeout": 0}, wsmp.TimeoutError, "nothing was sent"),
        ([0], {"timeout": -1}, ValueError, "-1"),
    ],
)
def test_a_mistake_is_named_and_runs_nothing(client, arguments, options, kind, words):
    with pytest.raises(kind, match=words) as raised:
        client.call(*arguments, **options)
    assert not getattr(raised.value, "may_have_run", False)
    assert client.call(0, b"next") == b"next"


def test_a_missing_file_or_key_is_named(config):
    with pytest.raises(wsmp.ConfigError, match=r"absent\.toml"):
        wsmp.Client(config.with_name("absent.toml"), "127.0.0.1")
    with pytest.raises(wsmp.ConfigError, match="billing"):
        wsmp.Client(config, "127.0.0.1", key="billing")


def test_a_server_without_the_pinned_identity_is_not_called(config, peer):
    # The public key of RFC 8032's first test vector.
    pinned = ["d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"]
    client = wsmp.Client(config, peer.address, timeout=PATIENT, server_identities=pinned)
    with client, pytest.raises(wsmp.RefusedError, match="identity"):
        client.call(0)
    with pytest.raises(wsmp.ConfigError, match="identity"):
        wsmp.Client(config, peer.address, server_identities=[])


def test_a_silent_server_has_run_nothing(config):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        client = wsmp.Client(config, f"127.0.0.1:{silent.getsockname()[1]}", timeout=0.3)
        with client, pytest.raises(wsmp.UnreachableError) as raised:
            client.call(0)
    assert not raised.value.may_have_run


@pytest.mark.parametrize("retries", [0, 3])
def test_only_a_call_with_retries_runs_again_after_a_restart(config, client, peer, retries):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        held = pool.submit(client.call, "hold", retries=retries)
        wait_for(lambda: peer.counts()["started"] == 1)
        peer.process.kill()
        peer.process.wait()
        second = Peer(config, peer.address)
        try:
            wait_for(lambda: held.done() or second.counts()["started"])
            assert second.counts()["started"] == min(retries, 1)
            client.close()
            assert held.exception(PATIENT).may_have_run
        finally:
            second.kill()


def test_a_stream_carries_an_iterator_s_messages(client):
    messages = [os.urandom(size) for size in (0, 5, 200_000)] * 20
    assert list(client.stream("mirror", b"first", messages=iter(messages))) == [b"first", *messages]


def test_a_duplex_stream_has_metadata_and_a_closing(client):
    with client.stream("mirror", b"first", duplex=True) as stream:
        assert next(stream) == b"first"
        stream.send(wsmp.Message(b"second", {"n": "2"}))
        assert (next(stream), stream.metadata) == (b"second", [("n", b"2")])
        stream.finish(wsmp.Message(b"bye", {"n": "3"}))
        assert list(stream) == []
        assert stream.closing == (b"bye", [("n", b"3")])


def test_a_stream_raises_either_end_s_failure(client, peer):
    with pytest.raises(wsmp.FailedError, match="as asked"):
        list(client.stream("mirror", messages=[b"fail"]))
    with pytest.raises(ZeroDivisionError):
        list(client.stream("mirror", messages=(bytes(1 // n) for n in (1, 0))))
    wait_for(lambda: (counts := peer.counts())["started"] == counts["ended"])


def test_an_unread_stream_holds_its_service_back_and_dropping_it_cancels(client, peer):
    stream = client.stream("flood")
    for number in range(2000):
        assert next(stream) == number.to_bytes(4, "big") * 1024
    for _ in range(500):
        assert peer.counts()["sent"] < 4000
    del stream
    wait_for(lambda: peer.counts()["ended"] == 1)
