"""An exception for each way in which a call can fail."""

import builtins
from typing import Literal, get_args

Fault = Literal["failed", "bad_request", "forbidden", "overloaded", "unavailable", "not_ready"]


class Error(Exception):
    """The base of all of them."""

    may_have_run: bool = False
    """If this is false, the request has not run and never will, so it is safe to send again."""
    server: str | None = None
    """The server that answered with this error, or that the call was waiting for."""
    peer_message: str | None = None
    """The server's own words, if it answered with this error."""


class ServiceError(Exception):
    """Raise this in a handler to fail its request with `message`, and with no traceback logged.

    All faults but "failed" and "unavailable" promise the caller that the request has not run.
    """

    def __init__(self, message: str, fault: Fault = "failed") -> None:
        if fault not in get_args(Fault):
            raise ValueError(f"{fault!r} is not one of {', '.join(get_args(Fault))}")
        super().__init__(message)
        self.fault = fault


class ConfigError(Error):
    """A setting, an argument or a key file is not valid."""


class HostError(Error):
    """The operating system refused something, such as a port."""


class TooLargeError(Error):
    """The content is longer than 8 MiB."""


class QueueFullError(Error):
    """The client has too many calls open."""


class UnreachableError(Error):
    """No server answered the handshake: none listens, or it lacks our key."""


class RefusedError(Error):
    """The handshake was refused."""


class TimeoutError(Error, builtins.TimeoutError):
    """The call's time ran out."""


class RetriesExhaustedError(Error):
    """Its session was lost, and it had no retry left."""


class ClosedError(Error):
    """The client, server or stream has been closed."""


class UnknownServiceError(Error):
    """The server has no such service."""


class ForbiddenError(Error):
    """The service does not allow our key."""


class OverloadedError(Error):
    """The server or the service has too much to do."""


class RateLimitedError(Error):
    """We are over the server's rate limit."""


class BadRequestError(Error):
    """The service cannot take the request in this form."""


class FailedError(Error):
    """The service ran and failed."""


class UnavailableError(Error):
    """The application behind the service is down or stuck."""


class ReplyDroppedError(Error):
    """The service ran, but its reply could not be delivered."""


class UnsupportedError(Error):
    """The peer is too old for this, or has not opened a stream."""


class StreamInterruptedError(Error):
    """A stream had begun, and its session was lost."""


class StreamCancelledError(Error):
    """In a handler: the stream's caller has cancelled it or gone."""


_CLASSES: dict[str, type[Error]] = {
    "Config": ConfigError,
    "System": HostError,
    "TooLarge": TooLargeError,
    "QueueFull": QueueFullError,
    "Unreachable": UnreachableError,
    "Refused": RefusedError,
    "Timeout": TimeoutError,
    "RetriesExhausted": RetriesExhaustedError,
    "Closed": ClosedError,
    "UnknownService": UnknownServiceError,
    "Forbidden": ForbiddenError,
    "Overloaded": OverloadedError,
    "RateLimited": RateLimitedError,
    "BadRequest": BadRequestError,
    "Failed": FailedError,
    "Unavailable": UnavailableError,
    "ReplyDropped": ReplyDroppedError,
    "Unsupported": UnsupportedError,
    "Interrupted": StreamInterruptedError,
    "Cancelled": StreamCancelledError,
}


def of_kind(kind: str, message: str, details: tuple[bool, str | None, str | None]) -> Error:
    """The engine makes its exceptions through this."""
    error = _CLASSES.get(kind, Error)(message)
    error.may_have_run, error.server, error.peer_message = details
    return error
