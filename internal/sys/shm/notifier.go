package shm

import (
	"sync"
	"sync/atomic"
)

// NotifierWord is the part of a Notifier that lives in shared memory.
type NotifierWord struct {
	sequence  atomic.Uint32 // rises at each notification; it is the futex
	listeners atomic.Uint32 // processes that ever listened; with only one, Notify skips the system call
}

// Notifier wakes every goroutine that listens to it, in every process of the node.
type Notifier struct {
	word   *NotifierWord
	closed atomic.Bool
	done   chan struct{} // closed when relay has returned

	mu   sync.Mutex // guards seen and next
	seen uint32     // the sequence at which next was last replaced
	next chan struct{}
}

// NewNotifier starts a goroutine that listens to word. The caller closes the Notifier.
func NewNotifier(word *NotifierWord) *Notifier {
	n := &Notifier{word: word, next: make(chan struct{}), done: make(chan struct{})}
	word.listeners.Add(1)
	go n.relay()
	return n
}

// Next returns a channel that closes at the next notification. Call it before checking the
// condition that you wait for, or a notification in between is missed.
func (n *Notifier) Next() <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.next
}

// Notify wakes the listeners.
func (n *Notifier) Notify() {
	n.wakeLocal(n.word.sequence.Add(1))
	if n.word.listeners.Load() > 1 {
		wakeAll(&n.word.sequence)
	}
}

func (n *Notifier) wakeLocal(sequence uint32) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if sequence != n.seen {
		n.seen = sequence
		close(n.next)
		n.next = make(chan struct{})
	}
}

// relay passes the notifications of other processes to this one's goroutines.
func (n *Notifier) relay() {
	defer close(n.done)
	for {
		sequence := n.word.sequence.Load()
		if n.closed.Load() {
			return
		}
		n.wakeLocal(sequence)
		waitWhile(&n.word.sequence, sequence)
	}
}

// Close notifies once more, and stops listening.
func (n *Notifier) Close() {
	n.closed.Store(true)
	n.Notify()
	wakeAll(&n.word.sequence)
	<-n.done
}
