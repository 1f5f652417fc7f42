package shipper

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/sys/backoff"
)

// ErrRescuePaused says that a follower leaves its diverged file as it is for now. Unlike other
// failures it does not keep the node from leading, since a takeover rescues at once.
var ErrRescuePaused = errors.New("a program without walrust keeps writing the file on a node that does not lead, and each " +
	"rescue copies the whole database, so the file has stopped following the log. Stop that program: its writes do not " +
	"ship, and are rescued and undone once it is quiet, after a growing pause, or when this node gets the lease")

const (
	// promptRescues is how many rescues a follower makes before it pauses between them.
	promptRescues = 3
	// forgetRescuesAfter is how long a file must follow the log for its rescues to count afresh.
	forgetRescuesAfter = time.Hour
	maxRescuePause     = 365 * 24 * time.Hour
)

var (
	rescuePause = backoff.Policy{First: time.Minute, Max: maxRescuePause}
	// rescueQuiet is how long the file must go unwritten to end a pause early. It grows too,
	// or a writer with a slightly longer period would cause a copy for each write.
	rescueQuiet = backoff.Policy{First: 5 * time.Second, Max: maxRescuePause}
)

// rescuePacer spaces out a follower's rescues, so that beside a writer without the shim the
// number of copies grows with the logarithm of time.
type rescuePacer struct {
	rescues   int
	earlyEnds int // pauses that ended because the writer was quiet
	rescuedAt time.Duration

	phase      rescuePhase
	walEnd     wal.Cursor // as last seen in a pause
	quietSince time.Duration
}

type rescuePhase int

const (
	notPaused rescuePhase = iota
	inPause
	pauseOver // the rescue that the pause put off has yet to succeed
)

// beginPause is called for a file that has diverged, and reports whether its rescue has to wait.
func (p *rescuePacer) beginPause(now time.Duration) bool {
	if p.phase == pauseOver {
		return false
	}
	if now-p.rescuedAt >= forgetRescuesAfter {
		*p = rescuePacer{}
	}
	if p.rescues < promptRescues || p.isDue(now) {
		return false
	}
	p.phase, p.quietSince = inPause, now
	return true
}

func (p *rescuePacer) isDue(now time.Duration) bool {
	return now-p.rescuedAt >= rescuePause.Pause(p.rescues-promptRescues)
}

// observe ends the pause if it has passed, or if the WAL has ended at walEnd for long enough.
func (p *rescuePacer) observe(now time.Duration, walEnd wal.Cursor) {
	if walEnd != p.walEnd {
		p.walEnd, p.quietSince = walEnd, now
	}
	if p.isDue(now) {
		p.phase = pauseOver
	} else if now-p.quietSince >= rescueQuiet.Pause(p.earlyEnds) {
		p.phase = pauseOver
		p.earlyEnds++
	}
}

func (p *rescuePacer) rescued(now time.Duration) {
	p.rescues++
	p.rescuedAt, p.phase = now, notPaused
}

// caughtUp ends any pause, for a file that is at the head of the log.
func (p *rescuePacer) caughtUp() { p.phase = notPaused }

// checkRescuePause returns ErrRescuePaused while a pause lasts. The file is not sealed
// meanwhile, so the writer's commits do not fill the spool either.
func (r *Replica) checkRescuePause(now time.Duration) error {
	if r.rescues.phase != inPause {
		return nil
	}
	end, err := r.File.WALEnd()
	if err != nil {
		return err
	}
	r.rescues.observe(now, end)
	if r.rescues.phase == inPause {
		return ErrRescuePaused
	}
	return nil
}
