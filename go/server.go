package wsmp

// #include <stdlib.h>
// #include "batch.h"
import "C"

import (
	"context"
	"errors"
	"log"
	"net/netip"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
)

// drainStep is how often a shutdown looks at its context. It is longer than the second of quiet
// that a drain waits for if a client has not closed its session.
const drainStep = 1200 * time.Millisecond

// A Handler answers one request, and may wait without holding up any other. ctx has the caller's deadline, and ends when
// the caller cancels or the handler returns. If it panics, that one request fails.
type Handler func(ctx context.Context, request *Request) (Message, error)

// A StreamHandler is a [Handler] that also gets the request's stream. What it returns closes that.
type StreamHandler func(ctx context.Context, request *Request, stream *Stream) (Message, error)

// A Service has a name or an id, and one of the two kinds of handlers.
type Service struct {
	Name string
	// ID is from 1 to 127, or 0 for any that is free.
	ID uint8
	// Allow has the key names and SPIFFE ids that may call it. If it is nil, all may.
	Allow         []string
	Handler       Handler
	StreamHandler StreamHandler
}

// A Server answers calls, from [Listen] until it is shut down or closed.
type Server struct {
	address  string
	services map[unsafe.Pointer]*Service
	waiter   *waiter
	isClosed atomic.Bool
	stopped  chan struct{}
	// closing is held for reading through a step of a drain, and for writing by Close.
	closing sync.RWMutex

	watchMu sync.Mutex
	server  *C.wsmp_server
	watched map[uint64]*job
	tokens  uint64

	replies replier
	pool    pool
}

// Listen starts a server with the keys and settings of the wsmp.toml at configPath. address overrides
// the one in there, unless it is empty. The service "echo" is built in.
func Listen(configPath, address string, services ...Service) (*Server, error) {
	s := &Server{services: map[unsafe.Pointer]*Service{}, watched: map[uint64]*job{}, stopped: make(chan struct{})}
	s.pool.wakeup.L = &s.pool.mu
	var own texts
	defer own.free()
	var declared []C.wsmp_service
	for _, service := range services {
		service := service
		if (service.Handler == nil) == (service.StreamHandler == nil) {
			s.freeContexts()
			return nil, &Error{Kind: ErrConfig, message: "a service needs either a Handler or a StreamHandler"}
		}
		// C may keep no pointer to Go's memory, so a byte of its own stands for the service.
		key := C.malloc(1)
		s.services[key] = &service
		declared = append(declared, C.wsmp_service{
			name:    own.add(service.Name),
			id:      C.uint8_t(service.ID),
			allow:   own.addList(service.Allow),
			streams: service.StreamHandler != nil,
			context: key,
		})
	}
	var cause *C.wsmp_error
	s.server = C.wsmp_server_start(own.add(configPath), own.add(address), first(declared), C.size_t(len(declared)), &cause)
	if s.server == nil {
		s.freeContexts()
		return nil, takeError(cause)
	}
	var err *Error
	if s.waiter, err = newWaiter(C.wsmp_server_fd(s.server)); err != nil {
		C.wsmp_server_free(s.server)
		s.freeContexts()
		return nil, err
	}
	s.address = C.GoString(C.wsmp_server_address(s.server))
	go s.dispatch(s.server)
	return s, nil
}

func (s *Server) freeContexts() {
	for key := range s.services {
		C.free(key)
	}
}

// Address returns the address that it is bound to.
func (s *Server) Address() string {
	return s.address
}

// dispatch starts a handler for each request, until the server is closed.
func (s *Server) dispatch(server *C.wsmp_server) {
	defer close(s.stopped)
	defer s.pool.close()
	// Requests in a row mostly have one caller, and share these texts.
	var keyName, identity string
	for !s.isClosed.Load() {
		events := C.wsmp_server_take(server)
		if events.cancelled_count > 0 {
			for _, token := range unsafe.Slice(events.cancelled, events.cancelled_count) {
				if j := s.unwatch(uint64(token)); j != nil {
					j.abandon()
				}
			}
		}
		if events.job_count == 0 {
			s.waiter.wait()
			continue
		}
		isOurs := s.replies.claim()
		now := time.Now()
		jobs := unsafe.Slice(events.jobs, events.job_count)
		batch := make([]*job, 0, len(jobs))
		for i := range jobs {
			request := &jobs[i].request
			reuse(&keyName, request.key_name, request.key_name_length)
			reuse(&identity, request.identity, request.identity_length)
			peer := netip.AddrFrom16(*(*[16]byte)(unsafe.Pointer(&request.peer_address))).Unmap()
			j := &job{server: s, service: s.services[jobs[i].context], responder: jobs[i].responder}
			j.request = Request{
				Message:  copyMessage(&request.message),
				KeyName:  keyName,
				Identity: identity,
				Peer:     netip.AddrPortFrom(peer, uint16(request.peer_port)),
				Priority: uint8(request.priority),
				OneWay:   bool(request.one_way),
			}
			if request.time_left_us >= 0 {
				j.deadline = now.Add(time.Duration(request.time_left_us) * time.Microsecond)
			}
			batch = append(batch, j)
		}
		s.pool.add(batch)
		if isOurs {
			// Quick handlers finish meanwhile, and their replies share a packet.
			runtime.Gosched()
			s.replies.flush()
		}
	}
}

func reuse(text *string, start *C.char, length C.size_t) {
	if bytes := view(unsafe.Pointer(start), length); *text != string(bytes) {
		*text = string(bytes)
	}
}

var errNoReturn = errors.New("the handler did not return")

func (s *Server) handle(j *job) {
	var stream *Stream
	reply, err := Message{}, errNoReturn
	defer func() {
		if cause := recover(); cause != nil {
			log.Printf("wsmp: the handler of service %q has panicked: %v\n%s", j.service.Name, cause, debug.Stack())
			err = errors.New("the handler panicked")
		}
		if stream != nil {
			stream.answer(reply, err)
		}
		if token := j.end(context.Canceled); token != 0 {
			s.unwatch(token)
		}
		if stream == nil {
			s.replies.answer(j.responder, reply, err)
		}
	}()
	if j.service.Handler != nil {
		reply, err = j.service.Handler(j, &j.request)
	} else {
		// The stream uses the responder up, so the watch has to begin first.
		j.Done()
		stream = newStream(j, C.wsmp_responder_stream(j.responder))
		stream.closeWithContext()
		reply, err = j.service.StreamHandler(j, &j.request, stream)
	}
	// An error's methods can panic too, so they run before the deferred function does.
	if err != nil {
		err = faultError{errors.New(err.Error()), Fault(faultOf(err))}
	}
}

// watch has j abandoned once its caller no longer waits. It fails if the server has been closed.
func (s *Server) watch(j *job) bool {
	s.watchMu.Lock()
	defer s.watchMu.Unlock()
	if s.server == nil {
		return false
	}
	s.tokens++
	j.token = s.tokens
	s.watched[j.token] = j
	C.wsmp_server_watch(s.server, j.responder, C.uint64_t(j.token))
	return true
}

func (s *Server) unwatch(token uint64) *job {
	s.watchMu.Lock()
	defer s.watchMu.Unlock()
	j := s.watched[token]
	delete(s.watched, token)
	return j
}

// Shutdown sends clients elsewhere, waits until every accepted request has been answered, and closes
// the server. If ctx ends first, it closes the server then, and returns that context's error. It
// notices that ctx has been cancelled within 1.2 s.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.Close()
	for ctx.Err() == nil {
		step, isLast := drainStep, false
		if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < step {
			step, isLast = time.Until(deadline), true
		}
		if step <= 0 {
			return context.DeadlineExceeded
		}
		start := time.Now()
		isIdle, err := s.drain(step)
		// If the whole step has passed, requests are still coming.
		if err != nil || isIdle && (isLast || time.Since(start) < step) {
			return err
		}
	}
	return ctx.Err()
}

// drain waits for up to limit, and returns whether every accepted request has been answered.
func (s *Server) drain(limit time.Duration) (bool, error) {
	s.closing.RLock()
	defer s.closing.RUnlock()
	if s.isClosed.Load() {
		return false, closedError("server", true)
	}
	return bool(C.wsmp_server_drain(s.server, milliseconds(limit))), nil
}

// Close stops the server at once. Its unanswered requests are given up, and their contexts end.
func (s *Server) Close() error {
	s.closing.Lock()
	defer s.closing.Unlock()
	if s.isClosed.Swap(true) {
		return nil
	}
	s.waiter.close()
	<-s.stopped
	s.watchMu.Lock()
	server, watched := s.server, s.watched
	s.server, s.watched = nil, nil
	s.watchMu.Unlock()
	C.wsmp_server_free(server)
	s.freeContexts()
	for _, j := range watched {
		j.end(context.Canceled)
	}
	return nil
}
