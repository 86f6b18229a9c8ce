"""An HTTP server for the tests. It prints its port, and each path behaves as its name says."""

import select
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

running: set[object] = set()
counts = {"peak": 0, "served": 0, "abandoned": 0}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.path = self.path.partition("?")[0]
        request = self.rfile.read(int(self.headers["content-length"]))
        if self.path == "/stuck":
            threading.Event().wait()
        if self.path == "/slow":
            running.add(self)
            counts["peak"] = max(counts["peak"], len(running))
            time.sleep(0.4)
            counts["served"] += 1
            running.remove(self)
        if self.path in ("/sluggish", "/sluggish/streamed"):
            time.sleep(1.2)
        if self.path == "/watchful":
            select.select([self.connection], [], [])
            counts["abandoned"] += 1
            self.close_connection = True
            return
        if self.path == "/rude":
            counts["served"] += 1
            self.close_connection = True
        if self.path == "/crash" and request:
            counts["served"] += 1
            self.close_connection = True
            return
        status, body = {
            "/sluggish": (200, request),
            "/sluggish/streamed": (200, request),
            "/long": (200, request),
            "/private": (401, b"who?"),
            "/rude": (200, request),
            "/crash": (200, request),
            "/wordy": (500, b"x" * 100_000),
            "/slow": (200, request),
            "/count": (200, str(counts.get(request.decode("latin-1"))).encode()),
            "/headers": (200, str(self.headers).encode()),
            "/echo": (200, request),
            "/host": (200, sys.argv[1].encode()),
            "/port": (200, str(self.client_address[1]).encode()),
            "/broken": (503, b"try later\n"),
            "/huge": (200, bytes(9 << 20)),
        }[self.path]
        self.send_response(status)
        self.send_header("content-length", str(len(body)))
        self.send_header("x-answer", "42")
        self.end_headers()
        time.sleep({"/sluggish/streamed": 0.2, "/long": 1.5}.get(self.path, 0))
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *_):
        pass


server = Server((sys.argv[1], int(sys.argv[2])), Handler)
print(server.server_port, flush=True)
server.serve_forever()
