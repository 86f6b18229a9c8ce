package wsmp

// #include "batch.h"
import "C"

import (
	"os"
	"syscall"
	"time"
)

// A waiter parks a goroutine until one of the library's descriptors is readable.
type waiter struct {
	file *os.File
	conn syscall.RawConn
}

func newWaiter(descriptor C.int) (*waiter, *Error) {
	own, _, errno := syscall.Syscall(syscall.SYS_FCNTL, uintptr(descriptor), syscall.F_DUPFD_CLOEXEC, 0)
	if errno != 0 {
		return nil, &Error{Kind: ErrSystem, message: "cannot copy a descriptor: " + errno.Error()}
	}
	file := os.NewFile(own, "wsmp")
	// SyscallConn fails only for a nil file.
	conn, _ := file.SyscallConn()
	return &waiter{file, conn}, nil
}

// wait returns once the descriptor is readable, at the deadline, or when the waiter is closed.
func (w *waiter) wait() {
	isWoken := false
	_ = w.conn.Read(func(descriptor uintptr) bool {
		// The runtime reports only changes, so what has come before this must be looked for.
		isDone := isWoken || bool(C.wsmpgo_is_readable(C.int(descriptor)))
		isWoken = true
		return isDone
	})
}

func (w *waiter) setDeadline(deadline time.Time) {
	_ = w.file.SetReadDeadline(deadline)
}

// interrupt ends every wait, until the next setDeadline.
func (w *waiter) interrupt() {
	w.setDeadline(time.Unix(1, 0))
}

func (w *waiter) close() {
	if w != nil {
		_ = w.file.Close()
	}
}
