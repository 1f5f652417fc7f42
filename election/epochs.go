package election

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

const epochsDir = "epochs/"

// Epoch is the audit record of one claim. It is written once, which also keeps
// two nodes from using one epoch after the lease has been deleted.
type Epoch struct {
	Format     int       `json:"format"`
	Epoch      uint64    `json:"epoch"`
	InstanceID string    `json:"instance_id"`
	SessionID  string    `json:"session_id"`
	ClaimedAt  time.Time `json:"claimed_at"`
	Reason     string    `json:"reason"`
	Previous   string    `json:"previous_instance_id,omitempty"`
	// FromTXID gives, for each database, the last TXID before the epoch. It is
	// stored apart, as each database is fenced.
	FromTXID map[string]uint64 `json:"from_txid,omitempty"`
}

type fenceRecord struct {
	Format   int    `json:"format"`
	FromTXID uint64 `json:"from_txid"`
}

func epochStem(epoch uint64) string { return fmt.Sprintf("%s%012d", epochsDir, epoch) }

// recordEpoch reports whether the epoch is on record for this session.
func recordEpoch(ctx context.Context, s store.Store, record Epoch) (bool, error) {
	record.Format = formatVersion
	key := epochStem(record.Epoch) + ".json"
	_, err := store.PutJSON(ctx, s, key, record, store.Condition{Absent: true})
	if err == nil {
		return true, nil
	}
	var existing Epoch
	if _, getErr := store.GetJSON(ctx, s, key, &existing); getErr != nil {
		return false, err
	}
	return existing.SessionID == record.SessionID, nil
}

// RecordFence adds to an epoch's record where it took over one database.
func RecordFence(ctx context.Context, s store.Store, epoch uint64, database string, txid uint64) error {
	record := fenceRecord{Format: formatVersion, FromTXID: txid}
	_, err := store.PutJSON(ctx, s, epochStem(epoch)+"/"+database+".json", record, store.Condition{Absent: true})
	if errors.Is(err, store.ErrCondition) {
		return nil
	}
	return err
}

func listEpochs(ctx context.Context, s store.Store) ([]uint64, error) {
	entries, err := s.List(ctx, epochsDir, "", 0)
	if err != nil {
		return nil, fmt.Errorf("list the epochs: %w", err)
	}
	var epochs []uint64
	for _, entry := range entries {
		if epoch, err := strconv.ParseUint(stem(entry.Key), 10, 64); err == nil {
			epochs = append(epochs, epoch)
		}
	}
	return epochs, nil
}

func stem(key string) string { return strings.TrimSuffix(path.Base(key), ".json") }

func lastEpoch(ctx context.Context, s store.Store) (uint64, error) {
	epochs, err := listEpochs(ctx, s)
	if len(epochs) == 0 {
		return 0, err
	}
	return epochs[len(epochs)-1], nil
}

// ReadEpochs returns the records of the latest limit epochs, oldest first.
func ReadEpochs(ctx context.Context, s store.Store, limit int) ([]Epoch, error) {
	epochs, err := listEpochs(ctx, s)
	if err != nil {
		return nil, err
	}
	records := []Epoch{}
	for _, epoch := range epochs[max(len(epochs)-limit, 0):] {
		record := Epoch{FromTXID: map[string]uint64{}}
		if _, err := store.GetJSON(ctx, s, epochStem(epoch)+".json", &record); err != nil {
			return nil, err
		}
		fences, err := s.List(ctx, epochStem(epoch)+"/", "", 0)
		if err != nil {
			return nil, err
		}
		for _, entry := range fences {
			var fence fenceRecord
			if _, err := store.GetJSON(ctx, s, entry.Key, &fence); err != nil {
				return nil, err
			}
			record.FromTXID[stem(entry.Key)] = fence.FromTXID
		}
		records = append(records, record)
	}
	return records, nil
}
