package ltxlog

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/walrust-go/walrust/internal/store/counted"
	"github.com/walrust-go/walrust/internal/store/dirstore"
)

// A new leader lists one batch after its fence, to learn whether the log has gone on without it.
func TestAShortListingSeesPastForeignObjects(t *testing.T) {
	root := t.TempDir()
	var counts counted.Counts
	log := New(counted.New(dirstore.New(root), &counts), "db")
	keys := []string{log.Key(1), log.Key(5), log.Key(6), log.FileOf(0, 2, 3).Key, log.FileOf(0, 7, 9).Key, "db/0000/README"}
	for i := range pastForeignKeys + 10 {
		keys = append(keys, fmt.Sprintf("%s.%d", log.Key(1), i))
	}
	if err := os.MkdirAll(filepath.Join(root, "db/0000"), 0o755); err != nil {
		t.Fatal(err)
	}
	for _, key := range keys {
		if err := os.WriteFile(filepath.Join(root, key), nil, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if files, err := log.From(t.Context(), 2, 1); err != nil || len(files) != 1 || files[0].Key != log.Key(5) {
		t.Errorf("the first batch from 2 on: %v, %v", files, err)
	}
	if lists := counts.Requests[slices.Index(counted.Verbs[:], "list")].Load(); lists != 3 {
		t.Errorf("that took %d listings, want 3", lists)
	}
	if files, err := log.From(t.Context(), 7, 1); err != nil || len(files) != 0 {
		t.Errorf("the first batch from 7 on: %v, %v", files, err)
	}
}
