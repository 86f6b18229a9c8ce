"""Encrypted request/response over UDP, for services inside a data centre.

    reply = wsmp.Client("node/wsmp.toml", ["10.0.0.2"]).call("orders", b"hi", timeout=0.5)

`AsyncClient` does the same under asyncio, and `Server` answers.
"""

from ._client import AsyncClient, Client
from ._errors import (
    BadRequestError,
    ClosedError,
    ConfigError,
    Error,
    FailedError,
    ForbiddenError,
    HostError,
    OverloadedError,
    QueueFullError,
    RateLimitedError,
    RefusedError,
    ReplyDroppedError,
    RetriesExhaustedError,
    ServiceError,
    StreamCancelledError,
    StreamInterruptedError,
    TimeoutError,
    TooLargeError,
    UnavailableError,
    UnknownServiceError,
    UnreachableError,
    UnsupportedError,
)
from ._request import Request
from ._server import Server
from ._streams import AsyncStream, Stream
from ._values import Message

__all__ = [
    "AsyncClient",
    "AsyncStream",
    "BadRequestError",
    "Client",
    "ClosedError",
    "ConfigError",
    "Error",
    "FailedError",
    "ForbiddenError",
    "HostError",
    "Message",
    "OverloadedError",
    "QueueFullError",
    "RateLimitedError",
    "RefusedError",
    "ReplyDroppedError",
    "Request",
    "RetriesExhaustedError",
    "Server",
    "ServiceError",
    "Stream",
    "StreamCancelledError",
    "StreamInterruptedError",
    "TimeoutError",
    "TooLargeError",
    "UnavailableError",
    "UnknownServiceError",
    "UnreachableError",
    "UnsupportedError",
]
