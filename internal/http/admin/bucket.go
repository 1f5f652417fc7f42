package admin

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

const (
	bucketTimeout = 20 * time.Second
	shownEpochs   = 10
	// shownPoints is how many of the newest restore points are shown, besides the oldest.
	shownPoints = 9
)

// bucketRoute wraps a route that reads the bucket. Such a route shows where every node is, and
// costs requests, so it needs a token even on loopback.
func (a *Routes) bucketRoute(read func(context.Context, *http.Request) (any, error)) http.Handler {
	return a.tokens.Require(route(func(w http.ResponseWriter, r *http.Request) error {
		if a.tokens == (access.Tokens{}) {
			return refusal.Errorf(refusal.Forbidden, "the topology needs a token, and this server has none: "+
				"set admin_token for the admin address, or --token for walrust serve")
		}
		ctx, cancel := context.WithTimeout(r.Context(), bucketTimeout)
		defer cancel()
		select {
		case a.bucketSlot <- struct{}{}:
			defer func() { <-a.bucketSlot }()
		case <-ctx.Done():
			return refusal.Errorf(refusal.Unavailable, "earlier requests are still reading the bucket: try again")
		}
		found, err := read(ctx, r)
		if _, refused := errors.AsType[*refusal.Error](err); refused {
			return err
		}
		if err != nil {
			return refusal.Errorf(refusal.Unavailable, "read the bucket: %v", err)
		}
		return writeJSON(w, http.StatusOK, found)
	}))
}

// topology has the fields of `walrust status --json`.
func (a *Routes) topology(ctx context.Context, _ *http.Request) (any, error) {
	t := struct {
		Lease  *election.Lease         `json:"lease"`
		Nodes  []election.Registration `json:"nodes"`
		Epochs []election.Epoch        `json:"epochs"`
	}{}
	s := a.node.Store()
	lease, etag, err := election.ReadLease(ctx, s)
	if err != nil {
		return nil, err
	}
	if etag != "" {
		t.Lease = &lease
	}
	var epochs []election.Epoch
	for epoch := max(lease.Epoch, shownEpochs) - shownEpochs; epoch < lease.Epoch; epoch++ {
		record, found, err := election.ReadEpoch(ctx, s, epoch+1)
		if err != nil {
			return nil, err
		}
		if found {
			epochs = append(epochs, record)
		}
	}
	t.Epochs = epochs
	t.Nodes, err = election.FollowersOf(ctx, s, lease, time.Now())
	return t, err
}

func (a *Routes) points(ctx context.Context, r *http.Request) (any, error) {
	name, err := a.database(r.URL.Query().Get("db"))
	if err != nil {
		return nil, err
	}
	log := ltxlog.New(a.node.Store(), name)
	files, err := log.All(ctx)
	if err != nil {
		return nil, err
	}
	type point struct {
		TXID  uint64    `json:"txid"`
		Time  time.Time `json:"time"`
		Epoch uint64    `json:"epoch"`
		Bytes int64     `json:"bytes"`
	}
	reachable := restore.Reachable(files)
	found := struct {
		Count  int     `json:"count"`
		Points []point `json:"points"`
	}{len(reachable), []point{}}
	if len(reachable) > shownPoints {
		reachable = slices.Delete(reachable, 1, len(reachable)-shownPoints)
	}
	for _, f := range reachable {
		if h, err := log.Header(ctx, f); err == nil {
			found.Points = append(found.Points, point{h.TXID(), h.Time(), h.Epoch, int64(h.PageCount) * int64(h.PageSize)})
		} else if !ltxlog.Gone(err) {
			return nil, err
		}
	}
	return found, nil
}
