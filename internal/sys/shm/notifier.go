package shm

import (
	"sync"
	"sync/atomic"
)

// NotifierWord is a bell's place in shared memory.
type NotifierWord struct {
	rings     atomic.Uint32
	listeners atomic.Uint32 // processes that ever joined; with one, no ring needs the kernel
}

// Notifier wakes every goroutine that listens to it, in every process of the node.
type Notifier struct {
	word   *NotifierWord
	closed atomic.Bool
	done   chan struct{}

	mu    sync.Mutex
	heard uint32
	next  chan struct{}
}

// NewNotifier starts listening to word. The caller closes the bell.
func NewNotifier(word *NotifierWord) *Notifier {
	b := &Notifier{word: word, next: make(chan struct{}), done: make(chan struct{})}
	word.listeners.Add(1)
	go b.relay()
	return b
}

// Next returns a channel that closes at the next ring. Take it before checking
// the condition that the ring announces.
func (b *Notifier) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.next
}

// Notify wakes the listeners.
func (b *Notifier) Notify() {
	b.hear(b.word.rings.Add(1))
	if b.word.listeners.Load() > 1 {
		wakeAll(&b.word.rings)
	}
}

func (b *Notifier) hear(rings uint32) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if rings != b.heard {
		b.heard = rings
		close(b.next)
		b.next = make(chan struct{})
	}
}

// relay passes on the rings of other processes.
func (b *Notifier) relay() {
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
func (b *Notifier) Close() {
	b.closed.Store(true)
	b.Notify()
	wakeAll(&b.word.rings)
	<-b.done
}
