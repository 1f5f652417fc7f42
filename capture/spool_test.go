package capture

import (
	"io"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/internal/sys/shm"
)

// openEmpty opens a database that does not exist, which needs no SQLite.
func openEmpty(t *testing.T) *File {
	path := filepath.Join(t.TempDir(), "app.db")
	if err := MakeSideDir(path); err != nil {
		t.Fatal(err)
	}
	f, err := Open(Config{Path: path, Control: new(shm.Database), MaxUnshipped: 1 << 20, Changed: func(State) {}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.cache.close() })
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
	f.Control.Commits.Store(3)
	if err := f.drift(); err != nil {
		t.Fatal(err)
	}
	f.Confirm()
	if durable, linked := f.Control.Durable.Load(), f.Control.PositionVerified.Load(); durable != 0 || linked != 0 {
		t.Errorf("%d commits count as durable, and linked is %d", durable, linked)
	}
}
