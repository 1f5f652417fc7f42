package election

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store"
)

const (
	nodesDir = "nodes/"
	// Heartbeat is how often a follower writes its registration.
	Heartbeat = 5 * time.Second
	// staleAfter is the age at which a registration is ignored.
	staleAfter = 3 * Heartbeat
)

// Registration is nodes/{instance_id}.json. Only followers have one.
type Registration struct {
	Format          int             `json:"format"`
	InstanceID      string          `json:"instance_id"`
	Address         string          `json:"address"`
	Role            string          `json:"role"`
	Candidate       bool            `json:"candidate"`
	LeaderSessionID string          `json:"leader_session_id"`
	LastSeen        time.Time       `json:"last_seen"`
	Link            quorum.Endpoint `json:"link,omitzero"`
	Zone            string          `json:"zone,omitempty"`
	// Withdrawn says that Candidate is false only while the node's application does not answer.
	Withdrawn bool `json:"withdrawn,omitempty"`
	// LagMillis is the worst lag among Databases.
	LagMillis int64               `json:"lag_ms"`
	Databases map[string]Progress `json:"databases"`
}

// Progress is how far a follower has got with one database.
type Progress struct {
	TXID      uint64 `json:"txid"`
	LagMillis int64  `json:"lag_ms"`
}

func nodeKey(id string) string { return nodesDir + id + ".json" }

// Register writes a follower's registration.
func Register(ctx context.Context, s store.Store, r Registration) error {
	r.Format, r.Role = formatVersion, "follower"
	_, err := store.PutJSON(ctx, s, nodeKey(r.InstanceID), r, store.Condition{})
	return err
}

// Registered returns a node's last registration, however old.
func Registered(ctx context.Context, s store.Store, id string) (r Registration, err error) {
	_, err = store.GetJSON(ctx, s, nodeKey(id), &r)
	return r, err
}

// Deregister removes a node's registration.
func Deregister(ctx context.Context, s store.Store, id string) error {
	return s.Delete(ctx, nodeKey(id))
}

// Registrations returns every registration, however old.
func Registrations(ctx context.Context, s store.Store) ([]Registration, error) {
	entries, err := s.List(ctx, nodesDir, "", 0)
	if err != nil {
		return nil, fmt.Errorf("list the nodes: %w", err)
	}
	all := []Registration{}
	for _, entry := range entries {
		if r, ours, err := readRegistration(ctx, s, entry.Key); err != nil {
			return nil, err
		} else if ours {
			all = append(all, r)
		}
	}
	return all, nil
}

// readRegistration reads an object in nodes/. JSON that does not name the node of its key is a
// copy or another program's. Any key {id}.json could be a node's, so what is not JSON there is
// damaged, unless it is hidden, as are the "._" files that macOS puts beside others.
func readRegistration(ctx context.Context, s store.Store, key string) (r Registration, ours bool, err error) {
	if path.Ext(key) != ".json" {
		return r, false, nil
	}
	_, err = store.GetJSON(ctx, s, key, &r)
	_, notJSON := errors.AsType[*json.SyntaxError](err)
	named := r.InstanceID != "" && nodeKey(r.InstanceID) == key
	switch {
	case errors.Is(err, store.ErrNotFound):
		return r, false, nil
	case !errors.Is(err, store.ErrDamaged):
		return r, named, err
	case named, notJSON && !strings.HasPrefix(path.Base(key), "."):
		return r, false, fmt.Errorf("%w; delete it, and a follower that runs will write it again", err)
	}
	return r, false, nil
}

// FollowersOf returns the registrations that name lease's session and are not stale at now.
func FollowersOf(ctx context.Context, s store.Store, lease Lease, now time.Time) ([]Registration, error) {
	all, err := Registrations(ctx, s)
	return slices.DeleteFunc(all, func(r Registration) bool {
		return r.LeaderSessionID != lease.SessionID || now.Sub(r.LastSeen) >= staleAfter
	}), err
}
