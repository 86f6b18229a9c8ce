"""A WSMP client that makes one call at a time, written from docs/internals/protocol.md alone.

    with Client(Link(("127.0.0.1", 9767)), psk) as client:
        assert client.request(0, b"hello") == b"hello"

It follows "A minimal client", and also repairs single frames in both directions: on a lossy link
an envelope of 48 frames hardly ever arrives whole.
"""

import hmac
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Self

import envelopes as env
from envelopes import Message, Opener, Sealer, advisory, batch
from handshake import Established, Handshake, Key, MalformedError, Reader, pack_records

RETRY_FIRST = 0.02
RETRY_MAX = 0.1
SESSION_AGE = 3600
RENEWAL_SEQUENCE = 1 << 31


class CallError(Exception):
    """The server answers a call with an error."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(f"error {code}: {text}" if text else f"error {code}")
        self.code = code


class SessionLostError(Exception):
    """The server has closed the session, or says that it does not hold it."""


class Link:
    """A UDP socket to one server. ICMP errors count as loss, since the server may come back."""

    def __init__(self, address: tuple[str, int]) -> None:
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.connect(address)

    def send(self, datagram: bytes) -> None:
        with suppress(ConnectionRefusedError):
            self._socket.send(datagram)

    def receive(self, until: float) -> Iterator[bytes]:
        """Yields what arrives before the monotonic clock reads `until`."""
        while (left := until - time.monotonic()) > 0:
            self._socket.settimeout(left)
            try:
                datagram = self._socket.recv(65_536)
            except (TimeoutError, ConnectionRefusedError):
                continue
            yield datagram

    def close(self) -> None:
        self._socket.close()


def attempts(deadline: float) -> Iterator[float]:
    """Yields the time at which each attempt ends, backing off."""
    wait = RETRY_FIRST
    while (now := time.monotonic()) < deadline:
        yield min(now + wait, deadline)
        wait = min(2 * wait, RETRY_MAX)


def connect(link: Link, handshake: Handshake, deadline: float) -> "Session":
    for until in attempts(deadline):
        link.send(handshake.flight_1())
        for datagram in link.receive(until):
            try:
                established = handshake.receive(datagram)
            except MalformedError:
                continue
            if established is None:
                break
            link.send(established.flight_3)
            return Session(link, handshake.key, established)
    raise TimeoutError("no answer to the hello")


class Session:
    def __init__(self, link: Link, key: Key, established: Established) -> None:
        self.sealer = Sealer(established.client_secret, established.server_id)
        self.opener = Opener(established.server_secret, established.client_id)
        self.next_id = 0
        self._link = link
        self._unknown = pack_records([key.unknown_session(established.server_id)])
        self._started = time.monotonic()
        self._draining = False
        # The frames of the open call's newest envelope, by its sequence.
        self._kept: dict[int, list[bytes]] = {}

    @property
    def worn_out(self) -> bool:
        return (
            self._draining
            or time.monotonic() - self._started >= SESSION_AGE
            or max(self.sealer.sequence, self.opener.highest) >= RENEWAL_SEQUENCE
        )

    def send(self, message: Message) -> list[bytes]:
        frames = self.sealer.seal(message)
        for frame in frames:
            self._link.send(frame)
        return frames

    def exchange(self, message: Message, deadline: float) -> Message:
        """Sends a call or a probe until it is answered."""
        try:
            for until in attempts(deadline):
                sequence = self.sealer.sequence
                frames = self.send(message)
                self._kept = {} if message.id & env.PROBE_BIT else {sequence: frames}
                for datagram in self._link.receive(until):
                    with suppress(MalformedError):
                        if answer := self._receive(datagram, message.id):
                            return answer
        finally:
            self._kept = {}
        raise TimeoutError("no answer to the call")

    def _receive(self, datagram: bytes, awaited: int) -> Message | None:
        if hmac.compare_digest(datagram, self._unknown):
            raise SessionLostError("unknown session")
        answer, pongs, ack_due = None, [], False
        # A datagram of records fails here as a frame with an impossible size.
        for message in self.opener.receive(datagram):
            if message.type in (env.RESPONSE, env.ERROR) or message.is_advisory(env.PONG):
                # The reply to an earlier call needs an ack too, or the server holds on to it.
                ack_due |= not message.id & env.PROBE_BIT
                if message.id == awaited:
                    answer, self._kept = message, {}
            elif message.is_advisory(env.PING) and message.id & env.PROBE_BIT:
                pongs.append(advisory(env.PONG, message.id))
            elif message.is_advisory(env.ACK):
                self._on_ack(message)
            elif message.is_advisory(env.MISSING):
                self._on_missing(message)
            elif message.is_advisory(env.CLOSE) and answer is None:
                raise SessionLostError("closed by the server")
        if ack_due or pongs:
            floor = min(self._kept, default=self.sealer.sequence)
            self.send(batch(0, self.opener.report(floor) + pongs))
        return answer

    def _on_ack(self, ack: Message) -> None:
        reader = Reader(ack.body[1:])
        self.opener.skip_to(reader.uint(4))
        # The timer runs until the reply is here, so what the server acknowledges is of no use.
        reader.take(10)
        self._draining |= bool(reader.uint(1) & 1)

    def _on_missing(self, missing: Message) -> None:
        for sequence, absent in env.parse_gaps(missing).items():
            for index, frame in enumerate(self._kept.get(sequence, [])):
                if index in absent:
                    self._link.send(frame)


class Client:
    """Owns `link`, and makes sessions as calls need them. `timeout` is in seconds, per call."""

    def __init__(
        self, link: Link, psk: bytes, identity: bytes | None = None, timeout: float = 5.0
    ) -> None:
        self.session: Session | None = None
        self._link = link
        self._key = Key(psk)
        self._identity = identity
        self._timeout = timeout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def request(self, service: int, content: bytes, priority: int = 0) -> bytes:
        return self._deliver(env.REQUEST, service, content, priority)

    def one_way(self, service: int, content: bytes, priority: int = 0) -> None:
        """Returns once the service has taken the message."""
        self._deliver(env.ONE_WAY, service, content, priority)

    def ping(self) -> None:
        self._call(lambda call_id: advisory(env.PING, call_id))

    def probe(self) -> None:
        self._call(lambda _: advisory(env.PING, env.PROBE_BIT | secrets.randbits(63)))

    def close(self) -> None:
        self._end_session()
        self._link.close()

    def _end_session(self) -> None:
        if self.session is not None:
            self.session.send(advisory(env.CLOSE))
            self.session = None

    def _deliver(self, kind: int, service: int, content: bytes, priority: int) -> bytes:
        if not 0 <= service <= 127:
            raise ValueError("a service is 0 to 127")
        if len(content) > env.MAX_CONTENT:
            raise ValueError(f"content is at most {env.MAX_CONTENT} bytes")
        body = bytes([service, priority]) + content
        answer = self._call(lambda call_id: Message(kind, call_id, body))
        if answer.type == env.ERROR:
            raise CallError(Reader(answer.body).uint(1), answer.body[1:].decode(errors="replace"))
        return answer.body

    def _call(self, with_id: Callable[[int], Message]) -> Message:
        deadline = time.monotonic() + self._timeout
        if self.session is not None and self.session.worn_out:
            self._end_session()
        while True:
            if self.session is None:
                self.session = connect(self._link, Handshake(self._key, self._identity), deadline)
            message = with_id(self.session.next_id)
            self.session.next_id += 1
            try:
                return self.session.exchange(message, deadline)
            except SessionLostError:
                self.session = None
