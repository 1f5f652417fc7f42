package database

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/node/local"
)

// sealStatus is how the driver and the timer call File.Seal. It remembers the last result for both.
type sealStatus struct {
	db   *local.Database
	file *capture.File
	// overdue asks the driver to seal as soon as the spool is empty.
	overdue atomic.Bool

	mu      sync.Mutex // guards the fields below
	beganAt time.Duration
	err     error
}

func (s *sealStatus) seal() error {
	began := local.Now()
	s.overdue.Store(false)
	err := s.file.Seal()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.beganAt, s.err = began, err
	return err
}

// last returns when the latest seal began, and its result.
func (s *sealStatus) last() (beganAt time.Duration, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.beganAt, s.err
}

func (s *sealStatus) forgetError() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = nil
}

// markOverdue asks the driver for a seal, and wakes it unless it has been asked already.
func (s *sealStatus) markOverdue() {
	wasOverdue := s.overdue.Swap(true)
	if !wasOverdue {
		s.db.Node.Work.Notify()
	}
}
