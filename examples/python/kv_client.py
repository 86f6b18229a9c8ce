"""A client of the key-value service, through a node's [[outbound]] socket.

kv_client.py SOCKET get KEY
kv_client.py SOCKET put KEY VALUE
"""

import socket
import sys

import libranet

KV_SERVICE = 1


def main() -> None:
    if len(sys.argv) < 4:
        sys.exit("usage: kv_client.py SOCKET (get KEY | put KEY VALUE)")
    request = " ".join(sys.argv[2:]).encode()
    with socket.socket(socket.AF_UNIX) as node:
        node.connect(sys.argv[1])
        stream = node.makefile("rwb")
        libranet.write(stream, libranet.Message(libranet.RPC_REQUEST, request, KV_SERVICE))
        answer = libranet.read(stream)
    if answer is None:
        sys.exit("the node closed the connection")
    text = answer.content.decode(errors="replace")
    if answer.tag == libranet.RPC_ERROR:
        sys.exit(text)
    print(text)


if __name__ == "__main__":
    main()
