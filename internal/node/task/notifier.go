package task

import "sync"

// Notifier wakes goroutines of one process, as shm.Notifier does across processes. The zero value is ready.
type Notifier struct {
	mu   sync.Mutex // guards wake; no other lock is taken under it
	wake chan struct{}
}

// Next returns a channel that closes at the next Notify. Take it before checking the condition.
func (n *Notifier) Next() <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.wake == nil {
		n.wake = make(chan struct{})
	}
	return n.wake
}

// Notify closes the channel that Next has handed out.
func (n *Notifier) Notify() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.wake != nil {
		close(n.wake)
		n.wake = nil
	}
}
