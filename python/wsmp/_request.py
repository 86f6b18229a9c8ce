"""A request, as its handler sees it."""

from collections.abc import AsyncIterator, Iterator

from . import _native
from ._streams import AsyncMessages, Messages
from ._values import Message, Pairs, Sendable


class Request:
    """A request or a one-way message.

    If its service has `streams=True`, `for` or `async for` over it gives the caller's further messages.
    """

    __slots__ = ("_job", "_messages", "_sender", "cancelled", "closing", "content")

    def __init__(self, content: bytes, job: _native.Job) -> None:
        self.content = content
        self.cancelled = False
        """Whether nobody waits for the answer any more. An async handler is cancelled instead."""
        self.closing: Sendable = None
        """What an async generator ends its stream with, since it cannot return a value."""
        self._job = job
        self._sender: _native.Sender | None = None
        self._messages: Messages | AsyncMessages | None = None

    @property
    def metadata(self) -> Pairs:
        """The caller's names and bytes, in their order. A name may repeat."""
        return self._job.metadata() or []

    @property
    def time_left(self) -> float | None:
        """The seconds until the caller's deadline, if it has one."""
        return self._job.time_left()

    @property
    def key_name(self) -> str:
        """This node's name for the key that the caller holds."""
        return self._job.caller()[0]

    @property
    def identity(self) -> str | None:
        """The SPIFFE id that the caller's certificate has proved, if it has one."""
        return self._job.identity()

    @property
    def peer(self) -> str:
        """The caller's address and port."""
        return self._job.caller()[1]

    @property
    def priority(self) -> int:
        return self._job.caller()[2]

    @property
    def one_way(self) -> bool:
        """Whether the caller wants only a receipt."""
        return self._job.caller()[3]

    @property
    def last_metadata(self) -> Pairs:
        """That of the message that the iteration gave last."""
        return self._messages.metadata if self._messages else []

    @property
    def caller_closing(self) -> Message | None:
        """What the caller has finished with, once the iteration has ended."""
        return self._messages.closing if self._messages else None

    def __iter__(self) -> Iterator[bytes]:
        if not isinstance(self._messages, Messages):
            raise TypeError("`for` over a request needs a plain handler, and streams=True")
        return self._messages

    def __aiter__(self) -> AsyncIterator[bytes]:
        if not isinstance(self._messages, AsyncMessages):
            raise TypeError("`async for` over a request needs an async handler, and streams=True")
        return self._messages
