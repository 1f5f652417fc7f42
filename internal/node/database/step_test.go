package database

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/sys/shm"
)

var errBucket = errors.New("the bucket is down")

// script feeds events to Step, and checks each answer.
type script struct {
	t     *testing.T
	state State
	event Event // what the loop would observe now
}

// expect steps once. The result of the last phase is used up by that.
func (s *script) expect(phase Phase, want ...Action) {
	s.t.Helper()
	var got []Action
	s.state, got = Step(s.state, s.event)
	s.event.Err, s.event.Wait = nil, 0
	if s.state.Phase != phase || !slices.Equal(got, want) {
		s.t.Fatalf("%s with actions %v, want %s with %v", s.state.Phase, got, phase, want)
	}
}

func (s *script) expectWait(want time.Duration) {
	s.t.Helper()
	if s.state.Wait != want {
		s.t.Fatalf("sleeps for %s, want %s", s.state.Wait, want)
	}
}

// follower returns a driver whose next poll is a second away.
func follower(t *testing.T) *script {
	s := &script{t: t, event: Event{Now: time.Minute, AllDurable: true}}
	s.expect(Replicating, Replicate)
	s.event.Wait = time.Second
	s.expect(Parking, Park)
	s.expect(Idle, PublishResult, MarkEligible, NotifyProgress, MarkFlushed, Sleep)
	s.event.Attempted = true
	return s
}

// leader returns an idle driver that leads in epoch 7.
func leader(t *testing.T) *script {
	s := follower(t)
	s.event.Epoch = 7
	s.expect(Replicating, MarkUnflushed, Replicate)
	s.event.FencedEpoch, s.event.ReplicaEpoch, s.event.Wait = 7, 7, time.Hour
	s.expect(Parking, Park)
	s.expect(Idle, PublishResult, MarkEligible, NotifyProgress, Sleep)
	return s
}

// failingLeader returns a leader with a spooled batch, whose next try is a second away.
func failingLeader(t *testing.T) *script {
	s := leader(t)
	s.event.Spooled, s.event.AllDurable = 1, false
	s.expect(Replicating, MarkUnflushed, Replicate)
	s.event.Err, s.event.Wait = errBucket, time.Second
	s.expect(BackingOff, PublishResult, MarkEligible, NotifyProgress, Sleep)
	return s
}

func TestFollowerPollsWhenDueAskedOrHinted(t *testing.T) {
	s := follower(t)
	s.event.Now += 400 * time.Millisecond
	s.expect(Idle, MarkFlushed, Sleep)
	s.expectWait(600 * time.Millisecond)
	s.event.Now += 600 * time.Millisecond
	s.expect(Replicating, Replicate)

	s = follower(t)
	s.event.PollNow = true
	s.expect(Replicating, ClearPollNow, Replicate)

	s = follower(t)
	s.event.Hinted = true
	s.expect(Replicating, Replicate)
}

func TestWaitingCommitIsSealedAndShipped(t *testing.T) {
	s := leader(t)
	s.event.SealWanted, s.event.AllDurable = true, false
	s.expect(Sealing, MarkUnflushed, AwaitGroup, Seal)
	s.event.SealWanted, s.event.Spooled = false, 1
	s.expect(Replicating, Replicate)
	s.event.Spooled, s.event.Wait = 0, time.Hour
	s.expect(Parking, Park)
	s.expect(Idle, PublishResult, MarkEligible, NotifyProgress, Sleep)
	s.expectWait(time.Hour)
}

func TestCommitBehindASpooledBatchGetsTheNextRoundAtOnce(t *testing.T) {
	s := leader(t)
	s.event.SealWanted, s.event.Spooled = true, 1
	s.expect(Replicating, MarkUnflushed, Replicate)
	s.event.Spooled, s.event.Wait = 0, time.Hour
	s.expect(Parking, Park)
	s.expect(Idle, PublishResult, MarkEligible, NotifyProgress, Sleep)
	s.expectWait(0)
}

func TestFailureIsRetriedOnItsOwnSchedule(t *testing.T) {
	s := failingLeader(t)
	s.event.SealWanted, s.event.PollNow = true, true
	s.expect(BackingOff, MarkUnflushed, Sleep)
	s.expectWait(time.Second)
	s.event.Now += time.Second
	s.expect(Replicating, MarkUnflushed, Replicate)
}

func TestSyncCutsABackoffShortOnceAndIsAnsweredOnlyBySuccess(t *testing.T) {
	s := failingLeader(t)
	s.event.Sync, s.event.SyncTicket = true, 1
	s.expect(Sealing, MarkUnflushed, Seal)
	s.expect(Replicating, Replicate)
	s.event.Err, s.event.Wait = errBucket, time.Second
	s.expect(BackingOff, PublishResult, MarkEligible, NotifyProgress, Sleep)
	s.expect(BackingOff, MarkUnflushed, Sleep)

	s.event.Now += time.Second
	s.expect(Sealing, MarkUnflushed, Seal)
	s.event.SyncTicket = 2 // asked after the seal, so this round must not answer it
	s.expect(Replicating, Replicate)
	s.expect(Parking, Park)
	s.expect(Idle, PublishResult, AnswerSync, MarkEligible, NotifyProgress, Sleep)
	if ticket := s.state.Round.SyncTicket; ticket != 1 {
		t.Errorf("answers ticket %d, want 1", ticket)
	}
}

func TestFailedSealIsReportedAndAnswersNoSync(t *testing.T) {
	s := leader(t)
	s.event.Sync, s.event.SyncTicket = true, 1
	s.expect(Sealing, MarkUnflushed, Seal)
	errDisk := errors.New("the disk is full")
	s.event.Err = errDisk
	s.expect(Replicating, Replicate)
	s.event.Wait = time.Hour
	s.expect(BackingOff, PublishResult, MarkEligible, NotifyProgress, Sleep)
	s.expectWait(localRetry)
	if !errors.Is(s.state.Round.Err, errDisk) {
		t.Errorf("publishes %v", s.state.Round.Err)
	}
}

func TestFormerLeaderAnswersNoSyncWhileItHasCommitsOfItsOwn(t *testing.T) {
	for _, flushed := range []bool{false, true} {
		s := follower(t)
		s.event.Sync, s.event.SyncTicket, s.event.AllDurable = true, 1, flushed
		s.expect(Replicating, Replicate)
		s.expect(Parking, Park)
		_, actions := Step(s.state, s.event)
		if slices.Contains(actions, AnswerSync) != flushed {
			t.Errorf("with all commits durable %t, the actions are %v", flushed, actions)
		}
	}
}

func TestDrainingLeaderHoldsTheLeaseUntilAllHasShipped(t *testing.T) {
	s := leader(t)
	s.event.Draining, s.event.AllDurable = true, false // a commit is in progress
	s.expect(Sealing, Seal)
	s.expect(Idle, Sleep)
	s.expectWait(drainCheck)
	s.expect(Sealing, Seal)
	s.event.Spooled = 1
	s.expect(Replicating, Replicate)
	s.event.Spooled, s.event.AllDurable = 0, true
	s.expect(Parking, Park)
	s.expect(Idle, PublishResult, MarkEligible, NotifyProgress, MarkFlushed, Sleep)

	s = failingLeader(t)
	s.event.Draining = true
	s.expect(BackingOff, Sleep)
}

func TestFailedTakeoverIsIneligibleAndDoesNotHoldUpADrain(t *testing.T) {
	s := follower(t)
	s.event.Epoch, s.event.AllDurable = 7, false
	s.expect(Replicating, MarkUnflushed, Replicate)
	s.event.Err, s.event.Wait = errBucket, time.Second
	s.expect(BackingOff, PublishResult, MarkIneligible, NotifyProgress, Sleep)
	s.event.Draining = true
	s.expect(BackingOff, MarkFlushed, Sleep)
}

func TestGateShutByTheFileStartsANewReplica(t *testing.T) {
	s := leader(t)
	s.event.FencedEpoch, s.event.SealWanted = 0, true
	s.expect(Replicating, ResetReplica, MarkUnflushed, Replicate)
}

func TestParkedFileIsOpenedFirstAndItsFailureBacksOff(t *testing.T) {
	s := follower(t)
	s.event.Unpark = true
	s.expect(Unparking, Unpark)
	s.event.Err = errors.New("the file is gone")
	s.expect(Replicating, Replicate)
	s.expect(BackingOff, PublishResult, MarkIneligible, NotifyProgress, MarkFlushed, Sleep)
	s.expect(BackingOff, MarkFlushed, Sleep)
	s.event.Now += localRetry
	s.expect(Unparking, Unpark)
}

func TestObserveCountsACommitInProgressAsNotDurable(t *testing.T) {
	node, db := new(shm.Node), new(shm.Database)
	db.Commits.Store(3)
	db.Durable.Store(3)
	if !Observe(node, db).AllDurable {
		t.Error("three durable commits of three are not all")
	}
	db.Committing.Store(1)
	if Observe(node, db).AllDurable {
		t.Error("a commit in progress is taken for durable")
	}
}
