package capture

import (
	"io"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// openEmpty opens a database that does not exist, which needs no SQLite.
func openEmpty(t *testing.T) *File {
	path := filepath.Join(t.TempDir(), "app.db")
	if err := sidefile.MakeDir(path); err != nil {
		t.Fatal(err)
	}
	f, err := Open(new(shm.Database), Config{Path: path, MaxUnshipped: 1 << 20, Changed: func(State) {}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.side.Cache.Close() })
	return f
}

func TestSendFirstWithNoBatchFailsAndLeavesTheFileUsable(t *testing.T) {
	f := openEmpty(t)
	err := f.SendFirst(1, false, func(*io.SectionReader) error {
		t.Error("a batch was sent")
		return nil
	})
	if err == nil || !f.mu.TryLock() {
		t.Fatalf("got %v, or the file is still locked", err)
	}
}

func TestConfirmAcknowledgesNothingInAFileThatHasLeftTheLog(t *testing.T) {
	f := openEmpty(t)
	f.control.Commits.Store(3)
	if err := f.tracker.LoseSpool(); err != nil {
		t.Fatal(err)
	}
	f.Confirm()
	if durable, verified := f.control.Durable.Load(), f.control.PositionVerified.Load(); durable != 0 || verified != 0 {
		t.Errorf("%d commits count as durable, and PositionVerified is %d", durable, verified)
	}
}
