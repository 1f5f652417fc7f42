package database

import (
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/shipper"
)

// Phase is the state of the driver. It sleeps in Idle or BackingOff. Each time it wakes it
// makes one round through those of the other phases that have work, in this order:
//
//	Idle, BackingOff -> Unparking -> Sealing -> Replicating -> Parking -> Idle, BackingOff
type Phase int

const (
	// Idle sleeps after a round that went well.
	Idle Phase = iota
	// BackingOff sleeps after a failure. That is retried on its own schedule, however many
	// commits are waiting, unless the epoch changes or somebody asks for a sync.
	BackingOff
	// Unparking opens a parked file again, because a connection wants it.
	Unparking
	// Sealing cuts a leader's latest commits into a batch.
	Sealing
	// Replicating runs shipper.Replica, which follows the log, fences it, or ships batches.
	Replicating
	// Parking closes the file if it has no connection.
	Parking
)

// Asleep reports whether the driver is between two rounds.
func (p Phase) Asleep() bool { return p == Idle || p == BackingOff }

func (p Phase) String() string {
	return [...]string{"idle", "backing off", "unparking", "sealing", "replicating", "parking"}[p]
}

const (
	// localRetry is how soon a failure to open or seal the file is retried.
	localRetry = 100 * time.Millisecond
	// drainCheck is how often a node that is stepping down looks for the end of a commit in progress.
	drainCheck = 5 * time.Millisecond
)

// State is all that the driver remembers. The zero value is a driver that has yet to run.
type State struct {
	Phase Phase
	// Round is the round in progress, or the last.
	Round Round
	// Wait is how long the Sleep action lasts.
	Wait time.Duration

	rest            Phase         // Idle or BackingOff, by how the replica's last run ended
	due             time.Duration // when the replica next runs unasked
	attemptedTicket uint64        // the last sync request that the replica has run for
}

// Round is what a round was started for, and how it is going.
type Round struct {
	Requests
	// Err is the failure that the round reports, if any.
	Err error

	urgent bool          // the replica runs in this round, due or not
	wait   time.Duration // until the replica's next run
}

// Requests is what others want of the database. It is read once, as a round begins.
type Requests struct {
	Epoch      uint64 // that the node holds, or 0
	Draining   bool   // the node is stepping down, and waits for every commit to ship
	SyncTicket uint64
	Sync       bool // SyncTicket is unanswered
	Unpark     bool // the file is parked, and has a connection
	Hinted     bool // the lease hints that a quiet log has changed
}

// Event is what the loop finds after the last actions: after a Sleep, or at the end of a phase.
type Event struct {
	Requests
	Now time.Duration

	// Err and Wait are the result of the phase that has just ended. Only Replicating gives a Wait.
	Err  error
	Wait time.Duration

	FencedEpoch  uint64 // the epoch in which the file takes commits, or 0
	ReplicaEpoch uint64 // the epoch in which the replica has opened the gate, or 0
	Attempted    bool   // the status holds a result since the file was last examined
	PollNow      bool
	SealWanted   bool // a commit waits for the bucket, or a timed seal is overdue
	AllDurable   bool // the bucket has every commit, and none is in progress
	Spooled      int  // batches sealed and not yet shipped
}

// Observe fills in the parts of an Event that come from the control blocks. It reads Draining
// before AllDurable: once commits are refused, a database with all of them durable stays so.
func Observe(node *shm.Node, db *shm.Database) (e Event) {
	e.SyncTicket, e.Sync = db.Sync.Pending()
	e.Draining, e.Epoch = node.Draining.Load() != 0, node.Epoch.Load()
	e.Unpark, e.FencedEpoch, e.PollNow = db.Parked.Load(), db.FencedEpoch.Load(), db.PollNow.Load()
	e.SealWanted, e.AllDurable = db.WantedDurable.Load() > db.Sealed.Load(), ack.AllDurable(db)
	return e
}

func (e Event) leading() bool { return e.ReplicaEpoch != 0 }
func (e Event) flushed() bool { return e.AllDurable && e.Spooled == 0 }

// Action is work for the loop, to be done in the order given. The last of a list is one of
// Unpark, Seal, Replicate, Park and Sleep, and its result goes into the next Event.
type Action int

const (
	// Unpark opens the file again.
	Unpark Action = iota
	// ResetReplica replaces the replica with one that starts from the file's gate.
	ResetReplica
	// MarkUnflushed raises the shm.Unflushed flag, which keeps the elector from releasing the lease.
	MarkUnflushed
	// ClearPollNow marks that request as taken.
	ClearPollNow
	// AwaitGroup gives other writers a moment to join the batch.
	AwaitGroup
	// Seal cuts a batch.
	Seal
	// Replicate runs the replica. With Round.Sync a follower makes sure that it is at the head.
	Replicate
	// Park parks the file, if it has no connection.
	Park

	// PublishResult puts Round.Err in the status.
	PublishResult
	// AnswerSync marks Round.SyncTicket as done.
	AnswerSync
	// MarkEligible and MarkIneligible tell the elector whether this database could lead.
	MarkEligible
	MarkIneligible
	// NotifyProgress wakes the commits, syncs and opens that wait.
	NotifyProgress
	// MarkFlushed undoes MarkUnflushed.
	MarkFlushed
	// Sleep waits for State.Wait or a notification.
	Sleep
)

// Step returns the driver's next state, and the work to do.
func Step(s State, e Event) (State, []Action) {
	t := transition{State: s, event: e}
	switch s.Phase {
	case Idle, BackingOff:
		t.beginRound()
	case Unparking:
		t.Round.Err = e.Err
		t.Round.urgent = t.Round.urgent || e.Err != nil
		t.plan()
	case Sealing:
		t.Round.Err = e.Err
		t.shipIfSealed()
	case Replicating:
		t.replicated()
	case Parking:
		t.Round.Err = e.Err
		t.publish()
	}
	return t.State, t.actions
}

// transition is one call of Step. Each of its methods ends by entering a phase, or by
// calling the method for the next part of the round.
type transition struct {
	State
	event   Event
	actions []Action
}

func (t *transition) do(actions ...Action) { t.actions = append(t.actions, actions...) }

func (t *transition) enter(phase Phase, actions ...Action) {
	t.Phase = phase
	t.do(actions...)
}

func (t *transition) isDue() bool  { return t.event.Now >= t.due }
func (t *transition) mayTry() bool { return t.rest == Idle || t.isDue() }

func (t *transition) beginRound() {
	requests := t.event.Requests
	urgent := requests.Epoch != t.Round.Epoch || requests.SyncTicket != t.attemptedTicket
	t.Round = Round{Requests: requests, urgent: urgent}
	if requests.Unpark && t.mayTry() {
		t.enter(Unparking, Unpark)
		return
	}
	t.plan()
}

// plan decides whether the round is urgent, and whether a leader seals.
func (t *transition) plan() {
	round, e := &t.Round, &t.event
	round.urgent = round.urgent || !e.Attempted
	if e.ReplicaEpoch != e.FencedEpoch { // the file has shut its gate by itself
		t.do(ResetReplica)
		e.ReplicaEpoch, round.urgent = e.FencedEpoch, true
	}
	if round.Epoch != 0 && !round.Draining {
		t.do(MarkUnflushed)
	}
	if !round.urgent && t.rest == Idle {
		if e.PollNow {
			t.do(ClearPollNow)
		}
		round.urgent = e.PollNow || round.Hinted
	}
	switch {
	case !e.leading() || (!round.urgent && !t.mayTry()):
		t.replicateIfNeeded()
	case round.Sync || round.Draining:
		t.enter(Sealing, Seal)
	case e.SealWanted && e.Spooled == 0: // behind a batch that is still spooled, commits share the next
		t.enter(Sealing, AwaitGroup, Seal)
	default:
		t.shipIfSealed()
	}
}

// shipIfSealed makes a leader's round urgent if it has something to ship, answer or report.
func (t *transition) shipIfSealed() {
	round := &t.Round
	round.urgent = round.urgent || round.Sync || round.Err != nil || t.event.Spooled > 0
	t.replicateIfNeeded()
}

func (t *transition) replicateIfNeeded() {
	if !t.Round.urgent && !t.isDue() {
		t.endRound()
		return
	}
	t.attemptedTicket = t.Round.SyncTicket
	t.enter(Replicating, Replicate)
}

func (t *transition) replicated() {
	round := &t.Round
	round.wait = t.event.Wait
	switch {
	case t.event.Err != nil:
		round.Err = t.event.Err
	case round.Err != nil: // an earlier phase failed, and the replica's wait knows nothing of that
		round.wait = localRetry
	default:
		t.enter(Parking, Park)
		return
	}
	t.publish()
}

// publish makes the result of the replica's run known.
func (t *transition) publish() {
	failed, e := t.Round.Err != nil, t.event
	t.rest, t.due = Idle, e.Now+t.Round.wait
	if failed {
		t.rest = BackingOff
	}
	t.do(PublishResult)
	// A leader has just shipped all that was committed before the request. A follower, or a
	// node that has lost the lease, answers only once it has no commits of its own left.
	if t.Round.Sync && !failed && (e.leading() || e.flushed()) {
		t.do(AnswerSync)
	}
	if failed && !e.leading() && !errors.Is(t.Round.Err, shipper.ErrRescuePaused) {
		t.do(MarkIneligible)
	} else {
		t.do(MarkEligible)
	}
	t.do(NotifyProgress)
	t.endRound()
}

func (t *transition) endRound() {
	round, e, failing := t.Round, t.event, t.rest == BackingOff
	t.Wait = t.due - e.Now
	// A database that is failing to take over has nothing that it could flush.
	drained := e.flushed() || (failing && !e.leading())
	switch {
	case round.Epoch == 0 || (round.Draining && drained):
		t.do(MarkFlushed)
	case round.Draining && !failing:
		t.Wait = min(t.Wait, drainCheck)
	}
	if e.leading() && !failing && e.SealWanted {
		t.Wait = 0 // the commit's notification may have come while an older batch was in the way
	}
	t.enter(t.rest, Sleep)
}
