// Package wsmp makes and serves encrypted calls over UDP, through the C library libwsmp.
//
// A [Client] calls the services of a [Server], or of any other wsmp node. Both are safe for
// concurrent use. Calls cross to C in batches, and a goroutine that waits holds no thread.
package wsmp

/*
#cgo pkg-config: wsmp
#cgo CFLAGS: -Wall
#include <stdlib.h>
#include "batch.h"
*/
import "C"

import (
	"strings"
	"unsafe"
)

// A Pair is one entry of metadata. Its name is 1 to 255 visible ASCII characters.
type Pair struct {
	Name, Value string
}

// Metadata travels beside content. It keeps its order, may repeat a name, and holds up to 32 KiB.
type Metadata []Pair

// Get returns the first value that has this name, and whether there is one.
func (m Metadata) Get(name string) (string, bool) {
	for _, pair := range m {
		if pair.Name == name {
			return pair.Value, true
		}
	}
	return "", false
}

// A Message is a request, a reply or part of a stream: up to 8 MiB of content, with any metadata.
type Message struct {
	Content  []byte
	Metadata Metadata
}

// view returns C's bytes without a copy.
func view(start unsafe.Pointer, length C.size_t) []byte {
	if length == 0 {
		return nil
	}
	return unsafe.Slice((*byte)(start), length)
}

func copyMessage(message *C.wsmp_message) Message {
	content := view(message.content, message.length)
	copied := Message{Content: make([]byte, len(content))}
	copy(copied.Content, content)
	if message.metadata_count > 0 {
		for _, pair := range unsafe.Slice(message.metadata, message.metadata_count) {
			name := view(unsafe.Pointer(pair.name), pair.name_length)
			copied.Metadata = append(copied.Metadata, Pair{string(name), string(view(pair.value, pair.value_length))})
		}
	}
	return copied
}

// keptBytes is the most that an arena keeps between batches.
const keptBytes = 4 << 20

// An arena holds messages on their way to C. cgo takes no Go memory that has pointers in it, so
// they refer to their parts by offsets.
type arena struct {
	bytes []byte
	pairs []C.staged_pair
}

func (a *arena) addText(text string) C.span {
	span := C.span{start: C.size_t(len(a.bytes)), length: C.size_t(len(text))}
	a.bytes = append(append(a.bytes, text...), 0)
	return span
}

func (a *arena) add(message Message) C.staged_message {
	staged := C.staged_message{
		content:  C.span{start: C.size_t(len(a.bytes)), length: C.size_t(len(message.Content))},
		metadata: C.span{start: C.size_t(len(a.pairs)), length: C.size_t(len(message.Metadata))},
	}
	a.bytes = append(a.bytes, message.Content...)
	for _, pair := range message.Metadata {
		a.pairs = append(a.pairs, C.staged_pair{name: a.addText(pair.Name), value: a.addText(pair.Value)})
	}
	return staged
}

func (a *arena) toC() C.arena {
	return C.arena{bytes: (*C.char)(unsafe.Pointer(first(a.bytes))), pairs: first(a.pairs), pair_count: C.size_t(len(a.pairs))}
}

func (a *arena) reset() {
	if cap(a.bytes) > keptBytes {
		a.bytes = nil
	}
	a.bytes = a.bytes[:0]
	a.pairs = a.pairs[:0]
}

func first[T any](items []T) *T {
	if len(items) == 0 {
		return nil
	}
	return &items[0]
}

// texts makes C strings, and frees them together.
type texts []*C.char

// add gives nil for an empty text.
func (t *texts) add(text string) *C.char {
	if text == "" {
		return nil
	}
	*t = append(*t, C.CString(text))
	return (*t)[len(*t)-1]
}

// addList gives nil for a nil list. An empty one gives an empty text, so that it allows nobody.
func (t *texts) addList(list []string) *C.char {
	if list == nil {
		return nil
	}
	*t = append(*t, C.CString(strings.Join(list, ",")))
	return (*t)[len(*t)-1]
}

func (t *texts) free() {
	for _, text := range *t {
		C.free(unsafe.Pointer(text))
	}
}
