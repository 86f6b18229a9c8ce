"""The LibraNet messages that an application exchanges with a wsmp node. Standard library only."""

import struct
from dataclasses import dataclass
from io import BufferedIOBase

RPC_REQUEST, RPC_RESPONSE, DIRECT_SEND, RPC_ERROR = 3, 4, 5, 6
FAILED, BAD_REQUEST = 5, 8

# The fixed fields of each message, in order. The last field, its bytes, follows them.
LAYOUTS = {
    RPC_REQUEST: (struct.Struct("<BIB"), ("protocol_id", "request_id", "priority")),
    RPC_RESPONSE: (struct.Struct("<IB"), ("request_id", "priority")),
    DIRECT_SEND: (struct.Struct("<BB"), ("protocol_id", "priority")),
    RPC_ERROR: (struct.Struct("<IB"), ("request_id", "code")),
}


@dataclass
class Message:
    tag: int
    content: bytes
    protocol_id: int = 0
    request_id: int = 0
    priority: int = 0
    code: int = 0


def write(stream: BufferedIOBase, message: Message) -> None:
    layout, names = LAYOUTS[message.tag]
    body = bytearray([message.tag]) + layout.pack(*(getattr(message, name) for name in names))
    length = len(message.content)
    while length >= 0x80:
        body.append(length & 0x7F | 0x80)
        length >>= 7
    body += bytes([length]) + message.content
    stream.write(len(body).to_bytes(4, "big") + body)
    stream.flush()


def read(stream: BufferedIOBase) -> Message | None:
    """The next message, or None once the node has closed the connection."""
    prefix = stream.read(4)
    length = int.from_bytes(prefix, "big")
    body = stream.read(length)
    if len(prefix) < 4 or len(body) < length:
        return None
    if body[0] not in LAYOUTS:
        raise ValueError(f"the node refused a message: {body.hex()}")
    layout, names = LAYOUTS[body[0]]
    start = 1 + layout.size
    # The bytes run to the end of the frame, so their length only has to be skipped.
    while body[start] & 0x80:
        start += 1
    fields = dict(zip(names, layout.unpack_from(body, 1), strict=True))
    return Message(body[0], body[start + 1 :], **fields)
