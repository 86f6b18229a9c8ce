package wsmp

// #include "batch.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// A Kind is the class of an [Error]. Test for one with [errors.Is].
type Kind int

// The kinds of errors. Later versions may add more.
const (
	ErrInternal         Kind = C.WSMP_ERROR_INTERNAL          // A fault within the library.
	ErrConfig           Kind = C.WSMP_ERROR_CONFIG            // A setting, an argument or a key file is not valid.
	ErrSystem           Kind = C.WSMP_ERROR_SYSTEM            // The operating system has refused something, such as a port.
	ErrTooLarge         Kind = C.WSMP_ERROR_TOO_LARGE         // The content is longer than 8 MiB.
	ErrQueueFull        Kind = C.WSMP_ERROR_QUEUE_FULL        // The client has too many calls open.
	ErrUnreachable      Kind = C.WSMP_ERROR_UNREACHABLE       // No server has answered the handshake.
	ErrRefused          Kind = C.WSMP_ERROR_REFUSED           // The handshake was refused.
	ErrTimeout          Kind = C.WSMP_ERROR_TIMEOUT           // The call's time has run out.
	ErrRetriesExhausted Kind = C.WSMP_ERROR_RETRIES_EXHAUSTED // The call's session was lost, and it could not be sent again.
	ErrClosed           Kind = C.WSMP_ERROR_CLOSED            // The client or the stream has been closed.
	ErrUnknownService   Kind = C.WSMP_ERROR_UNKNOWN_SERVICE   // The server has no such service.
	ErrForbidden        Kind = C.WSMP_ERROR_FORBIDDEN         // The service does not allow this caller.
	ErrOverloaded       Kind = C.WSMP_ERROR_OVERLOADED        // The server has too much to do.
	ErrRateLimited      Kind = C.WSMP_ERROR_RATE_LIMITED      // The caller is over the server's rate limit.
	ErrBadRequest       Kind = C.WSMP_ERROR_BAD_REQUEST       // The service cannot take the request in this form.
	ErrFailed           Kind = C.WSMP_ERROR_FAILED            // The service has run and failed.
	ErrUnavailable      Kind = C.WSMP_ERROR_UNAVAILABLE       // Something behind the service is down or stuck.
	ErrReplyDropped     Kind = C.WSMP_ERROR_REPLY_DROPPED     // The service has run, but its reply cannot be delivered.
	ErrUnsupported      Kind = C.WSMP_ERROR_UNSUPPORTED       // The server is too old for this call.
	ErrInterrupted      Kind = C.WSMP_ERROR_INTERRUPTED       // The stream's session was lost.
	ErrCancelled        Kind = C.WSMP_ERROR_CANCELLED         // The caller has cancelled the stream or gone, or its deadline has passed.
)

var kindNames = map[Kind]string{
	ErrInternal:         "internal",
	ErrConfig:           "config",
	ErrSystem:           "system",
	ErrTooLarge:         "too large",
	ErrQueueFull:        "queue full",
	ErrUnreachable:      "unreachable",
	ErrRefused:          "refused",
	ErrTimeout:          "timeout",
	ErrRetriesExhausted: "retries exhausted",
	ErrClosed:           "closed",
	ErrUnknownService:   "unknown service",
	ErrForbidden:        "forbidden",
	ErrOverloaded:       "overloaded",
	ErrRateLimited:      "rate limited",
	ErrBadRequest:       "bad request",
	ErrFailed:           "failed",
	ErrUnavailable:      "unavailable",
	ErrReplyDropped:     "reply dropped",
	ErrUnsupported:      "unsupported",
	ErrInterrupted:      "interrupted",
	ErrCancelled:        "cancelled",
}

func (k Kind) Error() string {
	return "wsmp: " + kindNames[k]
}

// An Error says why a call, a stream or a start has failed. It is also [context.DeadlineExceeded] if
// it is of kind [ErrTimeout], or if the context's deadline has passed. One of kind [ErrCancelled] is
// also [context.Canceled].
type Error struct {
	Kind Kind
	// MayHaveRun is false if the request has not been executed and never will be, so that it is safe
	// to send again.
	MayHaveRun bool
	// PeerMessage has the server's own words, if it has answered with this error.
	PeerMessage string
	message     string
	// isLate says that the deadline of the call's context had passed.
	isLate bool
}

func (e *Error) Error() string {
	return "wsmp: " + e.message
}

// Is lets [errors.Is] find its kind.
func (e *Error) Is(target error) bool {
	return target == e.Kind ||
		target == context.DeadlineExceeded && (e.Kind == ErrTimeout || e.isLate) ||
		target == context.Canceled && e.Kind == ErrCancelled
}

func copyError(cause *C.wsmp_error) *Error {
	return &Error{
		Kind:        Kind(C.wsmp_error_get_kind(cause)),
		MayHaveRun:  bool(C.wsmp_error_may_have_run(cause)),
		PeerMessage: C.GoString(C.wsmp_error_peer_message(cause)),
		message:     C.GoString(C.wsmp_error_message(cause)),
	}
}

func takeError(cause *C.wsmp_error) *Error {
	defer C.wsmp_error_free(cause)
	return copyError(cause)
}

func contextError(cause error, mayHaveRun bool) *Error {
	kind := ErrCancelled
	if cause == context.DeadlineExceeded {
		kind = ErrTimeout
	}
	return &Error{Kind: kind, MayHaveRun: mayHaveRun, message: cause.Error()}
}

// markLate lets err match [context.DeadlineExceeded], if the deadline of ctx has passed.
func markLate(ctx context.Context, err error) error {
	if own, ok := err.(*Error); ok {
		deadline, ok := ctx.Deadline()
		own.isLate = ok && time.Until(deadline) <= 0
	}
	return err
}

func closedError(what string, mayHaveRun bool) *Error {
	return &Error{Kind: ErrClosed, MayHaveRun: mayHaveRun, message: "the " + what + " has been closed"}
}

// A Fault says why a handler answers with an error.
type Fault int

// All but Failed and Unavailable tell the caller that its request has not been executed.
const (
	Failed      Fault = C.WSMP_FAULT_FAILED      // The handler has run and failed.
	BadRequest  Fault = C.WSMP_FAULT_BAD_REQUEST // The request is not valid.
	Forbidden   Fault = C.WSMP_FAULT_FORBIDDEN   // The caller may not do this.
	Overloaded  Fault = C.WSMP_FAULT_OVERLOADED  // The service has too much to do.
	Unavailable Fault = C.WSMP_FAULT_UNAVAILABLE // Something that it depends on is down or stuck.
	NotReady    Fault = C.WSMP_FAULT_NOT_READY   // Something is down, so the caller may try elsewhere.
)

type faultError struct {
	error
	fault Fault
}

func (e faultError) Unwrap() error {
	return errors.Unwrap(e.error)
}

// Errorf returns an error with which a handler answers as fault. Any other error counts as [Failed].
// The caller sees up to 512 bytes of the text.
func Errorf(fault Fault, format string, arguments ...any) error {
	return faultError{fmt.Errorf(format, arguments...), fault}
}

func faultOf(err error) C.int {
	found := faultError{fault: Failed}
	errors.As(err, &found)
	return C.int(found.fault)
}
