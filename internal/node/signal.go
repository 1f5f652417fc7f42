package node

import "sync"

// signal is a board.Bell for one process. The zero value is ready.
type signal struct {
	mu   sync.Mutex
	wake chan struct{}
}

// next returns a channel that closes at the next ring. Take it before checking the condition.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wake == nil {
		s.wake = make(chan struct{})
	}
	return s.wake
}

func (s *signal) ring() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wake != nil {
		close(s.wake)
		s.wake = nil
	}
}
