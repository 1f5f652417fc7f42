package election

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

const epochsDir = "epochs/"

// Epoch is the record of one claim of the lease. It is written once, which also keeps
// two nodes from using one epoch after the lease has been deleted.
type Epoch struct {
	// Epoch rises with each claim.
	Epoch uint64 `json:"epoch"`
	// InstanceID is the id of the node that claimed, as its node option gives it.
	InstanceID string `json:"instance_id"`
	// SessionID is unique to the claim.
	SessionID string `json:"session_id"`
	// ClaimedAt is by the clock of the node that claimed.
	ClaimedAt time.Time `json:"claimed_at"`
	// Reason says why the lease was free: "no lease", "expired", "released", "handover",
	// "forced", "restart" (it was the node's own), "gone" (its holder's process had ended) or
	// "redeploy" (a solo holder with the same id had stopped, or did not answer).
	Reason string `json:"reason"`
	// Previous is the id of the node that held the lease before, if any did.
	Previous string `json:"previous_instance_id,omitempty"`
	// FromTXID gives, by database name, the last TXID before the epoch. A database is
	// missing until the epoch's leader has taken it over.
	FromTXID map[string]uint64 `json:"from_txid,omitempty"`

	format int // of the record that this was read from
}

// epochRecord is epochs/{epoch}.json.
type epochRecord struct {
	Format int `json:"format"`
	epochFields
}

// epochFields is Epoch without its MarshalJSON.
type epochFields Epoch

// MarshalJSON gives the form that the bucket stores and `walrust log --json` prints.
func (e Epoch) MarshalJSON() ([]byte, error) {
	return json.Marshal(epochRecord{e.format, epochFields(e)})
}

func getEpoch(ctx context.Context, s store.Store, epoch uint64) (Epoch, error) {
	var record epochRecord
	_, err := store.GetJSON(ctx, s, epochPrefix(epoch)+".json", &record)
	record.format = record.Format
	return Epoch(record.epochFields), err
}

// fenceRecord is epochs/{epoch}/{database}.json, one entry of Epoch.FromTXID.
type fenceRecord struct {
	Format   int    `json:"format"`
	FromTXID uint64 `json:"from_txid"`
}

func epochPrefix(epoch uint64) string { return fmt.Sprintf("%s%012d", epochsDir, epoch) }

// recordEpoch writes record unless its epoch has one. It reports whether the record in the
// bucket then belongs to record's session.
func recordEpoch(ctx context.Context, s store.Store, record Epoch) (bool, error) {
	key := epochPrefix(record.Epoch) + ".json"
	_, err := store.PutJSON(ctx, s, key, epochRecord{formatVersion, epochFields(record)}, store.Condition{Absent: true})
	if err == nil {
		return true, nil
	}
	var existing Epoch
	if _, getErr := store.GetJSON(ctx, s, key, &existing); getErr != nil {
		return false, err
	}
	return existing.SessionID == record.SessionID, nil
}

// RecordFence records that epoch took over a database just after txid. The first record stands.
func RecordFence(ctx context.Context, s store.Store, epoch uint64, database string, txid uint64) error {
	record := fenceRecord{Format: formatVersion, FromTXID: txid}
	_, err := store.PutJSON(ctx, s, epochPrefix(epoch)+"/"+database+".json", record, store.Condition{Absent: true})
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
		if epoch, err := strconv.ParseUint(baseName(entry.Key), 10, 64); err == nil && entry.Key == epochPrefix(epoch)+".json" {
			epochs = append(epochs, epoch)
		}
	}
	return epochs, nil
}

func baseName(key string) string { return strings.TrimSuffix(path.Base(key), ".json") }

func lastEpoch(ctx context.Context, s store.Store) (uint64, error) {
	epochs, err := listEpochs(ctx, s)
	if len(epochs) == 0 {
		return 0, err
	}
	return epochs[len(epochs)-1], nil
}

// ReadEpoch returns the record of one epoch, without FromTXID, if there is one.
func ReadEpoch(ctx context.Context, s store.Store, epoch uint64) (record Epoch, found bool, err error) {
	record, err = getEpoch(ctx, s, epoch)
	if errors.Is(err, store.ErrNotFound) {
		return record, false, nil
	}
	return record, err == nil, err
}

// ReadEpochs returns the records of the latest limit epochs, oldest first.
func ReadEpochs(ctx context.Context, s store.Store, limit int) ([]Epoch, error) {
	epochs, err := listEpochs(ctx, s)
	if err != nil {
		return nil, err
	}
	records := []Epoch{}
	for _, epoch := range epochs[max(len(epochs)-limit, 0):] {
		record, err := getEpoch(ctx, s, epoch)
		if err != nil {
			return nil, err
		}
		if record.FromTXID == nil {
			record.FromTXID = map[string]uint64{}
		}
		fences, err := s.List(ctx, epochPrefix(epoch)+"/", "", 0)
		if err != nil {
			return nil, err
		}
		for _, entry := range fences {
			if txid, ours, err := readFence(ctx, s, entry.Key); err != nil {
				return nil, err
			} else if ours {
				record.FromTXID[baseName(entry.Key)] = txid
			}
		}
		records = append(records, record)
	}
	return records, nil
}

// readFence reads an object in an epoch's directory. One that is no record of a fence is damaged
// if it is named for a database of the replica, and otherwise is not ours.
func readFence(ctx context.Context, s store.Store, key string) (fromTXID uint64, ours bool, err error) {
	if path.Ext(key) != ".json" {
		return 0, false, nil
	}
	var record struct {
		FromTXID *uint64 `json:"from_txid"`
	}
	_, err = store.GetJSON(ctx, s, key, &record)
	switch {
	case err == nil && record.FromTXID != nil:
		return *record.FromTXID, true, nil
	case err == nil:
		err = fmt.Errorf("%s is %w: it has no from_txid", key, store.ErrDamaged)
	case !errors.Is(err, store.ErrDamaged):
		return 0, false, err
	}
	name := baseName(key)
	if config.CheckKeyPart("name", name) != nil {
		return 0, false, nil
	}
	if exists, lookupErr := ltxlog.New(s, name).Exists(ctx); !exists {
		return 0, false, lookupErr
	}
	return 0, false, err
}
