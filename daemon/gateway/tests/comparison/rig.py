"""Nodes, servers and clients for the comparisons. Everything is on loopback."""

import contextlib
import http.client
import json
import os
import select
import signal
import socket
import struct
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

HOST = "127.0.0.1"
# It only bounds how long a failure takes to show.
PATIENCE = int(os.environ.get("WSMP_PATIENCE", "30"))


def free_port():
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)


def connect(port, data=b""):
    connection = socket.create_connection((HOST, port), timeout=PATIENCE)
    connection.sendall(data)
    return connection


def wait_for_port(port):
    def is_open():
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    wait_for(is_open, f"port {port}")


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def read_all(connection):
    with connection:
        return b"".join(iter(lambda: connection.recv(65536), b""))


def post_head(path, length):
    return f"POST {path} HTTP/1.1\r\nhost: app\r\ncontent-length: {length}\r\n\r\n".encode()


def client(port):
    return contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=PATIENCE))


def fetch(port, path, method="GET", body=None, headers=None):
    """The response to one request on a new connection, with its body as `content`."""
    with client(port) as connection:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        response.content = response.read()
        return response


def compare(scenario, direct, bridged):
    """What `scenario` sees at a port, which must be the same at both."""
    expected = scenario(direct)
    assert scenario(bridged) == expected
    return expected


class Node:
    def __init__(self, folder, settings):
        self.folder = folder
        (folder / "wsmp.toml").write_text(settings)
        self.process = None
        self.listen = f"{HOST}:0"

    def command(self, *arguments):
        return [os.environ["WSMP_BIN"], "--config", self.folder / "wsmp.toml", *arguments]

    def run(self, *arguments):
        return subprocess.run(self.command(*arguments), check=False, capture_output=True, text=True)

    def status(self):
        return json.loads(self.run("status", "--json").stdout or "null")

    def start(self):
        command = self.command("serve", "--io", "socket", "--listen", self.listen)
        self.process = subprocess.Popen(command)
        wait_for(lambda: self.status() or self.process.poll(), "a node")
        self.listen = self.status()["listen"]
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @contextlib.contextmanager
    def stopped(self):
        """Keeps it from running, as a busy host would."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def reload(self, settings):
        (self.folder / "wsmp.toml").write_text(settings)
        self.run("reload").check_returncode()

    def tunnel(self):
        """The figures of its one tunnel, with the ends that it has had."""
        [figures] = self.status()["tunnels"]
        return figures | {"ends": {end: count for end, count in figures["ends"].items() if count}}

    def mebibytes(self):
        with open(f"/proc/{self.process.pid}/statm") as sizes:
            return int(sizes.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") >> 20

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def holds_nothing(self):
        return not any(self.status()["usage"].values())


class Nodes:
    """Makes nodes that share a key."""

    def __init__(self, stack, folder):
        self.stack, self.folder, self.all = stack, folder, []
        init = [os.environ["WSMP_BIN"], "init", folder / "keys"]
        subprocess.run(init, check=True, capture_output=True)

    def new(self, settings):
        folder = self.folder / str(len(self.all))
        folder.mkdir()
        os.link(self.folder / "keys/keys.toml", folder / "keys.toml")
        self.all.append(Node(folder, settings))
        self.stack.callback(self.all[-1].kill)
        return self.all[-1]

    def serving(self, upstream, settings=""):
        return self.new(f"{settings}\n[[service]]\nname = 'app'\nid = 1\n{upstream}").start()

    def calling(self, servers, settings="", host=HOST, kind="http"):
        """The port of an outbound to the nodes at these addresses."""
        port = free_port()
        outbound = f"{kind} = '{host}:{port}'\nto = {servers}\nservice = 'app'\n{settings}"
        # A slow machine must not make it give a server up.
        patient = f"[client]\ntimeout = '{PATIENCE}s'\nfailover = '3s'"
        self.new(f"{patient}\n[[outbound]]\n{outbound}").start()
        return port

    def http(self, *ports, path=""):
        """The port of an outbound that leads to the HTTP servers at `ports`."""
        upstreams = [f"http = 'http://{HOST}:{port}{path}'" for port in ports]
        return self.calling([self.serving(upstream).listen for upstream in upstreams])

    def grpc(self, port, settings=""):
        return self.calling([self.serving(f"grpc = '{HOST}:{port}'").listen], settings)

    def tunnel(self, *ports, service="", outbound=""):
        """The port of a tunnel to the servers at `ports`."""
        servers = [self.serving(f"tunnel = '{HOST}:{port}'\n{service}").listen for port in ports]
        return self.calling(servers, outbound, kind="tunnel")

    def wait_until_idle(self):
        wait_for(lambda: all(node.holds_nothing() for node in self.all), "the nodes to let go")


def nginx(stack, folder, directives):
    port = free_port()
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    scratch = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    settings = folder / f"nginx-{port}.conf"
    settings.write_text(
        f"daemon off; master_process off; pid {settings}.pid; events {{}}"
        f"http {{ access_log off; {scratch} server {{ listen {HOST}:{port}; {directives} }} }}"
    )
    command = [os.environ["NGINX"], "-e", "stderr", "-c", settings]
    stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
    wait_for_port(port)
    return port


class Handler(BaseHTTPRequestHandler):
    """`/NAME/REST` is served by the method `serve_NAME`."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        _, name, self.rest = (*self.path.split("?")[0].split("/", 2), "")[:3]
        self.length = int(self.headers.get("content-length", 0))
        getattr(self, f"serve_{name}")()

    do_POST = do_GET

    def answer(self, status=200):
        self.send_response(status)
        self.send_header("content-length", "0")
        self.end_headers()

    def serve_record(self):
        if len(self.rfile.read(self.length)) == self.length:
            self.server.seen.append(self.rest)
        self.answer()

    def serve_sleep(self):
        time.sleep(float(self.rest))
        self.serve_record()

    def serve_replica(self):
        self.server.seen.append(self.rest)
        time.sleep(0 if self.server.is_broken else 0.05)
        self.answer(500 if self.server.is_broken else 200)

    def serve_hinting(self):
        """A replica that gives early hints, and then streams its response."""
        self.server.seen.append(self.rest)
        self.wfile.write(b"HTTP/1.1 103 Early Hints\r\n\r\n")
        time.sleep(0 if self.server.is_broken else 0.05)
        self.send_response(500 if self.server.is_broken else 200)
        self.send_header("content-length", "1")
        self.end_headers()
        time.sleep(0.01)
        self.wfile.write(b".")

    def serve_crash(self):
        self.server.seen.append(self.rest)
        raise RuntimeError("on purpose, with the body unread")

    def serve_refuse(self):
        """Answers early, and closes with no thought for the upload."""
        self.answer(413)
        self.close_connection = True

    def serve_broken(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n")
        time.sleep(0.2)
        self.close_connection = True

    def serve_deaf(self):
        """Reads nothing, and notes when its client has gone."""
        self.server.seen.append("came")
        if self.rest == "early":
            self.answer(202)
        watch = select.poll()
        watch.register(self.connection, select.POLLRDHUP)
        if watch.poll(2000 * PATIENCE):
            self.server.seen.append("went")
        self.close_connection = True

    def log_message(self, *_):
        pass


class Application(ThreadingHTTPServer):
    """Python's own HTTP server. `seen` has what its handlers have done."""

    request_queue_size = 1024

    def __init__(self, is_broken=False):
        super().__init__((HOST, 0), Handler)
        self.port, self.seen, self.is_broken = self.server_port, [], is_broken
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.socket.close()

    def handle_error(self, *_):
        pass

    def take(self, count):
        """Waits until `count` things have been seen, and returns all that have."""
        wait_for(lambda: len(self.seen) >= count, f"the application to see {count} things")
        seen, self.seen = self.seen, []
        return sorted(seen)
