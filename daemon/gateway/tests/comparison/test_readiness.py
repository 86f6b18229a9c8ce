"""A server that answers its callers stays ready, however long its queue is."""

import contextlib
import socket
import threading
import time

import pytest
from rig import HOST, PATIENCE, connect, fetch, wait_for


@pytest.mark.parametrize("kind", ["http", "tunnel"])
def test_a_server_that_is_too_busy_for_the_probe_is_ready_while_it_answers(kind, stack, nodes):
    listener = stack.enter_context(socket.create_server((HOST, 0), backlog=4096))
    listener.settimeout(PATIENCE)
    address = f"{'http://' * (kind == 'http')}{HOST}:{listener.getsockname()[1]}"
    serving = nodes.serving(f"{kind} = '{address}'", f"metrics = '{HOST}:0'")
    port = nodes.calling([serving.listen], kind=kind)
    metrics = int(serving.status()["metrics"].split(":")[1])
    done = threading.Event()

    def serve(connection):
        """Keeps to this one connection, so every probe waits in the backlog."""
        with connection, connection.makefile("rb") as lines, contextlib.suppress(ConnectionError):
            for line in lines:
                if line == b"\r\n":
                    connection.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")

    def call(connection):
        while not done.is_set():
            connection.sendall(b"GET / HTTP/1.1\r\nhost: app\r\n\r\n")
            connection.recv(4096)
            time.sleep(0.02)

    caller = threading.Thread(target=call, args=[stack.enter_context(connect(port))])
    caller.start()
    stack.callback(done.set)
    threading.Thread(target=serve, args=[listener.accept()[0]], daemon=True).start()
    wait_for(lambda: fetch(metrics, "/readyz").status == 200, "readiness")
    done.set()
    caller.join()
    # The server has not moved, and now nothing tells it from a frozen one.
    assert fetch(metrics, "/readyz").status == 503
