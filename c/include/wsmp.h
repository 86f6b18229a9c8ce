// wsmp: encrypted request/response over UDP. Link with `pkg-config --cflags --libs wsmp`.
// This file is generated from the library's source.
//
// Errors. A function that fails returns NULL, false or WSMP_ERROR. If its `error` is not NULL, it
// sets `*error` to an error that the caller owns. A fault within the library is reported in the same
// way, and never unwinds into the caller.
//
// Ownership. The caller owns what comes as a pointer that is not const, and gives it to the matching
// `free` function, each of which takes NULL. A const result is borrowed, for as long as its function
// says. The library keeps no argument beyond a call, except the `context` of a service. A pointer
// may be NULL if its length is 0. Text is UTF-8.
//
// Threads. Each type says which threads may use it. Nothing may be freed while another thread uses
// it, and nothing may be used in a forked child.
//
// Structures. Set one to zero before you fill it in. Their layout never changes.

#ifndef WSMP_H
#define WSMP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The class of an error. Later versions may add more.
typedef enum {
    // A fault within the library.
    WSMP_ERROR_INTERNAL = 0,
    // A setting, an argument or a key file is not valid.
    WSMP_ERROR_CONFIG = 1,
    // The operating system has refused something, such as a port.
    WSMP_ERROR_SYSTEM = 2,
    // The content is longer than 8 MiB.
    WSMP_ERROR_TOO_LARGE = 3,
    // The client has too many calls open.
    WSMP_ERROR_QUEUE_FULL = 4,
    // No server has answered the handshake.
    WSMP_ERROR_UNREACHABLE = 5,
    // The handshake was refused.
    WSMP_ERROR_REFUSED = 6,
    // The call's time has run out.
    WSMP_ERROR_TIMEOUT = 7,
    // The call's session was lost, and it could not be sent again.
    WSMP_ERROR_RETRIES_EXHAUSTED = 8,
    // The client or the stream has been closed.
    WSMP_ERROR_CLOSED = 9,
    // The server has no such service.
    WSMP_ERROR_UNKNOWN_SERVICE = 10,
    // The service does not allow this caller.
    WSMP_ERROR_FORBIDDEN = 11,
    // The server has too much to do.
    WSMP_ERROR_OVERLOADED = 12,
    // The caller is over the server's rate limit.
    WSMP_ERROR_RATE_LIMITED = 13,
    // The service cannot take the request in this form.
    WSMP_ERROR_BAD_REQUEST = 14,
    // The service has run and failed.
    WSMP_ERROR_FAILED = 15,
    // Something behind the service is down or stuck.
    WSMP_ERROR_UNAVAILABLE = 16,
    // The service has run, but its reply cannot be delivered.
    WSMP_ERROR_REPLY_DROPPED = 17,
    // The server is too old for this call.
    WSMP_ERROR_UNSUPPORTED = 18,
    // The stream's session was lost.
    WSMP_ERROR_INTERRUPTED = 19,
    // The caller has cancelled the stream or gone, or its deadline has passed.
    WSMP_ERROR_CANCELLED = 20,
} wsmp_error_kind;

// What has come of sending or receiving.
typedef enum {
    // It has failed, and the error is set.
    WSMP_ERROR = 0,
    // The message has been queued, or received.
    WSMP_OK = 1,
    // The time has run out, and nothing has happened.
    WSMP_AGAIN = 2,
    // The peer has finished, and this is its closing message.
    WSMP_END = 3,
} wsmp_status;

// Why a service answers with an error.
typedef enum {
    // It has run and failed.
    WSMP_FAULT_FAILED = 0,
    // The request is not valid, and was not executed.
    WSMP_FAULT_BAD_REQUEST = 1,
    // The caller may not do this, and it was not executed.
    WSMP_FAULT_FORBIDDEN = 2,
    // It has too much to do, and the request was not executed.
    WSMP_FAULT_OVERLOADED = 3,
    // Something that it depends on is down or stuck.
    WSMP_FAULT_UNAVAILABLE = 4,
    // Something that it depends on is down, and the request was not executed.
    WSMP_FAULT_NOT_READY = 5,
} wsmp_fault;

// A client whose calls block. Any number of threads may use it at once.
typedef struct wsmp_client wsmp_client;

// Why something has failed. Any thread may read it.
typedef struct wsmp_error wsmp_error;

// A client with no thread, for a program that has an event loop. Submit calls, and poll for their
// completions. Nothing happens between two polls. Only one thread at a time may use it.
typedef struct wsmp_local_client wsmp_local_client;

// A reply, or a message of a stream. Any thread may read it.
typedef struct wsmp_reply wsmp_reply;

// The one answer that a request is owed. `wsmp_respond`, `wsmp_respond_all`, `wsmp_responder_fail`,
// `wsmp_responder_stream` and `wsmp_responder_defer` each use it up. Only one thread at a time may use it.
typedef struct wsmp_responder wsmp_responder;

// A running server. Any number of threads may use it at once, but only one may call `wsmp_server_take`.
typedef struct wsmp_server wsmp_server;

// One end of a stream. One thread may send on it while another receives, and any may cancel it.
typedef struct wsmp_stream wsmp_stream;

// What overrides the `[client]` table of a configuration. NULL and 0 override nothing.
typedef struct {
    // The name of the key to call with.
    const char *key;
    // A server must prove one of these. They are separated by commas, and are either all SPIFFE ids
    // or all identities as `wsmp identity` prints them.
    const char *server_identities;
    // The timeout of calls that set none.
    uint32_t timeout_ms;
    // How many sessions the calls are spread over.
    uint32_t sessions;
} wsmp_client_options;

// One entry of metadata. Neither part ends in a zero byte.
typedef struct {
    // 1 to 255 visible ASCII characters.
    const char *name;
    size_t name_length;
    const void *value;
    size_t value_length;
} wsmp_pair;

// Up to 8 MiB of content, with up to 32 KiB of metadata.
typedef struct {
    const void *content;
    size_t length;
    const wsmp_pair *metadata;
    size_t metadata_count;
} wsmp_message;

// A call that is to be made.
typedef struct {
    // The service's name, or its id in decimal.
    const char *service;
    wsmp_message message;
    // For a `wsmp_local_client`: what its completion is known by.
    uint64_t token;
    // How long it may take in all. 0 stands for the configuration's timeout, and in a stream for none.
    uint32_t timeout_ms;
    // Higher is sent first and shed last.
    uint8_t priority;
    // It ends, with no content, once the service has taken it.
    bool one_way;
    // It is not sent again if its session is lost, and so never runs twice.
    bool at_most_once;
} wsmp_call;

// How a call of a `wsmp_local_client` has ended.
typedef struct {
    // The `token` of its `wsmp_call`.
    uint64_t token;
    // NULL if it has succeeded. It is borrowed, so do not free it.
    const wsmp_error *error;
    wsmp_message reply;
} wsmp_completion;

// A request or a one-way message. Its texts do not end in a zero byte.
typedef struct {
    wsmp_message message;
    // The name of the key that its caller has proved.
    const char *key_name;
    size_t key_name_length;
    // The SPIFFE id that its caller's certificate has proved, or NULL.
    const char *identity;
    size_t identity_length;
    // How long its caller still waits, or -1 if that is not known.
    int64_t time_left_us;
    // Its caller's IPv6 address, or IPv4 address as ::ffff:a.b.c.d.
    uint8_t peer_address[16];
    uint16_t peer_port;
    uint8_t priority;
    // Its caller wants only a receipt, and gets no content.
    bool one_way;
} wsmp_request;

// Takes one request. It runs on the server's workers, on several at once if there are several, and
// must neither wait nor throw. `request` and `responder` last until it returns. If it has not used
// `responder` by then, the caller gets an error.
typedef void (*wsmp_handler)(void *context, const wsmp_request *request, wsmp_responder *responder);

// One service of a server.
typedef struct {
    // It may be NULL if there is an id.
    const char *name;
    // If it is NULL, the requests wait for `wsmp_server_take`.
    wsmp_handler handler;
    // The handler's first argument. It must last until the server has been freed.
    void *context;
    // The key names and SPIFFE ids that may call it, separated by commas. NULL allows all.
    const char *allow;
    // From 1 to 127, or 0 for any that is free.
    uint8_t id;
    // It takes streams in which the caller sends messages too.
    bool streams;
} wsmp_service;

// A request of a service that has no handler.
typedef struct {
    // Its service's `context`.
    void *context;
    // The program owns it, as if it had been deferred.
    wsmp_responder *responder;
    wsmp_request request;
} wsmp_job;

// What `wsmp_server_take` has found.
typedef struct {
    const wsmp_job *jobs;
    size_t job_count;
    // The tokens of the watched requests that nobody waits for any more.
    const uint64_t *cancelled;
    size_t cancelled_count;
} wsmp_events;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Makes a client with the keys and settings of the `wsmp.toml` at `config_path`. `addresses` are
// `host:port` or bare hosts, separated by commas. Sessions are made when calls need them.
wsmp_client *wsmp_client_connect(const char *config_path,
                                 const char *addresses,
                                 wsmp_error **error);

// Makes a client as `wsmp_client_connect` does, with `options`, which may be NULL.
wsmp_client *wsmp_client_connect_with(const char *config_path,
                                      const char *addresses,
                                      const wsmp_client_options *options,
                                      wsmp_error **error);

// Calls `service`, which is a name or an id in decimal, and waits for its reply. A `timeout_ms` of 0
// stands for the configuration's timeout. A handler must not call this.
wsmp_reply *wsmp_client_call(wsmp_client *client,
                             const char *service,
                             const void *content,
                             size_t length,
                             uint32_t timeout_ms,
                             wsmp_error **error);

// Makes `call`, and waits for its reply. A handler must not call this.
wsmp_reply *wsmp_client_call_with(const wsmp_client *client,
                                  const wsmp_call *call,
                                  wsmp_error **error);

// Makes `call` as the opening of a stream, and does not wait. If `sends` is false, only the service
// sends messages. Whether the call has failed shows in `wsmp_stream_receive`.
wsmp_stream *wsmp_client_stream(const wsmp_client *client,
                                const wsmp_call *call,
                                bool sends,
                                wsmp_error **error);

// Frees `client`. Its sessions are closed once its streams have been freed too.
void wsmp_client_free(wsmp_client *client);

// One line that says what has failed and why. It is safe to print, and lasts as long as `error`.
const char *wsmp_error_message(const wsmp_error *error);

// The server's own words if it has answered with `error`, or else NULL. They last as long as `error`.
const char *wsmp_error_peer_message(const wsmp_error *error);

// The class of `error`.
wsmp_error_kind wsmp_error_get_kind(const wsmp_error *error);

// Whether the request may have been executed. If not, it never will be, and is safe to send again.
bool wsmp_error_may_have_run(const wsmp_error *error);

// Frees `error`.
void wsmp_error_free(wsmp_error *error);

// Makes a client for an event loop, from the same arguments as `wsmp_client_connect_with`.
wsmp_local_client *wsmp_local_connect(const char *config_path,
                                      const char *addresses,
                                      const wsmp_client_options *options,
                                      wsmp_error **error);

// Queues `count` calls for the next poll. Unless it is cancelled, each ends in exactly one
// completion, even one that is not valid. Their timeouts count from the first call since the last poll.
void wsmp_local_submit(wsmp_local_client *client,
                       const wsmp_call *calls,
                       size_t count);

// Sends what has been submitted, and takes what has arrived. It never waits. It returns the calls
// that have ended, and sets `*count`. They are borrowed until the next poll.
const wsmp_completion *wsmp_local_poll(wsmp_local_client *client, size_t *count);

// A descriptor that is readable when packets have come. Do not read from it or close it. Wait on it
// for no longer than `wsmp_local_timeout_us`, since calls also end without a packet.
int wsmp_local_fd(const wsmp_local_client *client);

// The microseconds after which it must be polled, even if its descriptor is not readable and no call
// is open. Ask after a poll, since what has been submitted since does not count.
uint64_t wsmp_local_timeout_us(const wsmp_local_client *client);

// For a loop with nothing else to wait for: waits until a poll may have something to do, or for at
// most `limit_ms`. While replies come quickly it returns at once, so that the loop spins.
void wsmp_local_wait(wsmp_local_client *client, uint32_t limit_ms);

// Ends the open calls that have one of `count` tokens, with no completion. A server that has the
// request is told. This takes one pass over all open calls.
void wsmp_local_cancel(wsmp_local_client *client, const uint64_t *tokens, size_t count);

// Closes its sessions, and frees `client`. Open calls get no completion.
void wsmp_local_free(wsmp_local_client *client);

// The content of `reply`, which lasts as long as that. It sets `*length`.
const void *wsmp_reply_content(const wsmp_reply *reply, size_t *length);

// The metadata of `reply`, which lasts as long as that. It sets `*count`.
const wsmp_pair *wsmp_reply_metadata(const wsmp_reply *reply, size_t *count);

// Frees `reply`.
void wsmp_reply_free(wsmp_reply *reply);

// Answers with `reply`, which is empty if it is NULL. It never waits. If `reply` is not valid, the
// caller gets an error that says why.
void wsmp_respond(wsmp_responder *responder, const wsmp_message *reply);

// Answers each of `count` responders with the reply in the same place. That costs less than one by
// one, and lets the replies share packets. If `replies` is NULL, they are all empty.
void wsmp_respond_all(wsmp_responder *const *responders, const wsmp_message *replies, size_t count);

// Answers with an error. `fault` is a `wsmp_fault`, and the caller sees up to 512 bytes of `message`.
void wsmp_responder_fail(wsmp_responder *responder,
                         int fault,
                         const char *message);

// Leaves the answer for later. The result outlasts the handler, and may go to any thread. The request
// does not, so copy what is needed of it.
wsmp_responder *wsmp_responder_defer(wsmp_responder *responder);

// Answers with a stream, which outlasts the handler and may go to any thread. A handler must not
// wait in it. A watch on the responder goes on.
wsmp_stream *wsmp_responder_stream(wsmp_responder *responder);

// Whether nobody waits for the answer any more. The responder must still be used up.
bool wsmp_responder_is_cancelled(const wsmp_responder *responder);

// Starts a server of `count` services, with the keys and settings of the `wsmp.toml` at
// `config_path`. `listen` overrides its address, unless it is NULL. The service "echo" is built in.
wsmp_server *wsmp_server_start(const char *config_path,
                               const char *listen,
                               const wsmp_service *services,
                               size_t count,
                               wsmp_error **error);

// The address that it is bound to, as `host:port`. That lasts as long as `server`.
const char *wsmp_server_address(const wsmp_server *server);

// A descriptor that is readable when `wsmp_server_take` has something. Do not read from it or close it.
int wsmp_server_fd(const wsmp_server *server);

// Takes the requests of the services that have no handler, and never waits. All but their responders
// are borrowed until the next call of this or of `wsmp_server_free`, so only one thread at a time may take
// them. Up to 256 MiB of requests may be waiting or
// unanswered in a process, and further ones are refused as overloaded.
wsmp_events wsmp_server_take(const wsmp_server *server);

// Has `wsmp_server_take` give `token` once nobody waits for the answer of a deferred `responder`. The
// token may still come after the answer has been given.
void wsmp_server_watch(const wsmp_server *server,
                       wsmp_responder *responder,
                       uint64_t token);

// Refuses new sessions, sends clients elsewhere, and waits until every accepted request has been
// answered. It also waits for clients that have not closed their sessions, until no request has come
// for 1 s. It returns false if a request is unanswered at `timeout_ms`. A handler must not call this, and another
// thread has to keep calling `wsmp_server_take` if a service needs that.
bool wsmp_server_drain(const wsmp_server *server,
                       uint32_t timeout_ms);

// Stops and frees `server`, and gives up its unanswered requests. No handler runs once this has
// returned, and a handler must not call it. Deferred responders and streams must still be used up.
void wsmp_server_free(wsmp_server *server);

// Queues `message`. While the reader is behind, it waits for up to `timeout_ms`, or without limit if
// that is negative. It fails once the stream has ended; at a caller, `wsmp_stream_receive` tells why.
wsmp_status wsmp_stream_send(const wsmp_stream *stream,
                             const wsmp_message *message,
                             int timeout_ms,
                             wsmp_error **error);

// Waits for the next message for up to `timeout_ms`, or without limit if that is negative. With
// WSMP_OK and WSMP_END it sets `*message`, which the caller frees.
wsmp_status wsmp_stream_receive(const wsmp_stream *stream,
                                int timeout_ms,
                                wsmp_reply **message,
                                wsmp_error **error);

// For an event loop: a descriptor for sending if `sends`, and otherwise for receiving. After a later
// WSMP_AGAIN, it becomes readable when another try is worthwhile. Do not read from it or close it.
// It returns -1 if it fails.
int wsmp_stream_fd(const wsmp_stream *stream,
                   bool sends,
                   wsmp_error **error);

// Closes this end's direction with a last message, which may be NULL. A service's is its reply, and
// ends the stream. It never waits.
bool wsmp_stream_finish(const wsmp_stream *stream, const wsmp_message *closing, wsmp_error **error);

// Ends this end's direction with an error, after the messages that are queued. `fault` is a
// `wsmp_fault`, and the peer sees up to 512 bytes of `message`.
void wsmp_stream_fail(const wsmp_stream *stream, int fault, const char *message);

// Gives up a stream that has not ended, and tells the peer. Threads that wait in it return an error.
void wsmp_stream_cancel(const wsmp_stream *stream);

// Frees `stream`, and cancels it unless it has ended.
void wsmp_stream_free(wsmp_stream *stream);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* WSMP_H */
