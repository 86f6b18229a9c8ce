"""The key schedule, records and the client's half of the handshake. No I/O."""

import hashlib
import hmac
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

VERSION = 0x81
RECIPIENT, HANDSHAKE, NOTICE, UNKNOWN_SESSION, PADDING = range(1, 6)
CLIENT_HELLO, SERVER_HELLO, KEY_EXCHANGE, FINISHED = range(1, 5)
COOKIE, SKEW, FULL, DRAINING = range(1, 5)
SUITE = b"\x00\x01"
ZEROS = bytes(32)
RECORD_HEADER = 9
MIN_HELLO = 256

Record = tuple[int, bytes]


class MalformedError(Exception):
    """A datagram does not parse or authenticate, and is dropped."""


class IdentityError(Exception):
    """The server holds the key, but not the pinned identity."""


class RefusedError(Exception):
    """The server declines the hello with a notice."""

    def __init__(self, notice: bytes) -> None:
        super().__init__(f"the server refuses the handshake with notice {notice.hex()}")
        self.kind = notice[0]
        self.server_time = int.from_bytes(notice[1:]) if self.kind == SKEW else None


class Reader:
    """Takes fields from the front of a byte string."""

    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, size: int) -> bytes:
        if size > len(self.rest):
            raise MalformedError("truncated")
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def uint(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def prefixed(self, size: int) -> bytes:
        return self.take(self.uint(size))


def prefixed(size: int, data: bytes) -> bytes:
    return len(data).to_bytes(size) + data


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def mac(key: bytes, data: bytes) -> bytes:
    """HMAC-SHA256, which is also HKDF-Extract with `key` as the salt."""
    return hmac.digest(key, data, "sha256")


def expand(secret: bytes, label: bytes, context: bytes, size: int) -> bytes:
    info = size.to_bytes(2) + prefixed(1, b"wsmp1 " + label) + prefixed(1, context)
    return HKDFExpand(SHA256(), size, info).derive(secret)


def derive(secret: bytes, label: bytes, transcript: bytes = b"") -> bytes:
    return expand(secret, label, digest(transcript), 32)


def verify_data(secret: bytes, transcript: bytes) -> bytes:
    return mac(expand(secret, b"finished", b"", 32), digest(transcript))


class Key:
    """What follows from a pre-shared key alone."""

    def __init__(self, psk: bytes) -> None:
        if len(psk) != 32:
            raise ValueError("a pre-shared key has 32 bytes")
        self.early = mac(ZEROS, psk)
        self.id = expand(self.early, b"key id", b"", 8)
        self.notice_key = derive(self.early, b"notice")

    def session_id(self, worker: int, random: bytes) -> bytes:
        head = bytes([worker]) + random
        return head + mac(derive(self.early, b"session tag"), head)[:3]

    def unknown_session(self, server_id: bytes) -> Record:
        return UNKNOWN_SESSION, server_id + mac(self.notice_key, server_id)[:8]


def pack_records(records: Iterable[Record]) -> bytes:
    return b"".join(
        bytes([VERSION, kind, 0]) + index.to_bytes(4) + prefixed(2, body)
        for index, (kind, body) in enumerate(records)
    )


def parse_records(datagram: bytes) -> list[Record]:
    reader, records = Reader(datagram), []
    while reader.rest:
        version, kind, epoch = reader.take(3)
        if version != VERSION or epoch != 0:
            raise MalformedError("not a version 1 record")
        reader.take(4)
        records.append((kind, reader.prefixed(2)))
    return records


def hs_message(hs_type: int, body: bytes) -> bytes:
    """A handshake message as a transcript holds it."""
    return bytes([hs_type]) + prefixed(3, body)


def fragments(number: int, message: bytes, size: int = 1200) -> list[Record]:
    head, body = message[:4] + number.to_bytes(2), message[4:]
    return [
        (HANDSHAKE, head + offset.to_bytes(3) + prefixed(3, body[offset : offset + size]))
        for offset in range(0, len(body), size)
    ]


def reassemble(records: list[Record], number: int, hs_type: int) -> bytes:
    """The body of handshake message `number`."""
    lengths: set[int] = set()
    found: dict[int, int] = {}
    for reader in (Reader(body) for kind, body in records if kind == HANDSHAKE):
        its_type, length, its_number = reader.uint(1), reader.uint(3), reader.uint(2)
        if (its_type, its_number) == (hs_type, number):
            lengths.add(length)
            offset = reader.uint(3)
            found.update(enumerate(reader.prefixed(3), offset))
    if lengths != {len(found)} or any(offset >= len(found) for offset in found):
        raise MalformedError("incomplete handshake message")
    return bytes(found[offset] for offset in range(len(found)))


@dataclass(frozen=True)
class Established:
    """The outcome of a handshake."""

    client_id: bytes
    server_id: bytes
    client_secret: bytes
    server_secret: bytes
    inner_salt: bytes
    flight_3: bytes


@dataclass
class Handshake:
    """One attempt. The inputs are fields so that the test vectors can fix them."""

    key: Key
    identity: bytes | None = None
    timestamp: int = field(default_factory=lambda: int(time.time()))
    random: bytes = field(default_factory=lambda: os.urandom(32))
    secret: X25519PrivateKey = field(default_factory=X25519PrivateKey.generate)
    id_random: bytes = field(default_factory=lambda: os.urandom(4))
    fragment_size: int = 1200
    cookie: bytes | None = None

    @property
    def client_id(self) -> bytes:
        return self.key.session_id(0, self.id_random)

    def flight_1(self) -> bytes:
        m0, m1 = self._hello()
        records = fragments(0, m0, self.fragment_size) + fragments(1, m1, self.fragment_size)
        short = MIN_HELLO - len(pack_records(records))
        if short > 0:
            records.append((PADDING, bytes(max(0, short - RECORD_HEADER))))
        return pack_records(records)

    def receive(self, datagram: bytes) -> Established | None:
        """Takes an answer. None means that `flight_1` now has a cookie and is due again."""
        records = parse_records(datagram)
        if records[:1] != [(RECIPIENT, self.client_id)]:
            raise MalformedError("for another session")
        for kind, body in records:
            if kind == NOTICE:
                self._notice(body[:-16], body[-16:])
                return None
        return self._finish(records)

    def _hello(self) -> tuple[bytes, bytes]:
        extensions = [(1, self.key.id), (2, self.timestamp.to_bytes(8))]
        if self.cookie is not None:
            extensions.append((3, self.cookie))
        if self.identity is not None:
            extensions.append((4, b""))
        # The length fields count the binder, so a placeholder stands in while they are set.
        extensions.append((255, ZEROS))
        packed = b"".join(bytes([kind]) + prefixed(1, value) for kind, value in extensions)
        body = self.random + prefixed(1, self.client_id) + prefixed(1, SUITE) + prefixed(2, packed)
        unbound = hs_message(CLIENT_HELLO, body)[:-32]
        m1 = hs_message(KEY_EXCHANGE, self.secret.public_key().public_bytes_raw())
        return unbound + verify_data(derive(self.key.early, b"ext binder"), unbound + m1), m1

    def _notice(self, notice: bytes, tag: bytes) -> None:
        binder = self._hello()[0][-32:]
        if not hmac.compare_digest(tag, mac(self.key.notice_key, binder + notice)[:16]):
            raise MalformedError("not a notice for this hello")
        reader = Reader(notice)
        if reader.uint(1) != COOKIE:
            raise RefusedError(notice)
        self.cookie = reader.take(16)

    def _finish(self, records: list[Record]) -> Established:
        hello = reassemble(records, 2, SERVER_HELLO)
        exchange = reassemble(records, 3, KEY_EXCHANGE)
        finished = reassemble(records, 4, FINISHED)
        reader = Reader(hello)
        reader.take(32)
        server_id = reader.prefixed(1)
        if len(server_id) != 8 or reader.take(2) != SUITE:
            raise MalformedError("bad ServerHello")
        public, signature = exchange[:32], exchange[32:]
        try:
            shared = self.secret.exchange(X25519PublicKey.from_public_bytes(public))
        except ValueError as error:  # The library refuses an all-zero result, too.
            raise MalformedError("bad X25519 key") from error

        t2 = b"".join(self._hello()) + hs_message(SERVER_HELLO, hello)
        t3 = t2 + hs_message(KEY_EXCHANGE, exchange)
        t4 = t3 + hs_message(FINISHED, finished)
        secret = mac(derive(self.key.early, b"derived"), shared)
        if not hmac.compare_digest(finished, verify_data(derive(secret, b"s hs traffic", t3), t3)):
            raise MalformedError("wrong Finished")
        # The signature comes second, so that only a holder of the key can end the attempt.
        if self.identity is not None:
            signed = b"wsmp1 server signature\0" + digest(t2) + public
            try:
                Ed25519PublicKey.from_public_bytes(self.identity).verify(signature, signed)
            except InvalidSignature as error:
                raise IdentityError("the server's signature is missing or wrong") from error

        m5 = hs_message(FINISHED, verify_data(derive(secret, b"c hs traffic", t3), t4))
        master = mac(derive(secret, b"derived"), ZEROS)
        return Established(
            client_id=self.client_id,
            server_id=server_id,
            client_secret=derive(master, b"c ap traffic", t4),
            server_secret=derive(master, b"s ap traffic", t4),
            inner_salt=derive(master, b"inner salt", t4),
            flight_3=pack_records([(RECIPIENT, server_id), *fragments(5, m5)]),
        )
