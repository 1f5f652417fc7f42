package supervise

import (
	"time"

	"github.com/walrust-go/walrust/internal/node"
)

// phase is the state of one run of the command. It only moves down this list.
type phase int

const (
	// running commands have not been asked to stop on the lease's account.
	running phase = iota
	// handingOver commands are stopping, and the lease waits for their last commits.
	handingOver
	// deposed commands are stopping with their files locked, because the epoch is over.
	deposed
)

// mayStart reports whether a node that stands so may start the command.
func mayStart(s node.Standing, now time.Duration) bool {
	return s.Epoch != 0 && !s.Draining && now < s.Deadline
}

// step returns the phase of a command that was started in epoch, and until when it may write.
func step(p phase, epoch uint64, s node.Standing) (next phase, writableUntil time.Duration) {
	switch {
	case p == deposed || s.Epoch != epoch:
		return deposed, 0
	case s.Draining:
		p = handingOver
	}
	if s.SpoolFull {
		return p, 0
	}
	return p, s.Deadline
}

// maxFailingTakeover is how long a node keeps the lease while a file fails to be taken over.
const maxFailingTakeover = 10 * time.Second

// takeoverWatch notices a node that holds the lease and cannot start the command. The elector
// keeps the lease for as long as any one file can lead, but the command needs them all.
type takeoverWatch struct{ failingSince time.Duration }

// giveUp reports true each time that the takeover has failed for maxFailingTakeover.
func (w *takeoverWatch) giveUp(s node.Standing, now time.Duration) bool {
	switch {
	case !s.TakeoverFailing:
		w.failingSince = 0
	case w.failingSince == 0:
		w.failingSince = now
	case now-w.failingSince >= maxFailingTakeover:
		w.failingSince = 0
		return true
	}
	return false
}
