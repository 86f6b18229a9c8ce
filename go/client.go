package wsmp

// #include "batch.h"
import "C"

import (
	"context"
	"math"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"
	"unsafe"
)

// spinTime is how long a client polls for a reply before it sleeps. Waking takes longer than a
// round trip within a data centre.
const spinTime = 50 * time.Microsecond

// ClientOptions override the [client] table of the configuration. A zero field overrides nothing.
type ClientOptions struct {
	// Key names the key to call with.
	Key string
	// A server must prove one of the ServerIdentities. They are either all SPIFFE ids, or all
	// identities as "wsmp identity" prints them.
	ServerIdentities []string
	// Timeout limits the calls whose context has no deadline.
	Timeout time.Duration
	// Sessions is how many sessions the calls are spread over.
	Sessions int
}

// A Call is a request with all that can be said about it.
type Call struct {
	// Service is a name, or an id in decimal.
	Service string
	Message
	// A higher Priority is sent first and shed last.
	Priority uint8
	// A OneWay call ends, with no content, once the service has taken it.
	OneWay bool
	// An AtMostOnce call is not sent again if its session is lost, and so never runs twice.
	AtMostOnce bool
}

// A Client calls the services of one or more servers. One goroutine does all of its I/O.
type Client struct {
	configPath, addresses string
	options               ClientOptions
	stopped               chan struct{}
	waiter                *waiter

	mu     sync.Mutex
	staged callBatch
	// open is indexed by the low half of a token, and free has its unused slots.
	open     []*openCall
	free     []uint32
	serial   uint32
	isParked bool
	isClosed bool

	// Streams have a client of their own, which is made for the first of them.
	streamsMu sync.Mutex
	streams   *C.wsmp_client
}

type openCall struct {
	token uint64
	done  chan struct{}
	reply Message
	err   error
}

var openCalls = sync.Pool{New: func() any { return &openCall{done: make(chan struct{}, 1)} }}

// A callBatch is what the next turn gives to C.
type callBatch struct {
	arena
	calls     []C.staged_call
	cancelled []C.uint64_t
	// The service of the last call. Calls in a row share its text.
	service string
}

func (b *callBatch) stage(call *Call, timeoutMs C.uint32_t) C.staged_call {
	staged := C.staged_call{
		timeout_ms:   timeoutMs,
		priority:     C.uint8_t(call.Priority),
		one_way:      C.bool(call.OneWay),
		at_most_once: C.bool(call.AtMostOnce),
	}
	if len(b.calls) > 0 && b.service == call.Service {
		staged.service = b.calls[len(b.calls)-1].service
	} else {
		// C would take what comes before a zero byte for the whole name.
		staged.service = b.addText(strings.ReplaceAll(call.Service, "\x00", `\0`)).start
		b.service = call.Service
	}
	staged.message = b.add(call.Message)
	return staged
}

func (b *callBatch) isEmpty() bool {
	return len(b.calls) == 0 && len(b.cancelled) == 0
}

func milliseconds(duration time.Duration) C.uint32_t {
	if duration > math.MaxUint32*time.Millisecond {
		return math.MaxUint32
	}
	return C.uint32_t((duration + time.Millisecond - 1) / time.Millisecond)
}

// timeoutOf gives 0 for a context without a deadline, and fails for one that has ended.
func timeoutOf(ctx context.Context) (C.uint32_t, error) {
	if err := ctx.Err(); err != nil {
		return 0, contextError(err, false)
	}
	deadline, ok := ctx.Deadline()
	if !ok {
		return 0, nil
	}
	if left := time.Until(deadline); left > 0 {
		return milliseconds(left), nil
	}
	return 0, contextError(context.DeadlineExceeded, false)
}

// Connect makes a client with the keys and settings of the wsmp.toml at configPath. Each address is
// host:port or a bare host. options may be nil. Sessions are made when calls need them.
func Connect(configPath string, addresses []string, options *ClientOptions) (*Client, error) {
	if configPath == "" || len(addresses) == 0 {
		return nil, &Error{Kind: ErrConfig, message: "a client needs a configuration's path, and an address"}
	}
	// The first stream reads the file again, perhaps from another working directory.
	if absolute, err := filepath.Abs(configPath); err == nil {
		configPath = absolute
	}
	c := &Client{configPath: configPath, addresses: strings.Join(addresses, ","), stopped: make(chan struct{})}
	if options != nil {
		c.options = *options
		pinned := options.ServerIdentities
		c.options.ServerIdentities = append(pinned[:0:0], pinned...)
	}
	if c.options.Timeout < 0 || c.options.Sessions < 0 || c.options.Sessions > math.MaxInt32 {
		return nil, &Error{Kind: ErrConfig, message: "the timeout or the number of sessions is out of range"}
	}
	var own texts
	defer own.free()
	var cause *C.wsmp_error
	local := C.wsmp_local_connect(own.add(configPath), own.add(c.addresses), c.options.toC(&own), &cause)
	if local == nil {
		return nil, takeError(cause)
	}
	var err *Error
	if c.waiter, err = newWaiter(C.wsmp_local_fd(local)); err != nil {
		C.wsmp_local_free(local)
		return nil, err
	}
	go c.drive(local)
	return c, nil
}

func (o *ClientOptions) toC(own *texts) *C.wsmp_client_options {
	return &C.wsmp_client_options{
		key:               own.add(o.Key),
		server_identities: own.addList(o.ServerIdentities),
		timeout_ms:        milliseconds(o.Timeout),
		sessions:          C.uint32_t(o.Sessions),
	}
}

// Call sends content to a service, and returns its reply. The service is told the deadline of ctx,
// and whether that is cancelled. Without a deadline, the client's timeout applies.
func (c *Client) Call(ctx context.Context, service string, content []byte) ([]byte, error) {
	reply, err := c.Do(ctx, Call{Service: service, Message: Message{Content: content}})
	return reply.Content, err
}

// Do makes a call as [Client.Call] does, with metadata or options, and returns the whole reply.
func (c *Client) Do(ctx context.Context, call Call) (Message, error) {
	timeoutMs, err := timeoutOf(ctx)
	if err != nil {
		return Message{}, err
	}
	open := openCalls.Get().(*openCall)
	if !c.submit(&call, timeoutMs, open) {
		return Message{}, closedError("client", false)
	}
	if ended := ctx.Done(); ended == nil {
		<-open.done
	} else {
		select {
		case <-open.done:
		case <-ended:
			if !endsByItself(ctx, open.done) {
				c.cancel(open, contextError(ctx.Err(), true))
				<-open.done
			}
		}
	}
	reply, err := open.reply, markLate(ctx, open.err)
	open.reply, open.err = Message{}, nil
	openCalls.Put(open)
	return reply, err
}

// timeoutSlack is how long after a context's deadline the library's own timeout may end a call.
const timeoutSlack = 10 * time.Millisecond

// endsByItself waits for done if the deadline of ctx has passed, and returns whether that has come.
// The library's error is worth the wait: it knows the cause, and whether the request may have run.
func endsByItself(ctx context.Context, done <-chan struct{}) bool {
	if ctx.Err() != context.DeadlineExceeded {
		return false
	}
	slack := time.NewTimer(timeoutSlack)
	defer slack.Stop()
	select {
	case <-done:
		return true
	case <-slack.C:
		return false
	}
}

func (c *Client) submit(call *Call, timeoutMs C.uint32_t, open *openCall) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isClosed {
		return false
	}
	if len(c.free) == 0 {
		c.free = append(c.free, uint32(len(c.open)))
		c.open = append(c.open, nil)
	}
	slot := c.free[len(c.free)-1]
	c.free = c.free[:len(c.free)-1]
	c.serial++
	open.token = uint64(c.serial)<<32 | uint64(slot)
	c.open[slot] = open
	staged := c.staged.stage(call, timeoutMs)
	staged.token = C.uint64_t(open.token)
	c.staged.calls = append(c.staged.calls, staged)
	c.unpark()
	return true
}

func (c *Client) cancel(open *openCall, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.end(open.token, Message{}, cause) {
		c.staged.cancelled = append(c.staged.cancelled, C.uint64_t(open.token))
		c.unpark()
	}
}

// end gives a call its result, unless it has one. The lock is held.
func (c *Client) end(token uint64, reply Message, err error) bool {
	open := c.open[uint32(token)]
	if open == nil || open.token != token {
		return false
	}
	c.open[uint32(token)] = nil
	c.free = append(c.free, uint32(token))
	open.reply, open.err = reply, err
	open.done <- struct{}{}
	return true
}

// unpark has the next turn begin. The lock is held.
func (c *Client) unpark() {
	if c.isParked {
		c.isParked = false
		c.waiter.interrupt()
	}
}

// drive takes turns until the client is closed.
func (c *Client) drive(local *C.wsmp_local_client) {
	defer close(c.stopped)
	defer C.wsmp_local_free(local)
	defer c.waiter.close()
	var batch callBatch
	var idleSince time.Time
	for {
		c.mu.Lock()
		batch, c.staged = c.staged, batch
		isClosed, isAwaiting := c.isClosed, len(c.free) < len(c.open)
		c.isParked = false
		c.mu.Unlock()

		hasWorked := c.turn(local, &batch)
		switch {
		case isClosed:
			return
		case hasWorked:
			idleSince = time.Time{}
		case isAwaiting && idleSince.IsZero():
			idleSince = time.Now()
		case !isAwaiting || time.Since(idleSince) > spinTime:
			c.park(time.Duration(C.wsmp_local_timeout_us(local)) * time.Microsecond)
		}
		// Callers that have their replies make their next calls meanwhile, and those share a packet.
		runtime.Gosched()
	}
}

// turn gives C the batch, empties that, and ends the calls that have their results.
func (c *Client) turn(local *C.wsmp_local_client, batch *callBatch) (hasWorked bool) {
	result := C.wsmpgo_turn(local, batch.toC(), first(batch.calls), C.size_t(len(batch.calls)),
		first(batch.cancelled), C.size_t(len(batch.cancelled)))
	hasWorked = !batch.isEmpty() || result.count > 0
	batch.reset()
	batch.calls = batch.calls[:0]
	batch.cancelled = batch.cancelled[:0]
	if result.count == 0 {
		return hasWorked
	}
	completions := unsafe.Slice(result.completions, result.count)
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range completions {
		if completion := &completions[i]; completion.error == nil {
			c.end(uint64(completion.token), copyMessage(&completion.reply), nil)
		} else {
			c.end(uint64(completion.token), Message{}, copyError(completion.error))
		}
	}
	return hasWorked
}

func (c *Client) park(limit time.Duration) {
	c.mu.Lock()
	isIdle := limit > 0 && c.staged.isEmpty() && !c.isClosed
	if isIdle {
		c.isParked = true
		c.waiter.setDeadline(time.Now().Add(limit))
	}
	c.mu.Unlock()
	if isIdle {
		c.waiter.wait()
	}
}

// Close fails the open calls with [ErrClosed], and ends the sessions. Open streams go on.
func (c *Client) Close() error {
	c.mu.Lock()
	c.isClosed = true
	for _, open := range c.open {
		if open != nil {
			c.staged.cancelled = append(c.staged.cancelled, C.uint64_t(open.token))
			c.end(open.token, Message{}, closedError("client", true))
		}
	}
	c.unpark()
	c.mu.Unlock()
	<-c.stopped

	c.streamsMu.Lock()
	defer c.streamsMu.Unlock()
	C.wsmp_client_free(c.streams)
	c.streams = nil
	return nil
}

// Stream makes call as the opening of a stream, in which both ends go on to send messages. The stream
// has no time limit but that of ctx. Close it, unless Recv has returned an error.
func (c *Client) Stream(ctx context.Context, call Call) (*Stream, error) {
	return c.openStream(ctx, &call, true)
}

// StreamReply opens a stream as [Client.Stream] does, in which only the service sends messages.
func (c *Client) StreamReply(ctx context.Context, call Call) (*Stream, error) {
	return c.openStream(ctx, &call, false)
}

func (c *Client) openStream(ctx context.Context, call *Call, sends bool) (*Stream, error) {
	timeoutMs, err := timeoutOf(ctx)
	if err != nil {
		return nil, err
	}
	c.streamsMu.Lock()
	defer c.streamsMu.Unlock()
	select {
	case <-c.stopped:
		return nil, closedError("client", false)
	default:
	}
	var cause *C.wsmp_error
	if c.streams == nil {
		var own texts
		defer own.free()
		c.streams = C.wsmp_client_connect_with(own.add(c.configPath), own.add(c.addresses), c.options.toC(&own), &cause)
		if c.streams == nil {
			return nil, takeError(cause)
		}
	}
	var batch callBatch
	staged := batch.stage(call, timeoutMs)
	opened := C.wsmpgo_open(c.streams, batch.toC(), staged, C.bool(sends), &cause)
	if opened == nil {
		return nil, takeError(cause)
	}
	return newCallerStream(ctx, opened), nil
}
