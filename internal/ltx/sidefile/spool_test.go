package sidefile

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/test/require"
)

// spoolBatches seals two batches of epoch 1, each of which rewrites a database of one page,
// and returns the saved state.
func spoolBatches(t *testing.T, f *Files) (State, []Spooled) {
	state := State{ID: "log"}
	var entries []Spooled
	for n := range batch.Number(2) {
		header := batch.Header{First: n, Last: n, PageSize: 512, PageCount: 1, Pre: state.Sealed.Checksum, Epoch: 1, Origin: 1}
		change := f.Cache.Sums.Begin(1)
		entry, err := f.Spool.Write(n, func(w io.Writer, spillDir string) (batch.Info, error) {
			return change.Encode(w, header, spillDir, func(uint32) bool { return false }, func(offer batch.PageFunc) error {
				return offer(1, bytes.Repeat([]byte{byte(n)}, 512))
			})
		})
		require.OK(t, err)
		change.Commit()
		entries, state.Sealed = append(entries, entry), entry.Position()
		f.SaveState(state, change.Pgnos())
	}
	return f.LastRun("log").State, entries
}

func TestLoadSealed(t *testing.T) {
	for _, c := range []struct {
		name   string
		damage func(*testing.T, *Files)
		whole  bool
	}{
		{"intact", func(*testing.T, *Files) {}, true},
		{"the spool makes up for a checksum", func(t *testing.T, f *Files) { flipLastByte(t, f.Dir.path("sums")) }, true},
		{"a batch is missing", func(_ *testing.T, f *Files) { f.RemoveSpooled(0) }, false},
		{"a batch is damaged", func(t *testing.T, f *Files) { flipLastByte(t, f.Spool.path(1)) }, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newFiles(t)
			state, want := spoolBatches(t, f)
			c.damage(t, f)
			f, _ = reopen(t, f.Dir.database)
			if got, whole := f.LoadSealed(state); whole != c.whole || (whole && !slices.Equal(got, want)) {
				t.Errorf("whole is %t, with %+v", whole, got)
			}
		})
	}
}

func TestSendStampsABatchAndNeverSendsADamagedOne(t *testing.T) {
	f := newFiles(t)
	_, entries := spoolBatches(t, f)
	errUnreadable := errors.New("unreadable")
	send := func(epoch uint64, fence bool) (sent batch.Info, err error) {
		err = f.Spool.Send(entries[1], epoch, fence, func(body *io.SectionReader) error {
			data, err := io.ReadAll(body)
			require.OK(t, err)
			sent, err = batch.Peek(data, data)
			return err
		}, func(error) error { return errUnreadable })
		return sent, err
	}
	if sent, err := send(1, false); err != nil || sent != entries[1].Info {
		t.Errorf("sent %+v: %v", sent, err)
	}
	if sent, err := send(4, true); err != nil || sent.Epoch != 4 || !sent.Fence || !sent.SameCommits(entries[1].Info) {
		t.Errorf("sent %+v as the fence of epoch 4: %v", sent, err)
	}
	flipLastByte(t, f.Spool.path(1))
	if sent, err := send(1, false); !errors.Is(err, errUnreadable) || sent != (batch.Info{}) {
		t.Errorf("sent a damaged batch as %+v: %v", sent, err)
	}
	f.RemoveSpooled(1)
	if _, err := send(1, false); !errors.Is(err, errUnreadable) {
		t.Errorf("a missing batch gives %v", err)
	}
}

func TestForgetRescuesTheSpoolAndRemovesTheRest(t *testing.T) {
	f := newFiles(t)
	spoolBatches(t, f)
	require.OK(t, errors.Join(f.SaveIdentity(Identity{ID: "log"}), f.SetFloor(1), Forget(f.Dir.database)))
	left, err := filepath.Glob(f.Dir.path("*"))
	require.OK(t, err)
	rescued := Rescued(f.Dir.database)
	if !slices.Equal(left, []string{f.Dir.path("rescued")}) || len(rescued) != 1 {
		t.Fatalf("left %v, and rescued %v", left, rescued)
	}
	if batches, err := os.ReadDir(rescued[0]); len(batches) != 2 {
		t.Errorf("rescued %v: %v", batches, err)
	}
}
