package ltxlog

import (
	"errors"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

var (
	// ErrHole says that no chain of files reaches a point that the log should hold.
	ErrHole = errors.New("the log has a hole")
	// ErrUnrelated says that a local file and the log are different databases.
	ErrUnrelated = errors.New("the file and the log in the bucket are different databases")
	// ErrLogGone says that the bucket has lost batches that a local file has seen there.
	ErrLogGone = errors.New("the log in the bucket is gone or cut short")
)

// Unusable reports whether err blames the content of a file of the log.
func Unusable(err error) bool {
	return errors.Is(err, batch.ErrDamaged) || errors.Is(err, batch.ErrChain) || errors.Is(err, ErrStray)
}

// NeedsRepair reports whether err will last until someone repairs the local file or the bucket.
func NeedsRepair(err error) bool {
	return errors.Is(err, ErrUnrelated) || errors.Is(err, ErrLogGone) ||
		errors.Is(err, batch.ErrDamaged) || errors.Is(err, batch.ErrChain) || errors.Is(err, ErrHole)
}
