"""A grpcio server whose method `Fail` answers INTERNAL and whose `Hang` never answers, and its client."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc


def fail(_, context):
    context.abort(grpc.StatusCode.INTERNAL, "broken")


def fail_late(_, context):
    yield b"first"
    fail(_, context)


def hang(_, context):
    ended = threading.Event()
    context.add_callback(ended.set)
    ended.wait()


def serve():
    methods = {
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "FailLate": grpc.unary_stream_rpc_method_handler(fail_late),
        "Hang": grpc.unary_unary_rpc_method_handler(hang),
    }
    server = grpc.server(
        ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("t", methods)]
    )
    print(server.add_insecure_port("127.0.0.1:0"), flush=True)
    server.start()
    server.wait_for_termination()


def call(address, method, timeout):
    """A negative `timeout` says when to cancel the call, long before its deadline."""
    channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
    grpc.channel_ready_future(channel).result(25)
    responses = channel.unary_stream(f"/t/{method}")(b"", timeout=abs(timeout) + 20 * (timeout < 0))
    if timeout < 0:
        threading.Timer(-timeout, responses.cancel).start()
    try:
        list(responses)
    except grpc.RpcError as error:
        print(error.code().name)


if len(sys.argv) == 1:
    serve()
else:
    call(sys.argv[1], sys.argv[2], float(sys.argv[3]))
