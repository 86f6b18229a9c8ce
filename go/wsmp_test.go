package wsmp_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"time"

	"wsmp"
)

// patient is longer than any test should need, on the slowest machine.
const patient = time.Minute

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// node returns the configuration of a node that has a key and a certificate.
func node(t *testing.T) string {
	folder := t.TempDir()
	for _, arguments := range []string{"init .", "cert init shop.example", "cert issue go --out ."} {
		command := exec.Command(os.Getenv("WSMP_BIN"), strings.Fields(arguments)...)
		command.Dir = folder
		must(command.Output())
	}
	path := filepath.Join(folder, "wsmp.toml")
	settings := "certificate = { chain = 'svid.pem', key = 'svid.key', trust = 'bundle.pem' }"
	must(0, os.WriteFile(path, []byte(settings), 0o600))
	return path
}

func pair(t *testing.T, services ...wsmp.Service) (*wsmp.Server, *wsmp.Client) {
	config := node(t)
	server := must(wsmp.Listen(config, "127.0.0.1:0", services...))
	options := wsmp.ClientOptions{Timeout: patient, ServerIdentities: []string{"spiffe://shop.example/go"}}
	client := must(wsmp.Connect(config, []string{server.Address()}, &options))
	t.Cleanup(func() { client.Close(); server.Close() })
	return server, client
}

func echo(_ context.Context, request *wsmp.Request) (wsmp.Message, error) {
	return request.Message, nil
}

func wantError(t *testing.T, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Fatalf("got %v, want %v", err, target)
		}
	}
}

func TestEachOfManyCallersGetsItsOwnReply(t *testing.T) {
	_, client := pair(t, wsmp.Service{Name: "a", Handler: echo}, wsmp.Service{ID: 7, Handler: echo})
	var callers sync.WaitGroup
	for caller := 0; caller < 300; caller++ {
		callers.Add(1)
		go func(caller int) {
			defer callers.Done()
			for round := 0; round < 30; round++ {
				call := wsmp.Call{Service: []string{"a", "7"}[round%2]}
				call.Content = bytes.Repeat([]byte(fmt.Sprint(caller, round)), round*round)
				if caller == 0 {
					call.Content = bytes.Repeat(call.Content, 100)
				}
				if round%3 == 0 {
					call.Metadata = wsmp.Metadata{{Name: "caller", Value: fmt.Sprint(caller)}, {Name: "empty"}}
				}
				reply, err := client.Do(context.Background(), call)
				if err != nil || !bytes.Equal(reply.Content, call.Content) || fmt.Sprint(reply.Metadata) != fmt.Sprint(call.Metadata) {
					t.Errorf("caller %d, round %d: %v", caller, round, err)
				}
			}
		}(caller)
	}
	callers.Wait()
}

func TestAHandlerKnowsItsCallerAndItsDeadline(t *testing.T) {
	_, client := pair(t, wsmp.Service{Name: "who", Handler: func(ctx context.Context, r *wsmp.Request) (wsmp.Message, error) {
		deadline, _ := ctx.Deadline()
		hours := time.Until(deadline).Round(time.Hour)
		return wsmp.Message{Content: []byte(fmt.Sprintln(r.KeyName, r.Identity, r.Peer.Addr(), r.Priority, hours))}, nil
	}})
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Hour)
	defer cancel()
	reply := must(client.Do(ctx, wsmp.Call{Service: "who", Priority: 9}))
	if got := string(reply.Content); got != "default spiffe://shop.example/go 127.0.0.1 9 3h0m0s\n" {
		t.Fatal(got)
	}
}

func TestErrorsHaveTheirKinds(t *testing.T) {
	log.SetOutput(io.Discard)
	fail := func(_ context.Context, request *wsmp.Request) (wsmp.Message, error) {
		switch string(request.Content) {
		case "panic":
			panic("on purpose")
		case "bad":
			return wsmp.Message{}, fmt.Errorf("wrapped: %w", wsmp.Errorf(wsmp.BadRequest, "no good"))
		case "metadata":
			return wsmp.Message{Metadata: wsmp.Metadata{{Name: "two words"}}}, nil
		}
		return wsmp.Message{}, io.ErrUnexpectedEOF
	}
	server, client := pair(t, wsmp.Service{Name: "fail", Handler: fail},
		wsmp.Service{Name: "shut", Handler: echo, Allow: []string{"spiffe://shop.example/other"}},
		wsmp.Service{Name: "nobody", Handler: echo, Allow: []string{}})
	for _, c := range []struct {
		service, content string
		kind             wsmp.Kind
		mayHaveRun       bool
		words            string
	}{
		{"fail", "", wsmp.ErrFailed, true, "unexpected EOF"},
		{"fail", "panic", wsmp.ErrFailed, true, "panicked"},
		{"fail", "bad", wsmp.ErrBadRequest, false, "wrapped: no good"},
		{"fail", "metadata", wsmp.ErrFailed, true, "in its reply"},
		{"shut", "", wsmp.ErrForbidden, false, "spiffe://shop.example/go"},
		{"nobody", "", wsmp.ErrForbidden, false, ""},
		{"missing", "", wsmp.ErrUnknownService, false, "missing"},
		{"fail\x00", "", wsmp.ErrConfig, false, "service"},
		{"fail", strings.Repeat("x", 9<<20), wsmp.ErrTooLarge, false, ""},
	} {
		_, err := client.Call(context.Background(), c.service, []byte(c.content))
		var found *wsmp.Error
		if !errors.Is(err, c.kind) || !errors.As(err, &found) || found.MayHaveRun != c.mayHaveRun || !strings.Contains(err.Error(), c.words) {
			t.Errorf("%q, %.10q: %#v", c.service, c.content, err)
		}
	}
	_, err := wsmp.Connect("missing.toml", []string{"127.0.0.1"}, nil)
	wantError(t, err, wsmp.ErrConfig)
	_, err = wsmp.Listen(node(t), server.Address())
	wantError(t, err, wsmp.ErrSystem)
}

// waiting returns a service that says when a request has come, and how its context has ended.
func waiting() (wsmp.Service, chan struct{}, chan error) {
	started, ended := make(chan struct{}, 5000), make(chan error, 5000)
	return wsmp.Service{Name: "wait", Handler: func(ctx context.Context, _ *wsmp.Request) (wsmp.Message, error) {
		started <- struct{}{}
		<-ctx.Done()
		ended <- ctx.Err()
		return wsmp.Message{}, ctx.Err()
	}}, started, ended
}

func TestAContextEndsTheCallAtBothEnds(t *testing.T) {
	service, started, ended := waiting()
	_, client := pair(t, service)
	ctx, cancel := context.WithCancel(context.Background())
	go func() { <-started; cancel() }()
	_, err := client.Call(ctx, "wait", nil)
	wantError(t, err, context.Canceled, wsmp.ErrCancelled)
	wantError(t, <-ended, context.Canceled)

	ctx, cancel = context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_, err = client.Call(ctx, "wait", nil)
	wantError(t, err, context.DeadlineExceeded, wsmp.ErrTimeout)
	<-ended
}

func TestWaitingCallsHoldNoThreadsAndEndWithTheirClient(t *testing.T) {
	const count = 2000
	service, started, ended := waiting()
	_, client := pair(t, service)
	failures := make(chan error)
	for i := 0; i < count; i++ {
		go func() { _, err := client.Call(context.Background(), "wait", nil); failures <- err }()
	}
	for i := 0; i < count; i++ {
		<-started
	}
	if threads := pprof.Lookup("threadcreate").Count(); threads > count/4 {
		t.Errorf("%d threads", threads)
	}
	client.Close()
	for i := 0; i < count; i++ {
		wantError(t, <-failures, wsmp.ErrClosed)
		wantError(t, <-ended, context.Canceled)
	}
	_, err := client.Call(context.Background(), "wait", nil)
	wantError(t, err, wsmp.ErrClosed)
}

func TestShutdownFinishesAcceptedRequestsOrGivesUpWithItsContext(t *testing.T) {
	started := make(chan struct{})
	server, client := pair(t, wsmp.Service{Name: "slow", Handler: func(ctx context.Context, r *wsmp.Request) (wsmp.Message, error) {
		close(started)
		time.Sleep(time.Second)
		return r.Message, ctx.Err()
	}})
	stopped := make(chan error)
	go func() { <-started; stopped <- server.Shutdown(context.Background()) }()
	if reply := must(client.Call(context.Background(), "slow", []byte("kept"))); string(reply) != "kept" || <-stopped != nil {
		t.Fatal(reply)
	}

	service, begun, ended := waiting()
	server, client = pair(t, service)
	go client.Call(context.Background(), "wait", nil)
	<-begun
	ctx, cancel := context.WithTimeout(context.Background(), 300*time.Millisecond)
	defer cancel()
	wantError(t, server.Shutdown(ctx), context.DeadlineExceeded)
	wantError(t, <-ended, context.Canceled)
}

func TestAStreamCarriesMessagesBothWaysBeyondItsWindow(t *testing.T) {
	_, client := pair(t, wsmp.Service{Name: "back", StreamHandler: func(_ context.Context, _ *wsmp.Request, s *wsmp.Stream) (wsmp.Message, error) {
		for {
			message, err := s.Recv()
			if err == io.EOF {
				return s.Closing(), nil
			} else if err == nil {
				err = s.Send(message)
			}
			if err != nil {
				return wsmp.Message{}, err
			}
		}
	}})
	stream := must(client.Stream(context.Background(), wsmp.Call{Service: "back"}))
	content := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 40_000) }
	go func() {
		for i := 0; i < 300; i++ {
			must(0, stream.Send(wsmp.Message{Content: content(i)}))
		}
		must(0, stream.Finish(wsmp.Message{Metadata: wsmp.Metadata{{Name: "end", Value: "yes"}}}))
	}()
	for i := 0; i < 300; i++ {
		if !bytes.Equal(must(stream.Recv()).Content, content(i)) {
			t.Fatalf("message %d", i)
		}
	}
	_, err := stream.Recv()
	if end, _ := stream.Closing().Metadata.Get("end"); err != io.EOF || end != "yes" {
		t.Fatal(err, end)
	}
}

func TestAStreamEndsWithItsContextOrItsHandlersError(t *testing.T) {
	ended := make(chan error, 1)
	_, client := pair(t, wsmp.Service{Name: "feed", StreamHandler: func(ctx context.Context, r *wsmp.Request, s *wsmp.Stream) (wsmp.Message, error) {
		must(0, s.Send(wsmp.Message{}))
		if len(r.Content) == 0 {
			<-ctx.Done()
			ended <- ctx.Err()
		}
		return wsmp.Message{}, errors.New("broken")
	}})
	stream := must(client.StreamReply(context.Background(), wsmp.Call{Service: "feed", Message: wsmp.Message{Content: []byte("fail")}}))
	must(stream.Recv())
	_, err := stream.Recv()
	wantError(t, err, wsmp.ErrFailed)

	ctx, cancel := context.WithCancel(context.Background())
	stream = must(client.StreamReply(ctx, wsmp.Call{Service: "feed"}))
	must(stream.Recv())
	time.AfterFunc(50*time.Millisecond, cancel)
	_, err = stream.Recv()
	wantError(t, err, context.Canceled)
	wantError(t, <-ended, context.Canceled)
}

func TestADeadlineDoesNotHideThatNoServerHasAnswered(t *testing.T) {
	silent := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer silent.Close()
	client := must(wsmp.Connect(node(t), []string{silent.LocalAddr().String()}, nil))
	defer client.Close()
	// A stalled machine may keep the library from answering in time, so one good try is enough.
	for start := time.Now(); time.Since(start) < patient; {
		ctx, cancel := context.WithTimeout(context.Background(), 50*time.Millisecond)
		_, err := client.Call(ctx, "echo", nil)
		cancel()
		wantError(t, err, context.DeadlineExceeded)
		var cause *wsmp.Error
		if errors.Is(err, wsmp.ErrUnreachable) && errors.As(err, &cause) && !cause.MayHaveRun {
			return
		}
	}
	t.Fatal("the cause was never told")
}

func TestAnErrorThatPanicsFailsOnlyItsRequest(t *testing.T) {
	log.SetOutput(io.Discard)
	_, client := pair(t, wsmp.Service{Name: "nil", Handler: func(context.Context, *wsmp.Request) (wsmp.Message, error) {
		var typed *os.PathError
		return wsmp.Message{}, typed
	}})
	_, err := client.Call(context.Background(), "nil", nil)
	wantError(t, err, wsmp.ErrFailed)
	must(client.Call(context.Background(), "echo", nil))
}
