package wsmp

// #include "batch.h"
import "C"

import (
	"context"
	"errors"
	"io"
	"sync"
)

// A Stream is one end of a call in which messages follow the request. One goroutine may send on it
// while another receives.
type Stream struct {
	ctx      context.Context
	isCaller bool
	closed   chan struct{}
	closing  Message
	// ended is what Recv gives from now on.
	ended              error
	sending, receiving *waiter

	closeOnce sync.Once
	// mu is held for reading while the stream is used, and for writing to free it.
	mu     sync.RWMutex
	stream *C.wsmp_stream
}

func newStream(ctx context.Context, stream *C.wsmp_stream) *Stream {
	return &Stream{ctx: ctx, stream: stream, closed: make(chan struct{})}
}

func newCallerStream(ctx context.Context, stream *C.wsmp_stream) *Stream {
	s := newStream(ctx, stream)
	s.isCaller = true
	s.closeWithContext()
	return s
}

func (s *Stream) closeWithContext() {
	if ended := s.ctx.Done(); ended != nil {
		go func() {
			select {
			case <-ended:
				if !s.isCaller || !endsByItself(s.ctx, s.closed) {
					_ = s.Close()
				}
			case <-s.closed:
			}
		}()
	}
}

// retry runs try until that gives something other than WSMP_AGAIN, and waits in between.
func (s *Stream) retry(sends bool, try func(cause **C.wsmp_error) C.wsmp_status) (C.wsmp_status, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	own := &s.receiving
	if sends {
		own = &s.sending
	}
	for s.stream != nil {
		var cause *C.wsmp_error
		switch status := try(&cause); {
		case status == C.WSMP_ERROR:
			return status, s.explain(takeError(cause))
		case status != C.WSMP_AGAIN:
			return status, nil
		case *own != nil:
			(*own).wait()
		default:
			descriptor := C.wsmp_stream_fd(s.stream, C.bool(sends), &cause)
			if descriptor < 0 {
				return C.WSMP_ERROR, takeError(cause)
			}
			var err *Error
			if *own, err = newWaiter(descriptor); err != nil {
				err.MayHaveRun = true
				return C.WSMP_ERROR, err
			}
		}
	}
	return C.WSMP_ERROR, s.explain(closedError("stream", true))
}

// explain names the context as the cause, if that has closed the stream.
func (s *Stream) explain(err error) error {
	if cause := s.ctx.Err(); cause != nil && errors.Is(err, ErrClosed) {
		return contextError(cause, true)
	}
	return markLate(s.ctx, err)
}

// Send queues a message, and waits first if the reader is behind. It fails once the stream has ended.
// At a caller, Recv then tells why.
func (s *Stream) Send(message Message) error {
	return s.send(message, false)
}

// Finish closes a caller's direction with a last message, which may be empty. A handler finishes by returning.
func (s *Stream) Finish(closing Message) error {
	return s.send(closing, true)
}

func (s *Stream) send(message Message, isClosing bool) error {
	var own arena
	staged := own.add(message)
	_, err := s.retry(true, func(cause **C.wsmp_error) C.wsmp_status {
		return C.wsmpgo_send(s.stream, own.toC(), staged, C.bool(isClosing), cause)
	})
	return err
}

// Recv returns the next message, or [io.EOF] once the peer has finished.
func (s *Stream) Recv() (Message, error) {
	if s.ended != nil {
		return Message{}, s.ended
	}
	var received *C.wsmp_reply
	status, err := s.retry(false, func(cause **C.wsmp_error) C.wsmp_status {
		return C.wsmp_stream_receive(s.stream, 0, &received, cause)
	})
	switch status {
	case C.WSMP_OK:
		return takeReply(received), nil
	case C.WSMP_END:
		s.closing, s.ended = takeReply(received), io.EOF
	default:
		s.ended = err
	}
	if s.isCaller {
		_ = s.Close()
	}
	return Message{}, s.ended
}

func takeReply(reply *C.wsmp_reply) Message {
	defer C.wsmp_reply_free(reply)
	var length, count C.size_t
	content, metadata := C.wsmp_reply_content(reply, &length), C.wsmp_reply_metadata(reply, &count)
	return copyMessage(&C.wsmp_message{content: content, length: length, metadata: metadata, metadata_count: count})
}

// Closing returns what the peer has finished with, once Recv has returned [io.EOF]. For a caller,
// that is the service's reply.
func (s *Stream) Closing() Message {
	return s.closing
}

// Close frees the stream. If that has not ended, it is cancelled, and the peer is told.
func (s *Stream) Close() error {
	s.closeOnce.Do(func() {
		close(s.closed)
		// That ends the waits of those who hold the lock.
		C.wsmp_stream_cancel(s.stream)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.sending.close()
		s.receiving.close()
		C.wsmp_stream_free(s.stream)
		s.stream = nil
	})
	return nil
}

// answer ends a handler's stream with what that has returned.
func (s *Stream) answer(closing Message, err error) {
	defer s.Close()
	if err == nil {
		err = s.Finish(closing)
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if err != nil {
		var own texts
		defer own.free()
		C.wsmp_stream_fail(s.stream, faultOf(err), own.add(err.Error()))
	}
}
