"""Content, metadata and messages."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from typing_extensions import Buffer as Content
else:
    Content = bytes | bytearray | memoryview

__all__ = ["Content", "Message", "Metadata", "Pairs", "Sendable", "split"]

Pairs: TypeAlias = list[tuple[str, bytes]]
Metadata: TypeAlias = Mapping[str, str | Content] | Iterable[tuple[str, str | Content]]


class Message(NamedTuple):
    """Content with its metadata: a reply, or a message of a stream."""

    content: bytes = b""
    metadata: Metadata = ()
    """In one that has been received, this is a list of names and bytes. A name may repeat."""


Sendable: TypeAlias = Content | Message | None


def split(message: Sendable) -> tuple[Content, Metadata | None]:
    if isinstance(message, Message):
        return message
    return b"" if message is None else message, None
