// What Go needs in order to cross to C once for a whole batch.

#include <wsmp.h>

// A range of an arena's bytes, or of its pairs.
typedef struct {
    size_t start, length;
} span;

typedef struct {
    span name, value;
} staged_pair;

typedef struct {
    const char *bytes;
    const staged_pair *pairs;
    size_t pair_count;
} arena;

typedef struct {
    span content, metadata;
} staged_message;

typedef struct {
    staged_message message;
    size_t service;
    uint64_t token;
    uint32_t timeout_ms;
    uint8_t priority;
    bool one_way, at_most_once;
} staged_call;

typedef struct {
    staged_message message;
    wsmp_responder *responder;
} staged_reply;

typedef struct {
    const wsmp_completion *completions;
    size_t count;
} completed;

// Submits `calls`, cancels those with the tokens in `cancelled`, and polls.
completed wsmpgo_turn(wsmp_local_client *client, arena from, const staged_call *calls, size_t count,
                      const uint64_t *cancelled, size_t cancelled_count);
void wsmpgo_respond(arena from, const staged_reply *replies, size_t count);
wsmp_stream *wsmpgo_open(const wsmp_client *client, arena from, staged_call call, bool sends,
                         wsmp_error **error);
// Sends without waiting, or with `is_closing` finishes.
wsmp_status wsmpgo_send(const wsmp_stream *stream, arena from, staged_message message, bool is_closing,
                        wsmp_error **error);
bool wsmpgo_is_readable(int descriptor);
