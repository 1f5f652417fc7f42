package position

import (
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/test/require"
)

// factsAfterCrash describes a file that has two commits more than its saved state.
func factsAfterCrash(f fixture) *Facts {
	f.state.ChangeCounter = 7
	end := f.state.Cursor
	end.Frame += 2
	return &Facts{LastRun: sidefile.LastRun{State: f.state, Valid: true}, SumsKnown: true, File: fileAt(end), Sum: sumAfter(3),
		ChangeCounter: 7, Chain: sidefile.ChainAt(f.state.Cursor, f.state.SealedCommits), Explained: true}
}

func TestCompare(t *testing.T) {
	writeOutside := func(f *Facts) { f.File.Cursor, f.Explained = at(salt+1, 0), false }
	for _, c := range []struct {
		name    string
		change  func(*Facts)
		damaged bool
		want    Verdict
	}{
		{"equal", func(f *Facts) { f.Sum = sumAfter(1) }, false, Equal},
		{"equal, though replaced", func(f *Facts) { f.Sum, f.NotBySQLite = sumAfter(1), true }, false, Equal},
		{"equal to checksums that are not whole", func(f *Facts) { f.Sum, f.SumsKnown = sumAfter(1), false }, false, Unproven},
		{"equal in its CRC alone", func(f *Facts) { f.Sum.CRC = sumAfter(1).CRC }, false, NewCommits},
		{"further in the same WAL", func(*Facts) {}, false, NewCommits},
		{"past a restart", func(f *Facts) { f.File.Cursor = at(salt+1, 1) }, false, NewCommits},
		{"behind in the same WAL", func(f *Facts) { f.File.Frame = 0 }, false, Unproven},
		{"before a restart", func(f *Facts) { f.File.Cursor = at(salt-1, 9) }, false, Unproven},
		{"in an unrelated WAL", func(f *Facts) { f.File.Cursor = at(1<<30, 9) }, false, Unproven},
		{"with another page size", func(f *Facts) { f.File.PageSize *= 2 }, false, Unproven},
		{"replaced", func(f *Facts) { f.NotBySQLite = true }, false, Tampered},
		{"changed under the same WAL", func(f *Facts) { f.Explained = false }, false, Tampered},
		{"with no batch yet", func(f *Facts) { f.Explained, f.State.Sealed = false, batch.Position{} }, false, NewCommits},
		{"written without the shim", writeOutside, false, OutsideWrite},
		{"written without the shim, and damaged", writeOutside, true, Tampered},
		{"emptied while walrust was down", func(f *Facts) { writeOutside(f); f.File.Cursor, f.KeptCommits = at(1<<30, 9), true }, false, OutsideWrite},
		{"behind in the same WAL, whatever else is known", func(f *Facts) { f.File.Frame, f.KeptCommits = 0, true }, false, Unproven},
		{"an older copy", func(f *Facts) { writeOutside(f); f.ChangeCounter-- }, false, Tampered},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newLeader(t)
			facts := factsAfterCrash(f)
			c.change(facts)
			f.disk.damaged = c.damaged
			require.OK(t, f.takeEvidence())
			got, err := f.Compare(facts)
			if got != c.want || err != nil {
				t.Fatalf("the verdict is %d, want %d: %v", got, c.want, err)
			}
			lost := got == Unproven || got == Tampered
			if f.Known() == lost || f.evidence.valid == (got == Tampered) || f.State().OutsideWrite != (got == OutsideWrite) {
				t.Errorf("the state is %+v, and the evidence %+v", f.State(), f.evidence)
			}
			if lost {
				f.wantWrites("rescue spool", "drop state")
				f.EndOpen()
				f.Confirm()
				if f.control.FencedEpoch.Load() != 0 || f.control.PositionVerified.Load() != 0 {
					t.Error("the gate is open, or the position counts as verified")
				}
			}
			f.wantWrites()
		})
	}
}

func TestLoadComparesUnlessTheDatabaseHasStayedOpen(t *testing.T) {
	for _, c := range []struct {
		name                             string
		leads, examined, valid, walMoved bool
		want                             bool
	}{
		{"a leader takes over from another process", true, true, true, true, false},
		{"a follower does", false, true, true, false, false},
		{"a follower died applying", false, true, true, true, true},
		{"the control block is new", true, false, true, false, true},
		{"the state is damaged", true, true, false, false, true},
	} {
		f := newFollower(t)
		if c.leads {
			f = newLeader(t)
		}
		if c.walMoved {
			f.disk.end.Frame++
		}
		f.control.Examined.Store(c.examined)
		compare, err := f.Load(&Facts{LastRun: sidefile.LastRun{State: f.state, Valid: c.valid}}, true)
		if gateOpen := f.control.FencedEpoch.Load() != 0; compare != c.want || err != nil || gateOpen != (c.leads && !compare) {
			t.Errorf("%s: compare is %t, and the gate open %t: %v", c.name, compare, gateOpen, err)
		}
	}
}

func TestRecoverSerialTrustsTheRecordsThatTheFileHasPassed(t *testing.T) {
	f := newLeader(t)
	f.SetStreaming(true)
	for range 3 { // commits 2 to 4, of which a power cut takes the last
		f.commit()
		_, err := f.StreamCommits(f.cutRecord)
		require.OK(t, err)
	}
	if serial := f.RecoverSerial(factsAfterCrash(f), NewCommits, 1); serial != 3 || !f.open.bucketOnly {
		t.Errorf("the serial is %d, want 3, or the batch may be streamed again", serial)
	}
}
