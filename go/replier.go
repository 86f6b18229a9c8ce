package wsmp

// #include "batch.h"
import "C"

import "sync"

// A replier gathers the replies of many handlers, and gives them to C together.
type replier struct {
	mu     sync.Mutex
	staged replyBatch
	spare  replyBatch
	// isClaimed says that some goroutine is going to send what is staged.
	isClaimed bool
}

type replyBatch struct {
	arena
	replies []C.staged_reply
}

func (r *replier) answer(responder *C.wsmp_responder, reply Message, err error) {
	if err != nil {
		var own texts
		defer own.free()
		C.wsmp_responder_fail(responder, faultOf(err), own.add(err.Error()))
		return
	}
	r.mu.Lock()
	r.staged.replies = append(r.staged.replies, C.staged_reply{message: r.staged.add(reply), responder: responder})
	wasClaimed := r.isClaimed
	r.isClaimed = true
	r.mu.Unlock()
	if !wasClaimed {
		r.flush()
	}
}

// claim returns whether it is now up to this goroutine to call flush.
func (r *replier) claim() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	wasClaimed := r.isClaimed
	r.isClaimed = true
	return !wasClaimed
}

// flush sends until nothing is staged. Only the goroutine that has claimed the replier calls it.
func (r *replier) flush() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.staged.replies) > 0 {
		r.staged, r.spare = r.spare, r.staged
		r.mu.Unlock()
		C.wsmpgo_respond(r.spare.toC(), first(r.spare.replies), C.size_t(len(r.spare.replies)))
		r.spare.reset()
		r.spare.replies = r.spare.replies[:0]
		r.mu.Lock()
	}
	r.isClaimed = false
}
