// An echo server and its load, with a goroutine for each call: on the wsmp package, or on grpc-go with
// TLS. gRPC's messages are bare bytes, so it pays nothing for protobuf.
//
//	go-peers serve|load go|grpc-go SERVER --size N --inflight N --sessions N --seconds S
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"sort"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding"

	"wsmp"
)

const (
	warmUp = 100 * time.Millisecond
	window = 8 << 20
	// With many calls in flight, the clock is read for one in this many.
	sampling = 16
)

type call func(content []byte) ([]byte, error)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

type bareBytes struct{}

func (bareBytes) Name() string                        { return "proto" }
func (bareBytes) Marshal(message any) ([]byte, error) { return *message.(*[]byte), nil }
func (bareBytes) Unmarshal(data []byte, message any) error {
	*message.(*[]byte) = data
	return nil
}

func serveWsmp() {
	echo := func(_ context.Context, request *wsmp.Request) (wsmp.Message, error) { return request.Message, nil }
	must(wsmp.Listen("wsmp.toml", "", wsmp.Service{ID: 1, Handler: echo}))
	fmt.Println("ready")
	select {}
}

func serveGrpc(address string) {
	echo := func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var content []byte
		return &content, decode(&content)
	}
	tls := must(credentials.NewServerTLSFromFile("certificate.pem", "private.pem"))
	server := grpc.NewServer(grpc.Creds(tls), grpc.InitialWindowSize(window), grpc.InitialConnWindowSize(window))
	methods := []grpc.MethodDesc{{MethodName: "Echo", Handler: echo}}
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "bench", HandlerType: (*any)(nil), Methods: methods}, 0)
	listener := must(net.Listen("tcp", address))
	fmt.Println("ready")
	log.Fatal(server.Serve(listener))
}

func connectWsmp(address string) call {
	client := must(wsmp.Connect("wsmp.toml", []string{address}, nil))
	return func(content []byte) ([]byte, error) { return client.Call(context.Background(), "1", content) }
}

func connectGrpc(address string) call {
	tls := grpc.WithTransportCredentials(must(credentials.NewClientTLSFromFile("certificate.pem", "localhost")))
	client := must(grpc.Dial(address, tls, grpc.WithInitialWindowSize(window), grpc.WithInitialConnWindowSize(window)))
	return func(content []byte) (reply []byte, err error) {
		err = client.Invoke(context.Background(), "/bench/Echo", &content, &reply)
		return reply, err
	}
}

func load(call call, content []byte, inFlight int, seconds float64) map[string]any {
	must(call(content))
	start := time.Now().Add(warmUp)
	end := start.Add(time.Duration(seconds * float64(time.Second)))
	step := 1
	if inFlight > 1 {
		step = sampling
	}
	once := func() {
		if !bytes.Equal(must(call(content)), content) {
			log.Fatal("a reply has the wrong bytes")
		}
	}
	var mu sync.Mutex
	var all []time.Duration
	var completed int
	var workers sync.WaitGroup
	for i := 0; i < inFlight; i++ {
		workers.Add(1)
		go func() {
			defer workers.Done()
			var latencies []time.Duration
			count := 0
			for now := time.Now(); now.Before(end); count += step {
				for untimed := 1; untimed < step; untimed++ {
					once()
				}
				started := time.Now()
				once()
				if now = time.Now(); now.After(start) && now.Before(end) {
					latencies = append(latencies, now.Sub(started))
				}
			}
			mu.Lock()
			defer mu.Unlock()
			all, completed = append(all, latencies...), completed+count
		}()
	}
	workers.Wait()
	sort.Slice(all, func(i, j int) bool { return all[i] < all[j] })
	return map[string]any{
		"requests_per_second": float64(len(all)*step) / seconds,
		"p50_us":              all[len(all)/2].Seconds() * 1e6,
		"p99_us":              all[len(all)*99/100].Seconds() * 1e6,
		"completed":           completed,
	}
}

func main() {
	encoding.RegisterCodec(bareBytes{})
	isServer, isGrpc, address := os.Args[1] == "serve", os.Args[2] == "grpc-go", os.Args[3]+":9767"
	size, inFlight, seconds := flag.Int("size", 0, ""), flag.Int("inflight", 0, ""), flag.Float64("seconds", 0, "")
	flag.Int("sessions", 0, "")
	must(0, flag.CommandLine.Parse(os.Args[4:]))
	connect := connectWsmp
	switch {
	case isServer && isGrpc:
		serveGrpc(address)
	case isServer:
		serveWsmp()
	case isGrpc:
		connect = connectGrpc
	}
	must(0, json.NewEncoder(os.Stdout).Encode(load(connect(address), make([]byte, *size), *inFlight, *seconds)))
}
