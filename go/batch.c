#include "batch.h"

#include <poll.h>
#include <stdlib.h>

// How many calls or replies are laid out on the stack at a time.
enum { CHUNK = 256 };

// The arena's pairs with pointers in place of offsets. The caller frees them.
static wsmp_pair *pairs_of(arena from) {
    if (from.pair_count == 0) return NULL;
    wsmp_pair *pairs = calloc(from.pair_count, sizeof *pairs);
    if (pairs == NULL) abort();
    for (size_t i = 0; i < from.pair_count; i++) {
        span name = from.pairs[i].name, value = from.pairs[i].value;
        pairs[i] = (wsmp_pair){from.bytes + name.start, name.length, from.bytes + value.start, value.length};
    }
    return pairs;
}

static wsmp_message message_of(arena from, const wsmp_pair *pairs, staged_message staged) {
    return (wsmp_message){
        .content = staged.content.length ? from.bytes + staged.content.start : NULL,
        .length = staged.content.length,
        .metadata = staged.metadata.length ? pairs + staged.metadata.start : NULL,
        .metadata_count = staged.metadata.length,
    };
}

static wsmp_call call_of(arena from, const wsmp_pair *pairs, const staged_call *staged) {
    return (wsmp_call){
        .service = from.bytes + staged->service,
        .message = message_of(from, pairs, staged->message),
        .token = staged->token,
        .timeout_ms = staged->timeout_ms,
        .priority = staged->priority,
        .one_way = staged->one_way,
        .at_most_once = staged->at_most_once,
    };
}

completed wsmpgo_turn(wsmp_local_client *client, arena from, const staged_call *calls, size_t count,
                      const uint64_t *cancelled, size_t cancelled_count) {
    wsmp_pair *pairs = pairs_of(from);
    for (size_t done = 0; done < count;) {
        wsmp_call chunk[CHUNK];
        size_t filled = 0;
        while (filled < CHUNK && done < count) chunk[filled++] = call_of(from, pairs, &calls[done++]);
        wsmp_local_submit(client, chunk, filled);
    }
    free(pairs);
    if (cancelled_count > 0) wsmp_local_cancel(client, cancelled, cancelled_count);
    completed result;
    result.completions = wsmp_local_poll(client, &result.count);
    return result;
}

void wsmpgo_respond(arena from, const staged_reply *replies, size_t count) {
    wsmp_pair *pairs = pairs_of(from);
    for (size_t done = 0; done < count;) {
        wsmp_responder *responders[CHUNK];
        wsmp_message messages[CHUNK];
        size_t filled = 0;
        for (; filled < CHUNK && done < count; filled++, done++) {
            responders[filled] = replies[done].responder;
            messages[filled] = message_of(from, pairs, replies[done].message);
        }
        wsmp_respond_all(responders, messages, filled);
    }
    free(pairs);
}

wsmp_stream *wsmpgo_open(const wsmp_client *client, arena from, staged_call staged, bool sends,
                         wsmp_error **error) {
    wsmp_pair *pairs = pairs_of(from);
    wsmp_call call = call_of(from, pairs, &staged);
    wsmp_stream *stream = wsmp_client_stream(client, &call, sends, error);
    free(pairs);
    return stream;
}

wsmp_status wsmpgo_send(const wsmp_stream *stream, arena from, staged_message staged, bool is_closing,
                        wsmp_error **error) {
    wsmp_pair *pairs = pairs_of(from);
    wsmp_message message = message_of(from, pairs, staged);
    wsmp_status status;
    if (is_closing) {
        status = wsmp_stream_finish(stream, &message, error) ? WSMP_OK : WSMP_ERROR;
    } else {
        status = wsmp_stream_send(stream, &message, 0, error);
    }
    free(pairs);
    return status;
}

bool wsmpgo_is_readable(int descriptor) {
    struct pollfd watched = {.fd = descriptor, .events = POLLIN};
    return poll(&watched, 1, 0) != 0;
}
