package upstream

import "time"

// phase is what the proxy believes about its application.
//
//	up       -> failing    a check has failed
//	failing  -> down       checks have failed for Restart
//	up       -> down       nothing has been answered for Hang; likewise from failing
//	failing  -> starting   a new process has opened the database; likewise from down
//	starting -> failing    that process has ended
//	starting -> down       Start has passed, and another node could lead
//	any      -> up         an answer
type phase int

const (
	// failing nodes do not claim the lease, but keep one that they hold. A proxy begins here.
	failing phase = iota
	up
	// starting nodes may lead, since an application may have to migrate before it listens.
	starting
	// down nodes give up the lease.
	down
)

// Timeouts are how long a leader may keep the lease without an answer from its application.
type Timeouts struct {
	// Restart is for an application that fails its checks, Hang for one that is silent, and
	// Start for one that has just opened the database.
	Restart, Hang, Start time.Duration
}

// observation is what has happened since the last one.
type observation struct {
	elapsed  time.Duration
	answered bool
	// failed says that the latest check ended without an answer.
	failed bool
	// newProcess says that a process which joined the node since the last answer still runs.
	newProcess bool
	// rival says that another node leads, or could.
	rival bool
}

// state holds spans and not instants, so that the time for which the proxy itself was frozen
// need not count against the application.
type state struct {
	phase                phase
	failedFor, silentFor time.Duration
	// startingFor runs from the first new process, through any crashes, until down or up.
	startingFor time.Duration
	// barredFor is how much longer new processes are ignored, so that a rival can claim.
	barredFor time.Duration
}

func (s state) step(o observation, limit Timeouts) state {
	if o.answered {
		return state{phase: up}
	}
	s.silentFor += o.elapsed
	if o.failed {
		s.failedFor += o.elapsed
	}
	if s.phase == up && !o.failed && s.silentFor < limit.Hang {
		return s
	}
	s.barredFor = max(s.barredFor-o.elapsed, 0)
	isStarting := o.newProcess && s.barredFor == 0
	if isStarting || s.startingFor > 0 {
		s.startingFor += o.elapsed
	}
	switch {
	case s.startingFor >= limit.Start && o.rival:
		return state{phase: down, barredFor: limit.Start}
	case isStarting:
		return state{phase: starting, startingFor: s.startingFor}
	case s.phase == down || s.failedFor >= limit.Restart || s.silentFor >= limit.Hang:
		return state{phase: down, barredFor: s.barredFor}
	}
	s.phase = failing
	return s
}

// withdrawn reports whether the node must not claim the lease.
func (s state) withdrawn() bool { return s.phase == failing || s.phase == down }
