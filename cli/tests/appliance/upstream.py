"""An HTTP server for the tests. It prints its port, and each path behaves as its name says."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        request = self.rfile.read(int(self.headers["content-length"]))
        if self.path == "/stuck":
            threading.Event().wait()
        status, body = {
            "/echo": (200, request),
            "/port": (200, str(self.client_address[1]).encode()),
            "/broken": (503, b"try later\n"),
            "/huge": (200, bytes(9 << 20)),
        }[self.path]
        self.send_response(status)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


server = Server(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
