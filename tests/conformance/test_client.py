"""Checks the client against the specification's vectors, and against the server in WSMP_BIN."""

import json
import os
import random
import re
import shutil
import struct
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

import envelopes as env
import handshake as hs
import tomllib
from client import CallError, Client, Link, connect
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

SPECIFICATION = Path(__file__).resolve().parents[2] / "docs/internals/protocol.md"
# Only a failing test waits this long.
PATIENCE = 20
ECHO = 0


def deadline():
    return time.monotonic() + PATIENCE


def content(size):
    return random.Random(size).randbytes(size)


def read_vectors():
    section = SPECIFICATION.read_text(encoding="utf-8").split("\n## Test vectors\n")[1]
    block = re.sub(r"\n +", "", section.split("```text\n")[1].split("```")[0])
    pairs = (line.split("=") for line in block.splitlines())
    return {name.strip(): bytes.fromhex(value) for name, value in pairs}


class Vectors(unittest.TestCase):
    HELLO = env.Message(env.REQUEST, 0, b"\x00\x07hello")

    def setUp(self):
        self.vectors = read_vectors()
        self.key = hs.Key(b"\x01" * 32)
        self.signer = Ed25519PrivateKey.from_private_bytes(b"\x06" * 32)
        self.server_id = self.key.session_id(1, b"\x5e" * 4)
        self.handshake = hs.Handshake(
            self.key,
            identity=self.signer.public_key().public_bytes_raw(),
            timestamp=1_800_000_000,
            random=b"\x02" * 32,
            secret=X25519PrivateKey.from_private_bytes(b"\x03" * 32),
            id_random=b"\xc1" * 4,
        )

    def flight_2(self, fragment_size=1200):
        """The server's half, which the client has no use for."""
        hello = hs.parse_records(self.handshake.flight_1())
        client_key = hs.hs_message(hs.KEY_EXCHANGE, hs.reassemble(hello, 1, hs.KEY_EXCHANGE))
        t1 = hs.hs_message(hs.CLIENT_HELLO, hs.reassemble(hello, 0, hs.CLIENT_HELLO)) + client_key
        body = b"\x04" * 32 + hs.prefixed(1, self.server_id) + hs.SUITE + bytes(2)
        m2 = hs.hs_message(hs.SERVER_HELLO, body)
        own = X25519PrivateKey.from_private_bytes(b"\x05" * 32)
        public = own.public_key().public_bytes_raw()
        signature = self.signer.sign(b"wsmp1 server signature\0" + hs.digest(t1 + m2) + public)
        m3 = hs.hs_message(hs.KEY_EXCHANGE, public + signature)
        shared = own.exchange(self.handshake.secret.public_key())
        secret = hs.mac(hs.derive(self.key.early, b"derived"), shared)
        t3 = t1 + m2 + m3
        m4 = hs.hs_message(hs.FINISHED, hs.verify_data(hs.derive(secret, b"s hs traffic", t3), t3))
        records = [(hs.RECIPIENT, self.handshake.client_id)]
        for number, message in enumerate([m2, m3, m4], 2):
            records += hs.fragments(number, message, fragment_size)
        return hs.pack_records(records)

    def frame(self, sequence):
        sealer = env.Sealer(self.vectors["client_secret"], self.server_id)
        sealer.sequence = sequence
        (frame,) = sealer.seal(self.HELLO)
        return frame

    def batch(self):
        ack = struct.pack(">IIIHB", 2, 3, 65_536, 10, 0) + env.bitmap([4 - 3], 2)
        missing = struct.pack(">IIIB", 5, 5, 3, 10) + env.bitmap([1, 9], 10)
        reports = [env.advisory(env.ACK, fields=ack), env.advisory(env.MISSING, fields=missing)]
        return env.batch(0, [env.Message(env.RESPONSE, 7, b"hi"), *reports]).pack()

    def inner_handshake(self, salt):
        client, server = (X25519PrivateKey.from_private_bytes(bytes([n]) * 32) for n in (7, 8))
        secret = hs.mac(salt, client.exchange(server.public_key()))

        def entry(step, flight):
            return hs.prefixed(2, env.advisory(10, fields=bytes([step]) + flight).pack())

        return {
            "inner_salt": salt,
            "inner_offer": entry(1, client.public_key().public_bytes_raw()),
            "inner_answer": entry(2, server.public_key().public_bytes_raw()),
            "inner_client_secret": hs.expand(secret, b"c ap traffic", b"", 32),
            "inner_server_secret": hs.expand(secret, b"s ap traffic", b"", 32),
            "inner_next_salt": hs.expand(secret, b"inner salt", b"", 32),
            "inner_refusal": entry(5, b"\x06"),
        }

    def notice(self, body):
        hello = hs.reassemble(hs.parse_records(self.handshake.flight_1()), 0, hs.CLIENT_HELLO)
        body += hs.mac(self.key.notice_key, hello[-32:] + body)[:16]
        return hs.pack_records([(hs.RECIPIENT, self.handshake.client_id), (hs.NOTICE, body)])

    def test_every_vector_is_reproduced(self):
        established = self.handshake.receive(self.flight_2())
        computed = {
            "key_id": self.key.id,
            "identity": self.handshake.identity,
            "flight_1": self.handshake.flight_1(),
            "flight_2": self.flight_2(),
            "flight_3": established.flight_3,
            "client_secret": established.client_secret,
            "server_secret": established.server_secret,
            "frame_0": self.frame(0),
            "frame_4194304": self.frame(4_194_304),
            "batch": self.batch(),
            **self.inner_handshake(established.inner_salt),
            "certificate_notice": self.notice(b"\x06"),
            "skew_notice": self.notice(bytes([hs.SKEW]) + (1_800_000_100).to_bytes(8)),
            "unknown_session": hs.pack_records([self.key.unknown_session(self.server_id)]),
        }
        # test_segments.py has the segments, and this client offers no optional feature or cipher.
        others = ("segment_", "features_", "timed_", "stream_", "aegis_", "part_")
        self.assertEqual(computed.keys(), {n for n in self.vectors if not n.startswith(others)})
        for name, value in computed.items():
            with self.subTest(name):
                self.assertEqual(value.hex(), self.vectors[name].hex())

    def test_skew_notice_ends_the_attempt(self):
        with self.assertRaises(hs.RefusedError) as caught:
            self.handshake.receive(self.vectors["skew_notice"])
        self.assertEqual(caught.exception.server_time, 1_800_000_100)

    def test_fragmented_flight_2(self):
        established = self.handshake.receive(self.flight_2(fragment_size=10))
        self.assertEqual(established.flight_3, self.vectors["flight_3"])

    def test_damaged_answers_are_dropped(self):
        for name in ("flight_2", "skew_notice"):
            whole = self.vectors[name]
            flipped = whole[:-1] + bytes([whole[-1] ^ 1])
            for damaged in [flipped, *(whole[:size] for size in range(len(whole)))]:
                self.assertRaises(hs.MalformedError, self.handshake.receive, damaged)

    def test_frames_open_once_and_across_an_epoch(self):
        opener = env.Opener(self.vectors["client_secret"], self.server_id)
        first, later = self.vectors["frame_0"], self.vectors["frame_4194304"]
        self.assertEqual(opener.receive(first + bytes(7)), [self.HELLO], "padding is ignored")
        self.assertEqual(opener.receive(first), [], "a replay")
        self.assertEqual(opener.receive(later), [], "too far ahead")
        self.assertEqual(opener.receive(self.frame(1)), [self.HELLO])
        self.assertEqual(opener.receive(later), [self.HELLO])
        self.assertEqual(opener.receive(self.frame(2)), [], "below the window")


class Server:
    """A server on loopback, with a folder and a key of its own."""

    def __init__(self, test, before="", after=""):
        self.binary = shutil.which(os.environ.get("WSMP_BIN", ""))
        if self.binary is None:
            test.fail("set WSMP_BIN to the path of the wsmp binary")
        folder = Path(test.enterContext(tempfile.TemporaryDirectory())) / "node"
        subprocess.run([self.binary, "init", folder], check=True, capture_output=True)
        self.config, self.log = folder / "wsmp.toml", folder / "log"
        self.config.write_text(f"{before}\n{self.config.read_text()}\n{after}\n")
        keys = tomllib.loads((folder / "keys.toml").read_text())
        self.psk = bytes.fromhex(keys["key"][0]["secret"])
        self.address = ("127.0.0.1", 0)
        self.process = None
        test.addCleanup(self.kill)

    def run(self, *arguments):
        command = [self.binary, *arguments, "--config", self.config]
        return subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE).stdout

    def start(self):
        host, port = self.address
        command = [self.binary, "serve", "--config", self.config, "--io", "socket"]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*command, "--listen", f"{host}:{port}"], stdout=log, stderr=log
            )
        until = deadline()
        while self.process.poll() is None and time.monotonic() < until:
            try:
                self.address = (host, int(self.status()["listen"].rpartition(":")[2]))
            except subprocess.CalledProcessError:
                time.sleep(0.01)
            else:
                return self
        raise AssertionError(f"the server does not start:\n{self.log.read_text()}")

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def status(self):
        status = json.loads(self.run("status", "--json"))
        return status["counters"] | status["drops"] | status["usage"] | status


class TappedLink(Link):
    """Records what arrives, and loses the datagrams that the two predicates pick."""

    def __init__(self, address):
        super().__init__(address)
        self.received = []
        self.lost = 0
        self.lose_sent = self.lose_received = lambda _: False

    def send(self, datagram):
        if self.lose_sent(datagram):
            self.lost += 1
        else:
            super().send(datagram)

    def receive(self, until):
        for datagram in super().receive(until):
            if self.lose_received(datagram):
                self.lost += 1
            else:
                self.received.append(datagram)
                yield datagram


class ServerTest(unittest.TestCase):
    def start(self, server=None, **options):
        self.server = (server or Server(self)).start()
        self.link = TappedLink(self.server.address)
        self.client = self.enterContext(
            Client(self.link, self.server.psk, timeout=PATIENCE, **options)
        )

    def handshake(self, **fields):
        return hs.Handshake(hs.Key(self.server.psk), **fields)

    def assert_echo(self, size):
        self.assertEqual(self.client.request(ECHO, content(size)), content(size))

    def assert_reaches(self, counter, least):
        """Waits, since a counter may trail the datagram that it counts."""
        until = deadline()
        while (value := self.server.status()[counter]) < least and time.monotonic() < until:
            time.sleep(0.01)
        self.assertGreaterEqual(value, least, counter)
        return value

    def assert_count(self, counter, expected):
        self.assertEqual(self.assert_reaches(counter, expected), expected, counter)


class Calls(ServerTest):
    def setUp(self):
        self.start()

    def test_echo(self):
        # A reply's overhead depends on what shares its envelope, so each boundary gets a range.
        edges = [n * env.SLICE - overhead for n in (1, 2) for overhead in range(24, 72)]
        for size in [0, 1, 64, *edges, env.MAX_CONTENT]:
            with self.subTest(size=size):
                self.assert_echo(size)

    def test_one_way(self):
        self.client.one_way(ECHO, b"hello")
        self.assert_count("requests", 1)
        message = env.Message(env.ONE_WAY, 1, b"\x00\x00hello")
        receipt = self.client.session.exchange(message, deadline())
        self.assertEqual(receipt, env.Message(env.RESPONSE, 1, b""))

    def test_ping_and_probe(self):
        self.client.ping()
        self.client.probe()
        self.assert_echo(1)

    def test_unknown_service(self):
        with self.assertRaises(CallError) as caught:
            self.client.request(99, b"hello")
        self.assertEqual(caught.exception.code, 1)
        self.assert_echo(1)

    def test_repeated_request_executes_once(self):
        self.assert_echo(5)
        self.client.session.send(env.Message(env.REQUEST, 0, b"\x00\x00" + content(5)))
        self.assert_reaches("duplicate_request", 1)
        self.assert_echo(6)
        self.assert_count("requests", 2)

    def test_lost_reply_comes_again_after_a_probe(self):
        self.client.ping()
        self.link.lose_received = lambda datagram: len(datagram) > 1000 and not self.link.lost
        self.assert_echo(1000)
        self.assertEqual(self.link.lost, 1)
        self.assert_count("requests", 1)

    def test_epoch_change(self):
        self.assert_echo(1)
        # Skipping ahead stands in for four million envelopes.
        for epoch in (1, 2):
            self.client.session.sealer.sequence = epoch * env.EPOCH_LENGTH - 1000
            self.assert_echo(1)
            self.client.session.sealer.sequence = epoch * env.EPOCH_LENGTH - 1
            self.assert_echo(64)
            self.assert_echo(5000)
        self.assert_count("handshakes", 1)
        self.assert_count("auth_failed", 0)

    def test_recovery_after_a_restart(self):
        self.assert_echo(1)
        old = self.client.session
        self.server.kill()
        self.server.start()
        self.assert_echo(64)
        self.assertIsNot(self.client.session, old)
        self.assert_count("requests", 1)

    def test_close(self):
        self.client.ping()
        self.client.close()
        self.assert_count("sessions_closed", 1)

    def test_a_repeated_request_is_answered_with_a_probe_while_its_reply_is_out(self):
        self.assert_echo(1)
        session = self.client.session
        request = env.Message(env.REQUEST, session.next_id, b"\x00\x00hi")
        # Asking this often holds the server's own timer off.
        for _ in range(1000):
            session.send(request)
            for datagram in self.link.receive(time.monotonic() + 0.005):
                if any(m.is_advisory(env.PING) for m in session.opener.receive(datagram)):
                    return
        self.fail("the server never asked what had become of its reply")

    def test_exact_replies_under_loss(self):
        outward, inward = random.Random(1), random.Random(2)
        self.link.lose_sent = lambda _: outward.random() < 0.1
        self.link.lose_received = lambda _: inward.random() < 0.1
        sizes = [0, 64, 1400, 5000, 20_000, env.MAX_CONTENT] * 4
        for size in sizes:
            self.assert_echo(size)
        self.assertGreater(self.link.lost, 0)
        self.assert_count("requests", len(sizes))


class Handshakes(ServerTest):
    def test_fragmented_hello(self):
        self.start()
        records = hs.parse_records(self.handshake().flight_1())
        self.assertEqual([kind for kind, _ in records], [hs.HANDSHAKE, hs.HANDSHAKE, hs.PADDING])
        self.client.session = connect(self.link, self.handshake(fragment_size=7), deadline())
        self.assert_echo(64)

        backwards = self.handshake(fragment_size=7)
        flight = hs.pack_records(reversed(hs.parse_records(backwards.flight_1())))
        backwards.flight_1 = lambda: flight
        self.client.session = connect(self.link, backwards, deadline())
        self.assert_echo(64)
        self.assert_count("handshakes", 2)

    def test_an_envelope_stands_in_for_flight_3(self):
        self.start()
        self.link.lose_sent = lambda datagram: datagram[:2] == bytes([hs.VERSION, hs.RECIPIENT])
        self.assert_echo(5000)
        self.assertEqual(self.link.lost, 1)

    def test_cookie(self):
        self.start(Server(self, after="[limits]\nhalf_open = 4"))
        handshake = self.handshake()
        self.client.session = connect(self.link, handshake, deadline())
        self.assertIsNotNone(handshake.cookie)
        self.assert_echo(64)

    def test_skewed_timestamp(self):
        self.start()
        for skew in (-3600, 3600):
            with self.subTest(skew=skew):
                now = int(time.time())
                with self.assertRaises(hs.RefusedError) as caught:
                    connect(self.link, self.handshake(timestamp=now + skew), deadline())
                self.assertEqual(caught.exception.kind, hs.SKEW)
                self.assertAlmostEqual(caught.exception.server_time, now, delta=60)

    def test_wrong_key_gets_silence(self):
        self.start()
        stranger = hs.Handshake(hs.Key(bytes(32)))
        self.link.send(stranger.flight_1())
        # The counter shows that the silence is a decision and not a slow server.
        self.assert_count("unknown_key", 1)
        self.assertRaises(TimeoutError, connect, self.link, stranger, time.monotonic() + 0.2)
        self.assertEqual(self.link.received, [])

    def test_pinned_identity(self):
        server = Server(self, before='identity_file = "identity.key"')
        self.start(server, identity=bytes.fromhex(server.run("identity").decode()))
        self.assert_echo(64)
        other = Ed25519PrivateKey.generate().public_key().public_bytes_raw()
        with self.assertRaises(hs.IdentityError):
            connect(self.link, self.handshake(identity=other), deadline())

    def test_pinned_identity_of_a_server_with_none(self):
        self.start(identity=Ed25519PrivateKey.generate().public_key().public_bytes_raw())
        self.assertRaises(hs.IdentityError, self.client.ping)
