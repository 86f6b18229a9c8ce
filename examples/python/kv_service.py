"""A key-value service behind a node's [[service]] socket: kv_service.py SOCKET

A request is `get KEY` or `put KEY VALUE`.
"""

import socketserver
import sys
from pathlib import Path

import libranet
from libranet import Message

store: dict[bytes, bytes] = {}


def execute(request: bytes) -> Message:
    match request.split(b" ", 2):
        case [b"get", key] if key in store:
            return Message(libranet.RPC_RESPONSE, store[key])
        case [b"get", _]:
            return Message(libranet.RPC_ERROR, b"no such key", code=libranet.FAILED)
        case [b"put", key, value]:
            store[key] = value
            return Message(libranet.RPC_RESPONSE, b"")
        case _:
            usage = b"expected `get KEY` or `put KEY VALUE`"
            return Message(libranet.RPC_ERROR, usage, code=libranet.BAD_REQUEST)


class Node(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        while request := libranet.read(self.rfile):
            answer = execute(request.content)
            if request.tag == libranet.RPC_REQUEST:
                answer.request_id, answer.priority = request.request_id, request.priority
                libranet.write(self.wfile, answer)


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit("usage: kv_service.py SOCKET")
    path = Path(sys.argv[1])
    if path.is_socket():
        path.unlink()
    with socketserver.UnixStreamServer(str(path), Node) as server:
        print(f"listening on {path}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
