// An echo server and its load, on the C library.
//   c-peer serve|load c SERVER --size N --inflight N --sessions N --seconds S

#define _POSIX_C_SOURCE 200809L

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <wsmp.h>

// Latencies are counted in steps of 10 ns, up to 10 ms.
enum { STEP = 10, STEPS = 1000000, WARM_UP = 100000000 };

static wsmp_error *error;
static uint64_t latencies[STEPS], start, end, measured, completed;

static void require(bool holds, const wsmp_error *cause) {
    if (holds) return;
    fprintf(stderr, "%s\n", cause ? wsmp_error_message(cause) : "a reply has the wrong bytes");
    exit(1);
}

static uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static void record(uint64_t started, uint64_t ended) {
    completed++;
    if (ended < start || ended >= end) return;
    uint64_t step = (ended - started) / STEP;
    latencies[step < STEPS ? step : STEPS - 1]++;
    measured++;
}

static double quantile_us(double share) {
    size_t step = 0;
    for (uint64_t seen = 0; step < STEPS && (seen += latencies[step]) < share * measured;) step++;
    return step * STEP / 1000.0;
}

static void echo(void *context, const wsmp_request *request, wsmp_responder *responder) {
    (void)context;
    wsmp_respond(responder, &request->message);
}

static void call_blocking(const char *address, const char *content, size_t size) {
    wsmp_client *client = wsmp_client_connect("wsmp.toml", address, &error);
    require(client, error);
    for (uint64_t started = now(), ended; started < end; started = ended) {
        wsmp_reply *reply = wsmp_client_call(client, "1", content, size, 0, &error);
        size_t length;
        const void *bytes = wsmp_reply_content(reply, &length);
        require(length == size && !memcmp(bytes, content, size), error);
        wsmp_reply_free(reply);
        record(started, ended = now());
    }
    wsmp_client_free(client);
}

// A call's token is the time of its start.
static void call_many(const char *address, const char *content, size_t size, size_t in_flight) {
    wsmp_local_client *client = wsmp_local_connect("wsmp.toml", address, NULL, &error);
    require(client, error);
    wsmp_call *calls = calloc(in_flight, sizeof *calls);
    uint64_t time = now();
    for (size_t count = in_flight; time < end;) {
        for (size_t i = 0; i < count; i++) {
            calls[i] = (wsmp_call){.service = "1", .message = {content, size, NULL, 0}, .token = time};
        }
        wsmp_local_submit(client, calls, count);
        if (count == 0) wsmp_local_wait(client, 100);
        const wsmp_completion *ended = wsmp_local_poll(client, &count);
        time = now();
        for (size_t i = 0; i < count; i++) {
            require(ended[i].reply.length == size && !memcmp(ended[i].reply.content, content, size), ended[i].error);
            record(ended[i].token, time);
        }
    }
    wsmp_local_free(client);
}

int main(int count, char **arguments) {
    if (count != 12) return 2;
    if (!strcmp(arguments[1], "serve")) {
        wsmp_service service = {.id = 1, .handler = echo};
        wsmp_server *server = wsmp_server_start("wsmp.toml", NULL, &service, 1, &error);
        require(server, error);
        puts("ready");
        fflush(stdout);
        for (;;) pause();
    }
    size_t size = strtoul(arguments[5], NULL, 10), in_flight = strtoul(arguments[7], NULL, 10);
    double seconds = strtod(arguments[11], NULL);
    char *content = memset(malloc(size), 0x81, size);
    start = now() + WARM_UP;
    end = start + (uint64_t)(seconds * 1e9);
    if (in_flight == 1) call_blocking(arguments[3], content, size);
    else call_many(arguments[3], content, size, in_flight);
    printf("{\"requests_per_second\":%f,\"p50_us\":%f,\"p99_us\":%f,\"completed\":%llu}\n", measured / seconds,
           quantile_us(0.5), quantile_us(0.99), (unsigned long long)completed);
}
