package shm

import (
	"sync"
	"sync/atomic"
)

// BellWord is a bell's place in shared memory.
type BellWord struct {
	rings     atomic.Uint32
	listeners atomic.Uint32 // processes that ever joined; with one, no ring needs the kernel
}

// Bell wakes every goroutine that listens to it, in every process of the node.
type Bell struct {
	word   *BellWord
	closed atomic.Bool
	done   chan struct{}

	mu    sync.Mutex
	heard uint32
	next  chan struct{}
}

// NewBell starts listening to word. The caller closes the bell.
func NewBell(word *BellWord) *Bell {
	b := &Bell{word: word, next: make(chan struct{}), done: make(chan struct{})}
	word.listeners.Add(1)
	go b.relay()
	return b
}

// Next returns a channel that closes at the next ring. Take it before checking
// the condition that the ring announces.
func (b *Bell) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.next
}

// Ring wakes the listeners.
func (b *Bell) Ring() {
	b.hear(b.word.rings.Add(1))
	if b.word.listeners.Load() > 1 {
		wakeAll(&b.word.rings)
	}
}

func (b *Bell) hear(rings uint32) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if rings != b.heard {
		b.heard = rings
		close(b.next)
		b.next = make(chan struct{})
	}
}

// relay passes on the rings of other processes.
func (b *Bell) relay() {
	defer close(b.done)
	for {
		rings := b.word.rings.Load()
		if b.closed.Load() {
			return
		}
		b.hear(rings)
		waitWhile(&b.word.rings, rings)
	}
}

// Close rings once more and stops listening.
func (b *Bell) Close() {
	b.closed.Store(true)
	b.Ring()
	wakeAll(&b.word.rings)
	<-b.done
}
