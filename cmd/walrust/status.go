package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// shownEpochs is how much of the audit trail a status shows.
const shownEpochs = 20

type clusterStatus struct {
	Lease     *election.Lease         `json:"lease"`
	Databases []databaseStatus        `json:"databases"`
	Nodes     []election.Registration `json:"nodes"`
	Epochs    []election.Epoch        `json:"epochs"`
}

type databaseStatus struct {
	Name      string    `json:"name"`
	TXID      uint64    `json:"txid"`
	Epoch     uint64    `json:"epoch"`
	Checksum  string    `json:"checksum"`
	Bytes     int64     `json:"bytes"`
	Timestamp time.Time `json:"timestamp,omitzero"`
	Error     string    `json:"error,omitempty"`
}

func newStatus(c *common) *cobra.Command {
	return &cobra.Command{
		Use:     "status URL",
		Short:   "Show the leader, the followers, the databases and the latest epochs",
		Example: "  walrust status s3://bucket/prefix",
		Args:    oneArgument("URL"),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := c.open(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			status, err := readStatus(cmd.Context(), s)
			if err != nil {
				return err
			}
			if err := c.print(status, status.print); err != nil {
				return err
			}
			for _, d := range status.Databases {
				if d.Error != "" {
					return errors.New(d.Error)
				}
			}
			return nil
		},
	}
}

func readStatus(ctx context.Context, s store.Store) (status clusterStatus, err error) {
	lease, etag, err := election.ReadLease(ctx, s)
	if err != nil {
		return status, err
	}
	names, err := databaseNames(ctx, s)
	if err != nil {
		return status, err
	}
	if etag != "" {
		status.Lease = &lease
	} else if len(names) == 0 {
		return status, errors.New("no walrust node has used this URL: give the replica option's value, with no database name after it")
	}
	status.Databases = []databaseStatus{}
	for _, name := range names {
		d := databaseStatus{Name: name}
		if head, err := ltxlog.New(s, name).Head(ctx); err == nil {
			d.TXID, d.Epoch, d.Checksum, d.Timestamp = head.Position().TXID(), head.Epoch, head.Post.String(), head.Time()
			d.Bytes = int64(head.PageCount) * int64(head.PageSize)
		} else if !errors.Is(err, store.ErrNotFound) {
			d.Error = err.Error()
		}
		status.Databases = append(status.Databases, d)
	}
	if status.Nodes, err = election.FollowersOf(ctx, s, lease, time.Now()); err != nil {
		return status, err
	}
	status.Epochs, err = election.ReadEpochs(ctx, s, shownEpochs)
	return status, err
}

func ago(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return max(time.Since(t), 0).Round(100*time.Millisecond).String() + " ago"
}

func (s clusterStatus) describeLease() string {
	l := s.Lease
	switch {
	case l == nil:
		return "none"
	case l.Released:
		return fmt.Sprintf("none (epoch %d of %s was released %s)", l.Epoch, l.InstanceID, ago(l.RenewedAt))
	}
	state := "renewed " + ago(l.RenewedAt)
	if l.Solo {
		state = "solo"
	} else if time.Since(l.RenewedAt) > l.TTL() {
		state += ", expired by this machine's clock"
	}
	return strings.TrimSpace(l.InstanceID+" "+l.Address) + fmt.Sprintf(", epoch %d, session %s, %s", l.Epoch, l.SessionID, state)
}

func (s clusterStatus) print() {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "leader: %s\n\nDATABASE\tTXID\tEPOCH\tBYTES\tLAST BATCH\n", s.describeLease())
	for _, d := range s.Databases {
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%s\n", d.Name, d.TXID, d.Epoch, d.Bytes, ago(d.Timestamp))
	}
	if len(s.Nodes) > 0 {
		fmt.Fprint(w, "\nFOLLOWER\tADDRESS\tSEEN\tLAG\tBATCHES BEHIND\n")
	}
	for _, n := range s.Nodes {
		var behind uint64
		for _, d := range s.Databases {
			if at, ok := n.Databases[d.Name]; ok && at.TXID < d.TXID {
				behind = max(behind, (d.TXID-at.TXID)/batch.Span)
			}
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%d ms\t%d\n", n.InstanceID, n.Address, ago(n.LastSeen), n.LagMillis, behind)
	}
	printEpochs(w, s.Epochs)
}

func printEpochs(w io.Writer, epochs []election.Epoch) {
	fmt.Fprint(w, "\nEPOCH\tNODE\tCLAIMED\tREASON\tAFTER TXID\n")
	for _, e := range epochs {
		var from []string
		for _, name := range slices.Sorted(maps.Keys(e.FromTXID)) {
			from = append(from, fmt.Sprintf("%s=%d", name, e.FromTXID[name]))
		}
		fmt.Fprintf(w, "%d\t%s\t%s\t%s\t%s\n", e.Epoch, e.InstanceID, e.ClaimedAt.Format(time.RFC3339), e.Reason, strings.Join(from, " "))
	}
}
