package wsmp

import "sync"

// maxIdle is the most goroutines that wait for a job.
const maxIdle = 1024

// A pool runs jobs on goroutines that it reuses, since starting one and growing its stack costs more
// than a small request. A goroutine takes one job after another. While jobs wait, one more goroutine
// is always on its way, so a handler that blocks holds up no other.
type pool struct {
	mu       sync.Mutex
	wakeup   sync.Cond
	waiting  []*job
	idle     int
	isWaking bool
	isClosed bool
}

// add takes jobs over, with the slice that they are in.
func (p *pool) add(jobs []*job) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.waiting) == 0 {
		p.waiting = jobs
	} else {
		p.waiting = append(p.waiting, jobs...)
	}
	p.wake()
}

// wake sends a goroutine on its way, if jobs wait and none is. The lock is held.
func (p *pool) wake() {
	if len(p.waiting) == 0 || p.isWaking {
		return
	}
	p.isWaking = true
	if p.idle > 0 {
		p.idle--
		p.wakeup.Signal()
	} else {
		go p.work()
	}
}

func (p *pool) work() {
	p.mu.Lock()
	for {
		p.isWaking = false
		for len(p.waiting) > 0 {
			j := p.waiting[0]
			p.waiting[0] = nil
			p.waiting = p.waiting[1:]
			p.wake()
			p.mu.Unlock()
			j.server.handle(j)
			p.mu.Lock()
		}
		if p.isClosed || p.idle >= maxIdle {
			p.mu.Unlock()
			return
		}
		p.idle++
		p.wakeup.Wait()
	}
}

// close ends the goroutines, once they have handled the jobs that wait.
func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.isClosed = true
	p.idle = 0
	p.wakeup.Broadcast()
}
