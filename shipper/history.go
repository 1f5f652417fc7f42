package shipper

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

// These bound what readHistory downloads beyond one restore. The bytes are at least as many as that restore's.
const (
	historyFiles = 1024
	historyBytes = 64 << 20
)

var errEnough = errors.New("the reader has seen enough")

// readHistory hands files of the log to read, until that has seen enough: first those that
// restore the head, and then the newest of the others, which hold earlier versions of pages.
func readHistory(ctx context.Context, log *ltxlog.Log, read func(io.Reader) (enough bool, err error)) error {
	all, err := log.All(ctx)
	if err != nil {
		return err
	}
	files, err := restore.Chain(log, all, 0, ltxlog.Newest(all))
	if err != nil {
		return err
	}
	var budget int64
	inChain := map[string]bool{}
	for _, file := range files {
		budget, inChain[file.Key] = budget+file.Size, true
	}
	budget = max(budget, historyBytes)
	slices.SortStableFunc(all, func(a, b ltxlog.File) int { return cmp.Compare(b.Last, a.Last) })
	for _, file := range all {
		if !inChain[file.Key] && file.Size > 0 && file.Size <= budget && len(files) < len(inChain)+historyFiles {
			files, budget = append(files, file), budget-file.Size
		}
	}
	err = log.Fetch(ctx, files, func(body io.Reader) error {
		enough, err := read(body)
		if enough {
			return errEnough
		}
		return err
	})
	var failed *ltxlog.FileError
	if errors.Is(err, errEnough) || (errors.As(err, &failed) && !inChain[failed.Key] && ltxlog.Unusable(err)) {
		return nil // a damaged file that no restore needs only ends the search
	}
	return err
}
