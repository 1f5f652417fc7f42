package lease

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node/hints"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/node/volume"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store/probe"
	"github.com/walrust-go/walrust/internal/sys/clock"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Driver does the I/O that Step asks for. It serves one goroutine.
type Driver struct {
	node   *local.Node
	shared *Shared

	state    State
	status   local.LeaseStatus // as last published
	needs    uint32            // the control block's Needs, as last seen
	reporter report.Once

	withdrawn bool // as the elector's current step sees it
}

// NewDriver returns the driver of a node whose lease this process has just begun to run.
// It ends any step down that the previous process left unfinished.
func NewDriver(node *local.Node, shared *Shared) *Driver {
	d := &Driver{node: node, shared: shared, status: node.LeaseStatus()}
	d.status.Node = node.ID
	d.state = NewState(node.Control.Epoch.Load(), d.status.Lease, node.LeasePoll)
	host{d}.Drain(false)
	return d
}

// Run drives the elector until ctx ends. allShipped is the elector's Config.AllShipped.
func (d *Driver) Run(ctx context.Context, allShipped func(quorum.MemberSet) bool) {
	elector := d.newElector(allShipped)
	for ctx.Err() == nil {
		wake := d.node.Election.Next()
		d.takeMembershipNews(elector)
		d.takeCandidacy(elector)
		var event Event = ObserveRequests(d.node.Control, d.node.Retiring.Load, local.Now())
		for event != nil {
			var actions []Action
			d.state, actions = Step(d.state, event)
			event = d.perform(ctx, elector, actions, wake)
		}
	}
}

// takeMembershipNews passes on what has changed between the membership and the elector.
func (d *Driver) takeMembershipNews(elector *election.Elector) {
	if view := d.shared.View(); view.Held != 0 {
		d.publishView(*view) // the membership may have allowed the takeover
	}
	if needs := d.node.Control.Needs.Load(); needs != d.needs {
		d.needs = needs
		d.shared.Changed.Notify()
	}
	proposal := d.shared.proposal.Swap(nil)
	if proposal != nil {
		elector.Propose(*proposal)
	}
}

// perform does the actions of Woke and Stepped. It returns the next event, or nil at the end of a round.
func (d *Driver) perform(ctx context.Context, elector *election.Elector, actions []Action, wake <-chan struct{}) Event {
	control := d.node.Control
	for _, action := range actions {
		switch action {
		case Withdraw:
			elector.Candidate, d.status.Retiring = false, true
			d.publishStatus()
		case Resign:
			elector.Resign("")
		case ClearHints:
			control.ChangesPending.Store(false)
		case Recheck:
			elector.Recheck()
		case StepElector:
			wait, err := elector.Step(ctx)
			if ctx.Err() != nil {
				return nil
			}
			d.recordResult(err)
			return Stepped{Now: local.Now(), Wait: wait, Resigning: elector.Resigning(), HintsChanged: control.ChangesPending.Load()}
		case AnswerRead:
			control.ReadLease.Done.Store(d.state.ReadTicket)
		case AnswerAbdicate:
			control.Abdicate.Done.Store(d.state.AbdicateTicket)
		case Sleep:
			d.publishStatus()
			task.Sleep(ctx, wake, d.state.Wait)
		}
	}
	return nil
}

// publishView does the actions of ViewChanged.
func (d *Driver) publishView(view election.View) {
	node := d.node
	if view.Held != 0 && !node.Options.Link.On() && len(view.Lease.Members) == 0 {
		d.shared.allowedEpoch.Store(view.Held) // no member can hold a tail
	}
	var actions []Action
	d.state, actions = Step(d.state, ViewChanged{View: view, AllowedEpoch: d.shared.AllowedEpoch()})
	wakeDatabases := false
	for _, action := range actions {
		switch action {
		case PublishEpoch:
			node.Control.Deadline.Store(int64(view.Deadline))
			node.Control.Epoch.Store(d.state.Epoch)
			cannotGather := d.shared.MembershipError.String() != "" || d.lacksLink() != nil
			d.status.Lease, d.status.Decided = view.Lease, (view.Decided && d.state.Role != Gathering) || cannotGather
			d.status.Held, d.status.Joined, d.status.Retiring = view.Held != 0, !view.Newcomer, node.Retiring.Load()
			d.status.Prospect, d.status.ClaimAt = view.Prospect, view.ClaimAt
			d.publishStatus()
		case AnnounceLeader:
			node.Control.LeaderChanges.Add(1)
			d.shared.RequestRegistration()
			wakeDatabases = true
		}
	}
	if d.state.Role == Following {
		hintsMoved := hints.Post(node.Control, view.Lease)
		wakeDatabases = wakeDatabases || hintsMoved
	}
	if wakeDatabases {
		node.Work.Notify()
	}
	before := d.shared.view.Swap(&view)
	if view.Twin && !before.Twin {
		report.Errorf("the leader has the id %s too, so this node follows it but cannot be its member: "+
			"give this node a node option of its own, or if its disk is a copy, stop it and delete .walrust", node.ID)
	}
	if before.Held != view.Held || before.Lease.Serial != view.Lease.Serial || !before.Lease.SameLeader(view.Lease) {
		d.shared.Changed.Notify()
	}
}

// recordResult puts the result of the elector's step in the status.
func (d *Driver) recordResult(err error) {
	if err != nil {
		d.status.Failures++
	} else {
		d.status.Failures, d.status.CurrentAt = 0, local.Now()
		err = d.blocked()
	}
	d.status.Withdrawn = d.withdrawn
	d.status.Error = cmp.Or(d.reporter.Set(d.node.Replica, err), d.shared.MembershipError.String())
	d.status.LinkError = cmp.Or(d.shared.ListenError.String(), d.shared.JoinError.String())
}

func (d *Driver) publishStatus() {
	if err := d.node.Control.Status.Store(d.status); err != nil {
		report.Errorf("publish the lease: %v", err)
	}
	d.node.Progress.Notify()
}

func (d *Driver) newElector(allShipped func(quorum.MemberSet) bool) *election.Elector {
	node, o := d.node, d.node.Options
	solo, inherited := o.Role == config.RoleSolo, node.Control.Epoch.Load()
	memory, volumeSessions := volume.LoadClaims(node.Dir)
	// The control block outlives no restart, so a lease that it shows as held was held under this file lock.
	if held := d.status.Lease; inherited != 0 && held.Epoch == inherited && !slices.Contains(memory.Sessions, held.SessionID) {
		memory.Sessions = append(memory.Sessions, held.SessionID)
	}
	return election.NewElector(node.Store, election.Config{
		Host: host{d}, Clock: clock.System{}, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
		NewSession: uuid.NewString,
		Probe:      func(ctx context.Context) error { return probe.Conditions(ctx, node.Store) },
		ID:         node.ID, Address: o.Address, Candidate: o.Role != config.RoleFollower, Solo: solo, Named: o.ID != "",
		TTL: o.LeaseTTL, Renew: o.RenewInterval, Poll: node.LeasePoll, DrainTimeout: local.StopTimeout,
		Memory: memory, Inherited: inherited, VolumeSessions: volumeSessions, Joined: d.status.Joined && !d.status.Retiring,
		AllShipped: allShipped, Dead: d.shared.isDead,
		Changes: func() string { return hints.Encode(node.Control, solo) },
		Link: func() (quorum.Endpoint, bool) {
			endpoint := node.Endpoint()
			return endpoint, endpoint.Address != "" && o.Link.FastFailover
		},
	})
}
