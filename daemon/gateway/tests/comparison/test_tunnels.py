"""A tunnel behaves as a TCP connection does."""

import contextlib
import os
import resource
import select
import signal
import socket
import subprocess
import sys
import threading
import time

import pytest
from programs import NOISE, serve_redis
from rig import HOST, PATIENCE, compare, connect, fetch, free_port, read_all, reset, wait_for


class Server:
    """A listener whose connections the test itself works."""

    def __init__(self, stack, address=(HOST, 0), family=socket.AF_INET):
        listener = socket.create_server(address, family=family, backlog=4096)
        self.listener = stack.enter_context(listener)
        self.listener.settimeout(PATIENCE)
        self.port = self.listener.getsockname()[1]

    def accept(self):
        connection = self.listener.accept()[0]
        connection.settimeout(PATIENCE)
        return connection

    def pair(self, port):
        """The client's end of a new connection to `port`, and the server's."""
        return connect(port), self.accept()


@pytest.fixture
def server(stack):
    return Server(stack)


def outcome(connection):
    """What a reader gets, and how that ends."""
    data = b""
    try:
        while more := connection.recv(65536):
            data += more
    except ConnectionResetError:
        return data, "reset"
    return data, "end"


def outcome_of_new(port):
    try:
        with connect(port) as connection:
            return outcome(connection)
    except ConnectionResetError:
        return b"", "reset"


def assert_carries(one, other):
    one.sendall(b"ping")
    assert other.recv(4) == b"ping"


def fill(connection):
    """Writes until nothing more is taken, and returns how much that was."""
    written = 0
    while select.select([], [connection], [], 0.5)[1]:
        written += connection.send(NOISE[:65536])
    return written


def in_background(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


@pytest.mark.parametrize("first", [0, 1], ids=["client", "server"])
def test_either_end_may_speak_first_and_close_its_half_alone(first, nodes, server):
    def scenario(port):
        ends = server.pair(port)
        with ends[first] as one, ends[1 - first] as other:
            one.sendall(b"all that I have")
            one.shutdown(socket.SHUT_WR)
            heard = outcome(other)
            in_background(lambda: (other.sendall(NOISE), other.shutdown(socket.SHUT_WR)))
            return heard, outcome(one) == (NOISE, "end")

    seen = compare(scenario, server.port, nodes.tunnel(server.port))
    assert seen == ((b"all that I have", "end"), True)
    nodes.wait_until_idle()
    wait_for(lambda: all(node.tunnel()["ends"] == {"closed": 1} for node in nodes.all), "the ends")
    figures = nodes.all[first].tunnel()
    assert (figures["open"], figures["bytes_read"], figures["bytes_written"]) == (0, len(NOISE), 15)


@pytest.mark.parametrize("resetting", [0, 1], ids=["client", "server"])
def test_a_reset_arrives_as_a_reset_after_the_bytes_before_it(resetting, nodes, server):
    def scenario(port):
        ends = server.pair(port)
        ends[resetting].sendall(b"last words")
        reset(ends[resetting])
        with ends[1 - resetting] as other:
            return outcome(other)

    assert compare(scenario, server.port, nodes.tunnel(server.port)) == (b"last words", "reset")
    nodes.wait_until_idle()
    expected = [{"reset_by_peer": 1}, {"reset": 1}][:: 1 - 2 * resetting]
    wait_for(lambda: [node.tunnel()["ends"] for node in nodes.all] == expected, "the ends")


def is_being_dialled(port):
    """Whether a socket of this host is in SYN-SENT towards `port`."""
    with open("/proc/net/tcp") as sockets:
        return f":{port:04X} 02 " in sockets.read()


@pytest.mark.parametrize("greeting", [b"", b"hello"], ids=["silent client", "speaking client"])
@pytest.mark.parametrize("ending", ["reset", "end"])
def test_a_server_is_heard_though_it_leaves_before_a_stalled_node_has_seen_it_accept(
    greeting, ending, stack, nodes, server
):
    port = nodes.tunnel(server.port)
    # A full backlog keeps the node connecting until it has been stopped.
    server.listener.listen(0)
    stack.enter_context(connect(server.port))
    client = stack.enter_context(connect(port, greeting))
    wait_for(lambda: is_being_dialled(server.port), "the node to connect")
    with nodes.all[0].stopped():
        server.accept().close()
        accepted = server.accept()
        accepted.sendall(b"too many clients")
        if ending == "end":
            accepted.shutdown(socket.SHUT_WR)
        reset(accepted)
    assert outcome(client) == (b"too many clients", ending)


@pytest.mark.parametrize("ending", ["reset", "end"])
def test_a_client_is_heard_though_it_leaves_before_a_stalled_node_has_accepted_it(
    ending, nodes, server
):
    port = nodes.tunnel(server.port)
    with nodes.all[1].stopped():
        client = connect(port, b"last words")
        if ending == "end":
            client.shutdown(socket.SHUT_WR)
        reset(client)
    with server.accept() as accepted:
        assert outcome(accepted) == (b"last words", ending)


@pytest.mark.parametrize("leaving", [0, 1], ids=["client", "server"])
@pytest.mark.parametrize("is_jammed", [False, True], ids=["flowing", "jammed both ways"])
def test_a_writer_learns_that_its_peer_has_gone(leaving, is_jammed, nodes, server):
    def scenario(port):
        ends = server.pair(port)
        if is_jammed:
            assert all(fill(end) for end in ends)
        ends[leaving].close()
        with ends[1 - leaving] as writer, pytest.raises(ConnectionError):
            while True:
                writer.sendall(b"anyone?")
                time.sleep(0.01)

    compare(scenario, server.port, nodes.tunnel(server.port))
    nodes.wait_until_idle()


def test_a_slow_reader_slows_only_its_own_writer_and_loses_nothing(nodes, server):
    port = nodes.tunnel(server.port)
    reader, writer = server.pair(port)
    written = fill(writer)
    assert written < 32 << 20
    with contextlib.ExitStack() as stack:
        assert_carries(*map(stack.enter_context, server.pair(port)))
    writer.close()
    reader.shutdown(socket.SHUT_WR)
    # It outlasts the time that a reset waits for.
    time.sleep(2.5)
    assert len(read_all(reader)) == written


@pytest.mark.parametrize("dying", [0, 1], ids=["serving", "calling"])
def test_a_node_that_dies_leaves_no_clean_end(dying, nodes, server):
    serving = nodes.serving(f"tunnel = '{HOST}:{server.port}'", "transport.stream_timeout = '3s'")
    client, accepted = server.pair(nodes.calling([serving.listen], kind="tunnel"))
    with client, accepted:
        assert_carries(client, accepted)
        assert_carries(accepted, client)
        nodes.all[dying].kill()
        # A caller learns of it from the node's successor, and a server from the silence.
        nodes.all[dying].start()
        (client, accepted)[dying].sendall(b"lost")
        assert [outcome(client), outcome(accepted)] == [(b"", "reset")] * 2


def test_connections_are_spread_and_move_on_from_a_server_that_takes_none(stack, nodes):
    servers = [Server(stack), Server(stack)]
    port = nodes.tunnel(servers[0].port, free_port(), servers[1].port)
    listeners, taken = [server.listener for server in servers], [0, 0]
    for number in range(200):
        stack.enter_context(connect(port, b"%3d" % number))
        [ready] = select.select(listeners, [], [], PATIENCE)[0]
        assert stack.enter_context(ready.accept()[0]).recv(9) == b"%3d" % number
        taken[listeners.index(ready)] += 1
    assert all(taken)
    assert nodes.all[-1].tunnel()["ends"] == {}


def test_a_connection_that_reaches_no_server_is_reset_and_the_log_says_why(nodes, app, capfd):
    assert outcome_of_new(nodes.tunnel(free_port())) == (b"", "reset")
    web = nodes.serving(f"http = 'http://{HOST}:{app.port}'")
    assert outcome_of_new(nodes.calling([web.listen], kind="tunnel")) == (b"", "reset")
    assert b"service `app` is a tunnel" in fetch(nodes.calling([nodes.all[0].listen]), "/").content
    wait_for(lambda: nodes.all[1].tunnel()["ends"] == {"failed": 1}, "the count")
    log = []
    causes = ["took no connection: Connection refused", "needs a [[service]] with `tunnel`"]

    def has_causes():
        log.append(capfd.readouterr().err)
        return all(cause in "".join(log) for cause in causes)

    wait_for(has_causes, "the causes")


def test_redis_behind_tcp_gets_an_error_that_points_to_tunnel(stack, nodes, tmp_path):
    port = free_port()
    serve_redis(stack, tmp_path, port)
    node = nodes.serving(f"tcp = '{HOST}:{port}'")
    for data in ["PING", "PING\r\n"]:
        assert (
            "needs `tunnel`" in node.run("call", node.listen, "--service=1", "--data", data).stderr
        )


def test_a_reload_changes_new_connections_and_leaves_the_open_ones(stack, nodes, server):
    port = nodes.tunnel(server.port)
    old = [stack.enter_context(end) for end in server.pair(port)]
    other = Server(stack)
    service = f"[[service]]\nname = 'app'\ntunnel = '{HOST}:{other.port}'\n"
    nodes.all[0].reload(service)
    assert_carries(*map(stack.enter_context, other.pair(port)))
    nodes.all[0].run("keys", "add", "guest").check_returncode()
    nodes.all[0].reload(service + "allow = ['guest']")
    assert outcome_of_new(port) == (b"", "reset")
    calling = nodes.all[1].folder / "wsmp.toml"
    calling.write_text(calling.read_text().replace("tunnel", "http"))
    assert "reload once without it" in nodes.all[1].run("reload").stderr
    nodes.all[1].reload("# no outbound")
    assert_carries(*old)
    assert_carries(*reversed(old))
    assert nodes.all[0].tunnel()["open"] == 2


@pytest.mark.parametrize("stopping", [0, 1], ids=["serving", "calling"])
def test_a_drain_waits_for_open_connections(stopping, nodes, server):
    client, accepted = server.pair(nodes.tunnel(server.port))
    node = nodes.all[stopping]
    node.process.send_signal(signal.SIGTERM)
    wait_for(lambda: node.status()["draining"], "the drain")
    time.sleep(1.5)
    assert_carries(client, accepted)
    accepted.sendall(b"goodbye")
    accepted.close()
    assert read_all(client) == b"goodbye"
    assert node.process.wait(PATIENCE) == 0


def test_both_ends_may_be_unix_sockets_and_the_server_may_be_told_its_caller(stack, nodes):
    serving = nodes.serving("tunnel = 'app.sock'\nproxy_protocol = true")
    server = Server(stack, str(serving.folder / "app.sock"), socket.AF_UNIX)
    outbound = f"[[outbound]]\ntunnel = './out'\nto = ['{serving.listen}']\nservice = 'app'"
    calling = nodes.new(outbound).start()
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(calling.folder / "out"))
        # A read stops behind a descriptor, though more is there.
        socket.send_fds(client, [b"hel"], [client.fileno()])
        client.sendall(b"lo")
        with server.accept() as accepted, accepted.makefile("rb") as reader:
            line = f"PROXY TCP4 {HOST} {HOST} {calling.listen.split(':')[1]} 0\r\n"
            assert (reader.readline(), reader.read(5)) == (line.encode(), b"hello")
            client.shutdown(socket.SHUT_WR)
            assert reader.read() == b""
            accepted.sendall(b"goodbye")
        assert outcome(client) == (b"goodbye", "end")


def test_connections_wait_for_room_in_a_unix_socket_s_backlog(stack, nodes):
    serving = nodes.serving(f"tunnel = 'app.sock'\ntimeout = '{PATIENCE}s'")
    server = Server(stack, str(serving.folder / "app.sock"), socket.AF_UNIX)
    server.listener.listen(1)
    port = nodes.calling([serving.listen], kind="tunnel")
    for _ in range(20):
        stack.enter_context(connect(port, b"hello"))
    wait_for(lambda: serving.tunnel()["open"] == 20, "all to arrive")
    assert [stack.enter_context(server.accept()).recv(9) for _ in range(20)] == [b"hello"] * 20


def test_nginx_takes_the_caller_s_address_by_the_proxy_protocol(nodes, start_nginx):
    port = free_port()
    start_nginx(f"listen {HOST}:{port} proxy_protocol; return 200 $proxy_protocol_port;")
    seen = fetch(nodes.tunnel(port, service="proxy_protocol = true"), "/").content
    assert f"{HOST}:{seen.decode()}" == nodes.all[1].listen


@pytest.mark.parametrize("limited", [0, 1], ids=["service", "outbound"])
def test_a_connection_beyond_the_limit_is_refused_and_counted(limited, stack, nodes, server):
    settings = {("service", "outbound")[limited]: "max_connections = 2"}
    port = nodes.tunnel(server.port, **settings)
    ends = [stack.enter_context(end) for _ in range(2) for end in server.pair(port)]
    assert outcome_of_new(port) == (b"", "reset")
    node = nodes.all[limited]
    assert (node.tunnel()["ends"], node.status()["drops"]["tunnel_refused"]) == ({"refused": 1}, 1)
    for end in ends[:2]:
        end.close()
    wait_for(lambda: all(node.tunnel()["open"] == 1 for node in nodes.all), "room")
    assert_carries(*map(stack.enter_context, server.pair(port)))


# It holds the clients' ends, since one process may not have descriptors for both.
CLIENTS = """
import socket, sys
connections = []
for line in sys.stdin:
    for _ in range(int(line)):
        connections.append(socket.socket())
        connections[-1].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connections[-1].connect((sys.argv[1], int(sys.argv[2])))
"""


def write_if_possible(connection):
    try:
        return connection.send(NOISE[:65536])
    except BlockingIOError:
        return 0


def test_ten_thousand_connections_stay_within_the_stated_memory(stack, nodes, server):
    count, stalled = 10_000, int(os.environ.get("WSMP_STALLED", "500"))
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    port = nodes.tunnel(server.port)
    before = [node.mebibytes() for node in nodes.all]
    command = [sys.executable, "-c", CLIENTS, HOST, str(port)]
    clients = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0))
    accepted = []
    while len(accepted) < count:
        clients.stdin.write(b"500\n")
        accepted += [stack.enter_context(server.accept()) for _ in range(500)]
    idle = [node.mebibytes() - start for node, start in zip(nodes.all, before, strict=True)]
    assert max(idle) <= count * 8 >> 10

    writers = accepted[:stalled]
    for connection in writers:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32768)
        connection.setblocking(False)
    while sum(map(write_if_possible, writers)):
        time.sleep(0.2)
    full = [node.mebibytes() - start for node, start in zip(nodes.all, before, strict=True)]
    print(f"MiB at the serving and the calling node: {idle} idle, {full} with {stalled} stalled")
    # Each window may also have grown, by 256 MiB in all.
    assert full[0] <= (count * 8 + stalled * 128 >> 10) + 64
    assert full[1] <= (count * 8 + stalled * 128 >> 10) + 256
    assert [(node.tunnel()["open"], node.tunnel()["ends"]) for node in nodes.all] == [
        (count, {})
    ] * 2
