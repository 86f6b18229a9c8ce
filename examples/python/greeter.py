"""A server and its client, on the Python package. `wsmp init node` makes their configuration."""

import asyncio
from collections.abc import AsyncIterator

import wsmp

server = wsmp.Server("node/wsmp.toml", listen="127.0.0.1:0")


@server.service(1, name="greet")
async def greet(request: wsmp.Request) -> bytes:
    if not request.content:
        raise wsmp.ServiceError("a name is needed", "bad_request")
    return b"hello, " + request.content


@server.service(2, name="shout", streams=True)
async def shout(request: wsmp.Request) -> AsyncIterator[bytes]:
    async for word in request:
        yield word.upper()


async def main() -> None:
    async with wsmp.AsyncClient("node/wsmp.toml", [server.address]) as client:
        print(await client.call("greet", b"asyncio", timeout=5, metadata={"tenant": "blue"}))
        async for word in client.stream("shout", messages=[b"one", b"two"]):
            print(word)


with server, wsmp.Client("node/wsmp.toml", [server.address]) as client:
    print(client.call("greet", b"world"))
    try:
        client.call("greet", b"")
    except wsmp.BadRequestError as error:
        print(error.peer_message, error.may_have_run)
    asyncio.run(main())
