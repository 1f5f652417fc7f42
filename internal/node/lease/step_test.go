package lease

import (
	"slices"
	"testing"
	"time"

	"github.com/walrust-go/walrust/election"
)

const leasePoll = time.Second

func step(t *testing.T, s State, event Event, want ...Action) State {
	t.Helper()
	s, got := Step(s, event)
	if !slices.Equal(got, want) {
		t.Fatalf("after %+v the actions are %v, want %v", event, got, want)
	}
	return s
}

func requireRole(t *testing.T, s State, role Role, epoch uint64) {
	t.Helper()
	if s.Role != role || s.Epoch != epoch {
		t.Fatalf("%s with epoch %d, want %s with %d", s.Role, s.Epoch, role, epoch)
	}
}

func holding(epoch uint64) election.View {
	return election.View{Held: epoch, Lease: election.Lease{Epoch: epoch, SessionID: "own"}}
}

func TestEpochIsHiddenUntilTheTailsAreGathered(t *testing.T) {
	s := step(t, NewState(0, election.Lease{}, leasePoll), ViewChanged{View: holding(5), AllowedEpoch: 4}, PublishEpoch, AnnounceLeader)
	requireRole(t, s, Gathering, 0)
	s = step(t, s, ViewChanged{View: holding(5), AllowedEpoch: 5}, PublishEpoch, AnnounceLeader)
	requireRole(t, s, TakeoverAllowed, 5)
	s = step(t, s, ViewChanged{View: holding(5), AllowedEpoch: 5}, PublishEpoch) // a renewal

	lost := holding(5)
	lost.Held = 0
	s = step(t, s, ViewChanged{View: lost, AllowedEpoch: 5}, PublishEpoch, AnnounceLeader)
	requireRole(t, s, Following, 0)
	s = step(t, s, ViewChanged{View: holding(6), AllowedEpoch: 5}, PublishEpoch)
	requireRole(t, s, Gathering, 0)
}

func TestNextProcessOfALeaderAnnouncesNothing(t *testing.T) {
	s := NewState(5, holding(5).Lease, leasePoll)
	requireRole(t, s, TakeoverAllowed, 5)
	step(t, s, ViewChanged{View: holding(5), AllowedEpoch: 5}, PublishEpoch)
}

func TestFollowerAnnouncesEachChangeOfLeader(t *testing.T) {
	view := election.View{Lease: election.Lease{SessionID: "a", Serial: 1}}
	s := NewState(0, view.Lease, leasePoll)
	view.Lease.Serial++
	s = step(t, s, ViewChanged{View: view}, PublishEpoch)
	view.Lease.Released = true
	s = step(t, s, ViewChanged{View: view}, PublishEpoch, AnnounceLeader)
	view.Lease.SessionID = "b"
	step(t, s, ViewChanged{View: view}, PublishEpoch, AnnounceLeader)
}

func TestAbdicationIsAnsweredOnlyWhenTheElectorHasFinished(t *testing.T) {
	s := step(t, State{}, Woke{Abdicate: true, AbdicateTicket: 3, Retiring: true}, Withdraw, Resign, StepElector)
	s = step(t, s, Stepped{Resigning: true}, AnswerRead, Sleep)
	s = step(t, s, Woke{Abdicate: true, AbdicateTicket: 3}, Resign, StepElector)
	s = step(t, s, Stepped{}, AnswerRead, AnswerAbdicate, Sleep)
	if s.AbdicateTicket != 3 {
		t.Errorf("answers ticket %d, want 3", s.AbdicateTicket)
	}
}

func TestHintsAreWrittenAtMostOnceInAPoll(t *testing.T) {
	const start = time.Minute
	s := step(t, NewState(5, election.Lease{}, leasePoll), Woke{Now: start, HintsChanged: true}, ClearHints, Recheck, StepElector)
	s = step(t, s, Woke{Now: start + leasePoll/4, HintsChanged: true}, StepElector)
	s = step(t, s, Stepped{Now: start + leasePoll/4, Wait: time.Hour, HintsChanged: true}, AnswerRead, AnswerAbdicate, Sleep)
	if want := leasePoll * 3 / 4; s.Wait != want {
		t.Errorf("sleeps for %s with hints to write, want %s", s.Wait, want)
	}
	step(t, s, Woke{Now: start + leasePoll/2, Read: true}, Recheck, StepElector)
	step(t, s, Woke{Now: start + leasePoll, HintsChanged: true}, ClearHints, Recheck, StepElector)
}
