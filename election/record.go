package election

import (
	"context"
	"errors"

	"github.com/walrust-go/walrust/internal/store"
)

// ReadEpoch returns the record of one claim without its fences, if there is one.
func ReadEpoch(ctx context.Context, s store.Store, epoch uint64) (record Epoch, found bool, err error) {
	if _, err = store.GetJSON(ctx, s, epochStem(epoch)+".json", &record); errors.Is(err, store.ErrNotFound) {
		return record, false, nil
	}
	return record, err == nil, err
}
