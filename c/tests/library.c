// The library's tests, through its header. `cargo xtask test` builds them with sanitizers.
//   library CONFIG

#define _POSIX_C_SOURCE 200809L

#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wsmp.h>

#define CHECK(holds) check(holds, #holds, __LINE__)
#define TEXT(text) ((wsmp_message){.content = text, .length = strlen(text)})
// Longer than any test should need, on the slowest machine.
enum { PATIENT = 60000 };

static const char *config;
static wsmp_server *server;
static wsmp_client *client;
static _Thread_local wsmp_error *error;

static void check(bool holds, const char *what, int line) {
    if (holds) return;
    fprintf(stderr, "line %d: %s; %s\n", line, what, wsmp_error_message(error));
    exit(1);
}

static bool is(const void *bytes, size_t length, const char *text) {
    return length == strlen(text) && memcmp(bytes, text, length) == 0;
}

// Checks `reply`, and frees it.
static bool has_content(wsmp_reply *reply, const char *text) {
    size_t length;
    const void *content = wsmp_reply_content(reply, &length);
    bool has = reply != NULL && is(content, length, text);
    wsmp_reply_free(reply);
    return has;
}

// Checks the thread's error, and frees it.
static bool failed(wsmp_error_kind kind, const char *words) {
    if (wsmp_error_get_kind(error) != kind || !strstr(wsmp_error_message(error), words)) return false;
    wsmp_error_free(error);
    error = NULL;
    return true;
}

static void await(int descriptor) {
    struct pollfd watched = {.fd = descriptor, .events = POLLIN};
    CHECK(poll(&watched, 1, PATIENT) == 1);
}

static void mirror(void *context, const wsmp_request *request, wsmp_responder *responder) {
    (void)context;
    wsmp_respond(responder, &request->message);
}

static void describe(void *context, const wsmp_request *request, wsmp_responder *responder) {
    char text[200];
    snprintf(text, sizeof text, "%s %.*s %.*s %d %d %d", (char *)context, (int)request->key_name_length,
             request->key_name, (int)request->identity_length, request->identity, request->peer_address[12],
             request->priority, (int)((request->time_left_us + 1800000000) / 3600000000));
    wsmp_respond(responder, &TEXT(text));
}

static void refuse(void *context, const wsmp_request *request, wsmp_responder *responder) {
    (void)context;
    if (request->message.length > 0) wsmp_responder_fail(responder, WSMP_FAULT_BAD_REQUEST, "no \x1b good");
}

static void *answer_later(void *responder) {
    wsmp_respond(responder, &TEXT("later"));
    return NULL;
}

static void defer(void *context, const wsmp_request *request, wsmp_responder *responder) {
    (void)context, (void)request;
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, answer_later, wsmp_responder_defer(responder)) && !pthread_detach(thread));
}

// Waits for the next request of the service "queue", and returns its responder.
static wsmp_responder *next_job(void) {
    for (;;) {
        await(wsmp_server_fd(server));
        wsmp_events events = wsmp_server_take(server);
        if (events.job_count > 0) return events.jobs[0].responder;
    }
}

static void *call_many(void *unused) {
    for (size_t length = 1; length <= 4 << 20; length *= 4) {
        char *content = malloc(length);
        memset(content, (int)(length % 251), length);
        wsmp_reply *reply = wsmp_client_call(client, length & 0xf0f0 ? "7" : "mirror", content, length, 0, &error);
        size_t got;
        const void *bytes = wsmp_reply_content(reply, &got);
        CHECK(got == length && memcmp(bytes, content, length) == 0);
        wsmp_reply_free(reply);
        free(content);
    }
    return unused;
}

static void threads_share_a_client(void) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) CHECK(!pthread_create(&threads[i], NULL, call_many, NULL));
    for (int i = 0; i < 4; i++) CHECK(!pthread_join(threads[i], NULL));
    CHECK(has_content(wsmp_client_call(client, "echo", NULL, 0, 0, &error), ""));
    CHECK(has_content(wsmp_client_call(client, "defer", NULL, 0, 0, &error), "later"));
}

static void metadata_and_the_caller_reach_a_handler(void) {
    wsmp_pair pairs[] = {{"a", 1, "x\0y", 3}, {"b", 1, NULL, 0}};
    wsmp_call call = {.service = "mirror", .message = {.metadata = pairs, .metadata_count = 2}};
    wsmp_reply *reply = wsmp_client_call_with(client, &call, &error);
    size_t count;
    const wsmp_pair *got = wsmp_reply_metadata(reply, &count);
    CHECK(count == 2 && !memcmp(got[0].value, "x\0y", 3) && is(got[1].name, got[1].name_length, "b"));
    wsmp_reply_free(reply);
    call = (wsmp_call){.service = "describe", .priority = 9, .timeout_ms = 3 * 3600 * 1000};
    CHECK(has_content(wsmp_client_call_with(client, &call, &error), "context default spiffe://shop.example/c 127 9 3"));
    call.one_way = true;
    CHECK(has_content(wsmp_client_call_with(client, &call, &error), ""));
}

static void errors_name_their_cause(void) {
    CHECK(!wsmp_client_call(client, "refuse", "x", 1, 0, &error) && !wsmp_error_may_have_run(error));
    CHECK(strstr(wsmp_error_peer_message(error), "good") && !strchr(wsmp_error_message(error), 0x1b));
    CHECK(failed(WSMP_ERROR_BAD_REQUEST, "good"));
    CHECK(!wsmp_client_call(client, "refuse", NULL, 0, 0, &error) && wsmp_error_may_have_run(error));
    CHECK(failed(WSMP_ERROR_FAILED, "no reply"));
    CHECK(!wsmp_client_call(client, "shut", NULL, 0, 0, &error) && failed(WSMP_ERROR_FORBIDDEN, "shop.example/c"));
    CHECK(!wsmp_client_call(client, "missing", NULL, 0, 0, &error) && failed(WSMP_ERROR_UNKNOWN_SERVICE, "missing"));
    CHECK(!wsmp_client_call(client, "\xff", NULL, 0, 0, &error) && failed(WSMP_ERROR_CONFIG, "UTF-8"));
    CHECK(!wsmp_client_call(client, "echo", NULL, 1, 0, &error) && failed(WSMP_ERROR_CONFIG, "`content`"));
    CHECK(!wsmp_client_call(client, NULL, NULL, 0, 0, &error) && failed(WSMP_ERROR_CONFIG, "`service`"));
    CHECK(!wsmp_client_call(NULL, "echo", NULL, 0, 0, NULL));
    CHECK(!wsmp_client_connect("missing.toml", "::1", &error) && failed(WSMP_ERROR_CONFIG, "missing.toml"));
    CHECK(!wsmp_server_start(config, wsmp_server_address(server), NULL, 0, &error) && failed(WSMP_ERROR_SYSTEM, ""));

    wsmp_client_options options = {.server_identities = "spiffe://shop.example/other"};
    wsmp_client *wary = wsmp_client_connect_with(config, wsmp_server_address(server), &options, &error);
    CHECK(!wsmp_client_call(wary, "echo", NULL, 0, 3000, &error) && !wsmp_error_may_have_run(error));
    CHECK(failed(WSMP_ERROR_REFUSED, "certificate"));
    wsmp_client_free(wary);
    wsmp_client_free(NULL), wsmp_reply_free(NULL), wsmp_error_free(NULL);
    wsmp_local_free(NULL), wsmp_server_free(NULL), wsmp_stream_free(NULL);
}

// One pass of an event loop that also waits for the server.
static const wsmp_completion *turn(wsmp_local_client *local, size_t *count) {
    const wsmp_completion *completions = wsmp_local_poll(local, count);
    struct pollfd watched[] = {{wsmp_local_fd(local), POLLIN, 0}, {wsmp_server_fd(server), POLLIN, 0}};
    if (*count == 0) poll(watched, 2, (int)((wsmp_local_timeout_us(local) + 999) / 1000));
    return completions;
}

static void an_event_loop_gets_one_completion_for_each_call(wsmp_local_client *local) {
    enum { CALLS = 1000 };
    static char contents[CALLS][8];
    static wsmp_call calls[CALLS];
    wsmp_pair pair = {"a", 1, "b", 1};
    for (int i = 0; i < CALLS; i++) {
        snprintf(contents[i], sizeof contents[i], i % 7 ? "%d" : "%.0d", i % 7 ? i : 0);
        calls[i] = (wsmp_call){.service = i % 10 ? "mirror" : NULL, .message = TEXT(contents[i]), .token = i};
        calls[i].message.metadata = &pair;
        calls[i].message.metadata_count = i % 3 == 0;
    }
    wsmp_local_submit(local, calls, CALLS);
    bool has_ended[CALLS] = {false};
    for (size_t ended = 0, count; ended < CALLS; ended += count) {
        const wsmp_completion *completions = turn(local, &count);
        for (const wsmp_completion *done = completions; done < completions + count; done++) {
            CHECK(!has_ended[done->token] && (done->error != NULL) == (done->token % 10 == 0));
            has_ended[done->token] = true;
            if (done->error) continue;
            CHECK(is(done->reply.content, done->reply.length, contents[done->token]));
            CHECK(done->reply.metadata_count == (done->token % 3 == 0));
        }
    }
}

static void a_cancellation_reaches_the_server_and_a_deadline_ends_a_call(wsmp_local_client *local) {
    wsmp_call call = {.service = "queue", .token = 1};
    wsmp_local_submit(local, &call, 1);
    size_t count;
    wsmp_events events = {0};
    while (events.job_count == 0) turn(local, &count), events = wsmp_server_take(server);
    wsmp_responder *responder = events.jobs[0].responder;
    wsmp_server_watch(server, responder, 42);
    CHECK(!wsmp_responder_is_cancelled(responder));
    wsmp_local_cancel(local, &call.token, 1);
    while (events.cancelled_count == 0) {
        turn(local, &count);
        CHECK(count == 0);
        events = wsmp_server_take(server);
    }
    CHECK(events.cancelled[0] == 42 && wsmp_responder_is_cancelled(responder));
    wsmp_message empty = {0};
    wsmp_respond_all(&responder, &empty, 1);

    call.timeout_ms = 100;
    wsmp_local_submit(local, &call, 1);
    const wsmp_completion *completion;
    while (completion = wsmp_local_poll(local, &count), count == 0) wsmp_local_wait(local, PATIENT);
    CHECK(wsmp_error_get_kind(completion->error) == WSMP_ERROR_TIMEOUT);
}

static void a_stream_holds_its_sender_back_and_ends_with_its_reply(void) {
    wsmp_stream *caller = wsmp_client_stream(client, &(wsmp_call){.service = "queue"}, true, &error);
    wsmp_stream *service = wsmp_responder_stream(wsmp_responder_defer(next_job()));
    int writable = wsmp_stream_fd(caller, true, &error);
    static char content[30000];
    memset(content, 'x', sizeof content - 1);
    int sent = 0;
    while (wsmp_stream_send(caller, &TEXT(content), 200, &error) == WSMP_OK) CHECK(++sent < 1000);
    sent += wsmp_stream_send(caller, &TEXT(content), 0, &error) == WSMP_OK;
    wsmp_reply *message;
    while (sent-- > 0) {
        CHECK(wsmp_stream_receive(service, -1, &message, &error) == WSMP_OK && has_content(message, content));
    }
    while (wsmp_stream_send(caller, &TEXT("last"), 0, &error) == WSMP_AGAIN) await(writable);
    wsmp_message huge = {.content = calloc(1, 9 << 20), .length = 9 << 20};
    CHECK(!wsmp_stream_finish(caller, &huge, &error) && wsmp_error_may_have_run(error));
    CHECK(failed(WSMP_ERROR_TOO_LARGE, "8 MiB"));
    free((void *)huge.content);
    CHECK(wsmp_stream_finish(caller, &TEXT("bye"), &error));
    CHECK(!wsmp_stream_finish(caller, NULL, &error) && failed(WSMP_ERROR_CLOSED, "closed"));
    CHECK(wsmp_stream_receive(service, -1, &message, &error) == WSMP_OK && has_content(message, "last"));
    CHECK(wsmp_stream_receive(service, -1, &message, &error) == WSMP_END && has_content(message, "bye"));

    int readable = wsmp_stream_fd(caller, false, &error);
    CHECK(wsmp_stream_receive(caller, 0, &message, &error) == WSMP_AGAIN);
    CHECK(wsmp_stream_finish(service, &TEXT("done"), &error));
    wsmp_stream_free(service);
    wsmp_status status;
    do await(readable);
    while ((status = wsmp_stream_receive(caller, 0, &message, &error)) == WSMP_AGAIN);
    CHECK(status == WSMP_END && has_content(message, "done"));
    wsmp_stream_free(caller);
}

static void replies_that_are_null_are_empty(void) {
    wsmp_stream *caller = wsmp_client_stream(client, &(wsmp_call){.service = "queue"}, false, &error);
    wsmp_responder *responder = next_job();
    wsmp_respond_all(&responder, NULL, 1);
    CHECK(wsmp_stream_receive(caller, -1, NULL, &error) == WSMP_END);
    wsmp_stream_free(caller);
}

static void *receive_in_vain(void *stream) {
    CHECK(wsmp_stream_receive(stream, -1, NULL, &error) == WSMP_ERROR && failed(WSMP_ERROR_CLOSED, ""));
    return NULL;
}

static void another_thread_cancels_a_stream(void) {
    wsmp_stream *caller = wsmp_client_stream(client, &(wsmp_call){.service = "queue"}, true, &error);
    wsmp_stream *service = wsmp_responder_stream(next_job());
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, receive_in_vain, caller));
    poll(NULL, 0, 50);
    wsmp_stream_cancel(caller);
    CHECK(!pthread_join(thread, NULL));
    CHECK(wsmp_stream_receive(service, -1, NULL, &error) == WSMP_ERROR && failed(WSMP_ERROR_CANCELLED, ""));
    wsmp_stream_free(caller), wsmp_stream_free(service);
}

static void a_drain_waits_for_an_answer_that_may_outlast_its_server(void) {
    wsmp_stream *caller = wsmp_client_stream(client, &(wsmp_call){.service = "queue"}, false, &error);
    wsmp_responder *responder = next_job();
    CHECK(!wsmp_server_drain(server, 100));
    wsmp_server_free(server);
    wsmp_respond(responder, NULL);
    wsmp_client_free(client);
    wsmp_stream_free(caller);
}

int main(int count, char **arguments) {
    CHECK(count == 2);
    config = arguments[1];
    wsmp_service services[] = {
        {.name = "mirror", .id = 7, .handler = mirror},
        {.name = "describe", .handler = describe, .context = "context"},
        {.name = "refuse", .handler = refuse},
        {.name = "defer", .handler = defer},
        {.name = "shut", .handler = mirror, .allow = "billing, spiffe://shop.example/other"},
        {.name = "queue", .streams = true},
    };
    CHECK((server = wsmp_server_start(config, "127.0.0.1:0", services, 6, &error)));
    wsmp_client_options options = {.timeout_ms = PATIENT, .server_identities = "spiffe://shop.example/c"};
    CHECK((client = wsmp_client_connect_with(config, wsmp_server_address(server), &options, &error)));
    wsmp_local_client *local = wsmp_local_connect(config, wsmp_server_address(server), &options, &error);
    CHECK(local != NULL);

    threads_share_a_client();
    metadata_and_the_caller_reach_a_handler();
    errors_name_their_cause();
    a_stream_holds_its_sender_back_and_ends_with_its_reply();
    replies_that_are_null_are_empty();
    another_thread_cancels_a_stream();
    an_event_loop_gets_one_completion_for_each_call(local);
    a_cancellation_reaches_the_server_and_a_deadline_ends_a_call(local);
    wsmp_local_free(local);
    for (wsmp_events late = wsmp_server_take(server); late.job_count-- > 0;) {
        wsmp_respond(late.jobs[late.job_count].responder, NULL);
    }
    a_drain_waits_for_an_answer_that_may_outlast_its_server();
    puts("ok: the C library's tests pass");
}
