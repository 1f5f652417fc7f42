package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/restore"
)

type logReport struct {
	Points []point `json:"points"`
	// Omitted counts the points that --limit left out.
	Omitted     int              `json:"omitted"`
	Objects     int              `json:"objects"`
	StoredBytes int64            `json:"stored_bytes"`
	Epochs      []election.Epoch `json:"epochs"`
}

type point struct {
	TXID      uint64    `json:"txid"`
	Timestamp time.Time `json:"timestamp"`
	Epoch     uint64    `json:"epoch"`
	Kind      string    `json:"kind"`
	Bytes     int64     `json:"bytes"`
}

func newLog(c *common) *cobra.Command {
	var limit uint
	cmd := &cobra.Command{
		Use:     "log [--limit N] URL/DB",
		Short:   "List a database's restore points and epochs",
		Example: "  walrust log s3://bucket/prefix/app.db",
		Args:    oneArgument("URL/DB"),
		RunE: func(cmd *cobra.Command, args []string) error {
			log, err := c.openLog(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			r, err := readLog(cmd.Context(), log, int(min(limit, 1<<30)))
			if err != nil {
				return err
			}
			return c.print(r, r.print)
		},
	}
	cmd.Flags().UintVar(&limit, "limit", 1000, "show every snapshot, and only this many of the newest other points and epochs; 0 shows all")
	return cmd
}

func readLog(ctx context.Context, log *ltxlog.Log, limit int) (r logReport, err error) {
	files, err := log.All(ctx)
	if err != nil {
		return r, err
	}
	r = logReport{Points: []point{}, Epochs: []election.Epoch{}, Objects: len(files)}
	snapshots := map[uint64]bool{}
	for _, f := range files {
		if r.StoredBytes += f.Size; f.First == 0 && f.Size > 0 {
			snapshots[log.TXID(f.Last)] = true
		}
	}
	points := restore.Reachable(files)
	if limit == 0 {
		limit = 1 << 30
	}
	older := max(len(points)-limit, 0)
	shown := append(slices.DeleteFunc(slices.Clone(points[:older]), func(f ltxlog.File) bool { return !snapshots[log.TXID(f.Last)] }), points[older:]...)
	r.Omitted = len(points) - len(shown)

	found, failures := make([]point, len(shown)), make([]error, len(shown))
	log.Each(shown, func(i int, f ltxlog.File) {
		h, err := log.Header(ctx, f)
		if err != nil {
			failures[i] = err
			return
		}
		found[i] = point{TXID: h.TXID(), Timestamp: h.Time(), Epoch: h.Epoch, Kind: "batch", Bytes: int64(h.PageCount) * int64(h.PageSize)}
		if snapshots[h.TXID()] {
			found[i].Kind = "snapshot"
		} else if f.Level > 0 {
			found[i].Kind = "range"
		}
	})
	for i, err := range failures {
		if err == nil {
			r.Points = append(r.Points, found[i])
		} else if !ltxlog.Gone(err) {
			return r, errors.Join(err, errors.New("`walrust verify` says what can still be restored"))
		}
	}
	if log.Foreign {
		return r, nil
	}
	if r.Epochs, err = election.ReadEpochs(ctx, log.Store, limit); err != nil {
		return r, err
	}
	for _, e := range r.Epochs {
		maps.DeleteFunc(e.FromTXID, func(name string, _ uint64) bool { return name != log.Name })
	}
	return r, nil
}

func (r logReport) print() {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprint(w, "TXID\tTIME\tEPOCH\tKIND\tDATABASE BYTES\n")
	for _, p := range r.Points {
		fmt.Fprintf(w, "%d\t%s\t%d\t%s\t%d\n", p.TXID, stamp(p.Timestamp), p.Epoch, p.Kind, p.Bytes)
	}
	fmt.Fprintf(w, "%d restore points, in %d objects of %d bytes in all\n", len(r.Points)+r.Omitted, r.Objects, r.StoredBytes)
	if r.Omitted > 0 {
		fmt.Fprintf(w, "%d older points are not shown: add --limit 0\n", r.Omitted)
	}
	if len(r.Epochs) > 0 {
		printEpochs(w, r.Epochs)
	}
}
