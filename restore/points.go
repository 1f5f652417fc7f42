package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// PointsOptions are the options of Points. All may be left zero.
type PointsOptions struct {
	// Endpoint and Region are as in ToFileOptions.
	Endpoint, Region string
	// Limit is how many of the newest points to return, or 0 for all. Older snapshots are
	// returned as well. Each point costs one request.
	Limit int
}

// PointsResult is what a log can restore. Its JSON is part of that of `walrust log --json`.
type PointsResult struct {
	// Points are in order, oldest first.
	Points []Point `json:"points"`
	// Omitted counts the points that the limit left out.
	Omitted int `json:"omitted"`
	// Objects and StoredBytes measure the whole log.
	Objects     int   `json:"objects"`
	StoredBytes int64 `json:"stored_bytes"`
}

// Point is a state of the database at which a restore can stop.
type Point struct {
	TXID uint64 `json:"txid"`
	// Timestamp is by the clock of the leader that wrote the state, and Epoch is that leader's.
	Timestamp time.Time `json:"timestamp"`
	Epoch     uint64    `json:"epoch"`
	// Kind says what ends at the point: a "snapshot", a merged "range" or a single "batch".
	Kind string `json:"kind"`
	// Bytes is the size of the database.
	Bytes int64 `json:"bytes"`
}

// Points lists the states of the database at url that ToFile can reach. It reads only the
// names and headers of files; Verify checks their content.
func Points(ctx context.Context, url string, options PointsOptions) (PointsResult, error) {
	if options.Limit < 0 {
		return PointsResult{}, fmt.Errorf("the limit %d is negative: give a number of points, or 0 for all", options.Limit)
	}
	log, err := locate.Log(ctx, url, options.Endpoint, options.Region)
	if err != nil {
		return PointsResult{}, err
	}
	defer store.Close(log.Store)
	files, err := log.All(ctx)
	if err != nil {
		return PointsResult{}, err
	}
	result := PointsResult{Objects: len(files)}
	hasSnapshot := map[batch.Number]bool{} // by last batch
	for _, f := range files {
		result.StoredBytes += f.Size
		if f.First == 0 && f.Size > 0 {
			hasSnapshot[f.Last] = true
		}
	}
	shown := Reachable(files)
	if older := len(shown) - options.Limit; options.Limit > 0 && older > 0 {
		snapshots := slices.DeleteFunc(slices.Clone(shown[:older]), func(f ltxlog.File) bool { return !hasSnapshot[f.Last] })
		shown, result.Omitted = append(snapshots, shown[older:]...), older-len(snapshots)
	}
	if result.Points, err = describePoints(ctx, log, shown, hasSnapshot); err != nil {
		return PointsResult{}, err
	}
	return result, nil
}

// describePoints reads the header of each file. It leaves out those pruned since the listing.
func describePoints(ctx context.Context, log *ltxlog.Log, files []ltxlog.File, hasSnapshot map[batch.Number]bool) ([]Point, error) {
	headers, errs := make([]batch.Header, len(files)), make([]error, len(files))
	log.Each(files, func(i int, f ltxlog.File) { headers[i], errs[i] = log.Header(ctx, f) })
	points := []Point{}
	for i, h := range headers {
		if ltxlog.Gone(errs[i]) {
			continue
		} else if errs[i] != nil {
			return nil, errors.Join(errs[i], errors.New("`walrust verify` says what can still be restored"))
		}
		kind := "batch"
		if hasSnapshot[files[i].Last] {
			kind = "snapshot"
		} else if files[i].Level > 0 {
			kind = "range"
		}
		points = append(points, Point{TXID: h.TXID(), Timestamp: h.Time(), Epoch: h.Epoch, Kind: kind, Bytes: databaseBytes(h)})
	}
	return points, nil
}
