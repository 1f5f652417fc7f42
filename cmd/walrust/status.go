package main

import (
	"context"
	"encoding/json"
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
	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// shownEpochs is how many of the latest epochs a status shows.
const shownEpochs = 20

type clusterStatus struct {
	leader    *election.LeaderInfo // nil if there is no lease
	followers []election.FollowerInfo
	databases []databaseStatus
	epochs    []election.Epoch
}

// MarshalJSON gives the lease and the registrations whole, as the bucket has them.
func (s clusterStatus) MarshalJSON() ([]byte, error) {
	report := struct {
		Lease     json.RawMessage   `json:"lease"`
		Databases []databaseStatus  `json:"databases"`
		Nodes     []json.RawMessage `json:"nodes"`
		Epochs    []election.Epoch  `json:"epochs"`
	}{Databases: s.databases, Nodes: []json.RawMessage{}, Epochs: s.epochs}
	if s.leader != nil {
		report.Lease = s.leader.Record
	}
	for _, f := range s.followers {
		report.Nodes = append(report.Nodes, f.Record)
	}
	return json.Marshal(report)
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
			status, err := c.readStatus(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if err := c.print(status, status.print); err != nil {
				return err
			}
			for _, d := range status.databases {
				if d.Error != "" {
					return errors.New(d.Error)
				}
			}
			return nil
		},
	}
}

func (c *common) readStatus(ctx context.Context, url string) (status clusterStatus, err error) {
	leader, err := election.Leader(ctx, url, election.LeaderOptions{Endpoint: c.endpoint, Region: c.region})
	if err == nil {
		status.leader = &leader
	} else if !errors.Is(err, election.ErrNoLease) {
		return status, err
	}
	if status.databases, err = c.readDatabases(ctx, url); err != nil {
		return status, err
	}
	if status.leader == nil && len(status.databases) == 0 {
		return status, errors.New("no walrust node has used this URL: give the replica option's value, with no database name after it")
	}
	// The lease is read only once, or a handover could show one node as leader and follower.
	status.followers, err = election.Followers(ctx, url, election.FollowersOptions{Endpoint: c.endpoint, Region: c.region, Leader: &leader})
	if err != nil {
		return status, err
	}
	status.epochs, err = election.Epochs(ctx, url, election.EpochsOptions{Endpoint: c.endpoint, Region: c.region, Limit: shownEpochs})
	return status, err
}

// readDatabases describes the head of each log in the replica at url.
func (c *common) readDatabases(ctx context.Context, url string) ([]databaseStatus, error) {
	s, err := c.openReplica(ctx, url)
	if err != nil {
		return nil, err
	}
	names, err := locate.Databases(ctx, s)
	if err != nil {
		return nil, err
	}
	databases := []databaseStatus{}
	for _, name := range names {
		d := databaseStatus{Name: name}
		if head, err := ltxlog.New(s, name).Head(ctx); err == nil {
			d.TXID, d.Epoch, d.Checksum, d.Timestamp = head.Position().TXID(), head.Epoch, head.Post.String(), head.Time()
			d.Bytes = int64(head.PageCount) * int64(head.PageSize)
		} else if !errors.Is(err, store.ErrNotFound) {
			d.Error = err.Error()
		}
		databases = append(databases, d)
	}
	return databases, nil
}

func (s clusterStatus) describeLease() string {
	l := s.leader
	switch {
	case l == nil:
		return "none"
	case l.Released:
		return fmt.Sprintf("none (epoch %d of %s was released %s)", l.Epoch, l.InstanceID, ago(l.RenewedAt))
	}
	state := "renewed " + ago(l.RenewedAt)
	if l.Solo {
		state = "solo"
	} else if time.Since(l.RenewedAt) > l.TTL {
		state += ", expired by this machine's clock"
	}
	return strings.TrimSpace(l.InstanceID+" "+l.Address) + fmt.Sprintf(", epoch %d, session %s, %s", l.Epoch, l.SessionID, state)
}

func (s clusterStatus) print() {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "leader: %s\n\nDATABASE\tTXID\tEPOCH\tBYTES\tLAST BATCH\n", s.describeLease())
	for _, d := range s.databases {
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%s\n", d.Name, d.TXID, d.Epoch, d.Bytes, ago(d.Timestamp))
	}
	if len(s.followers) > 0 {
		fmt.Fprint(w, "\nFOLLOWER\tADDRESS\tSEEN\tLAG\tBATCHES BEHIND\n")
	}
	for _, n := range s.followers {
		var behind uint64
		for _, d := range s.databases {
			if txid, ok := n.TXIDs[d.Name]; ok && txid < d.TXID {
				behind = max(behind, (d.TXID-txid)/batch.Span)
			}
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%d ms\t%d\n", n.InstanceID, n.Address, ago(n.LastSeen), n.Lag.Milliseconds(), behind)
	}
	printEpochs(w, s.epochs)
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
