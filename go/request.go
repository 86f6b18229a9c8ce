package wsmp

// #include "batch.h"
import "C"

import (
	"context"
	"net/netip"
	"sync"
	"time"
)

// A Request is what a handler is given. The handler may keep it.
type Request struct {
	Message
	// KeyName names the key that the caller has proved.
	KeyName string
	// Identity is the SPIFFE id that the caller's certificate has proved, or empty.
	Identity string
	Peer     netip.AddrPort
	Priority uint8
	// The caller of a OneWay request wants only a receipt, and gets no content.
	OneWay bool
}

// A job is a request that is being handled, and its handler's context. Most handlers never look at
// that, so the library is asked to watch for a cancellation only once one does.
type job struct {
	request  Request
	server   *Server
	service  *Service
	deadline time.Time

	mu        sync.Mutex
	responder *C.wsmp_responder
	done      chan struct{}
	err       error
	token     uint64
}

func (j *job) Deadline() (time.Time, bool) {
	return j.deadline, !j.deadline.IsZero()
}

func (j *job) Done() <-chan struct{} {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.done == nil {
		j.done = make(chan struct{})
		if j.err == nil && !j.server.watch(j) {
			j.err = context.Canceled
		}
		if j.err != nil {
			close(j.done)
		}
	}
	return j.done
}

func (j *job) Err() error {
	j.Done()
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.err
}

func (j *job) Value(any) any {
	return nil
}

// end ends the context with cause, unless it has ended. It returns the token that it was watched by, or 0.
func (j *job) end(cause error) uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.err == nil {
		j.err = cause
		if j.done != nil {
			close(j.done)
		}
	}
	return j.token
}

// deadlineSlack allows for a caller whose time runs out a moment before ours, and who then cancels.
const deadlineSlack = 5 * time.Millisecond

// abandon ends the context of a job whose caller no longer waits.
func (j *job) abandon() {
	if !j.deadline.IsZero() && time.Until(j.deadline) < deadlineSlack {
		j.end(context.DeadlineExceeded)
	} else {
		j.end(context.Canceled)
	}
}
