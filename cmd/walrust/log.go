package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/restore"
)

// maxLimit stands for no limit, and fits an int on every platform.
const maxLimit = 1 << 30

type logReport struct {
	restore.PointsResult
	Epochs []election.Epoch `json:"epochs"`
}

func newLog(c *common) *cobra.Command {
	var limit uint
	cmd := &cobra.Command{
		Use:     "log [--limit N] URL/DB",
		Short:   "List a database's restore points and epochs",
		Example: "  walrust log s3://bucket/prefix/app.db",
		Args:    oneArgument("URL/DB"),
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := c.readLog(cmd.Context(), args[0], int(min(cmp.Or(limit, maxLimit), maxLimit)))
			if err != nil {
				return err
			}
			return c.print(report, func() { report.print(os.Stdout) })
		},
	}
	cmd.Flags().UintVar(&limit, "limit", 1000, "show every snapshot, and only this many of the newest other points and epochs; 0 shows all")
	return cmd
}

func (c *common) readLog(ctx context.Context, url string, limit int) (logReport, error) {
	points, err := restore.Points(ctx, url, restore.PointsOptions{Endpoint: c.endpoint, Region: c.region, Limit: limit})
	if err != nil {
		return logReport{}, err
	}
	epochs, err := c.readEpochsOf(ctx, url, limit)
	return logReport{PointsResult: points, Epochs: epochs}, err
}

// readEpochsOf returns the latest epochs of the replica that holds the database at url, each
// with the FromTXID of that database alone. A Litestream backup has none.
func (c *common) readEpochsOf(ctx context.Context, url string, limit int) ([]election.Epoch, error) {
	log, err := c.openLog(ctx, url)
	if err != nil || log.Foreign {
		return []election.Epoch{}, err
	}
	epochs, err := election.ReadEpochs(ctx, log.Store, limit)
	for _, e := range epochs {
		maps.DeleteFunc(e.FromTXID, func(name string, _ uint64) bool { return name != log.Name })
	}
	return epochs, err
}

func (r logReport) print(out io.Writer) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprint(w, "TXID\tTIME\tEPOCH\tKIND\tDATABASE BYTES\n")
	for _, p := range r.Points {
		fmt.Fprintf(w, "%d\t%s\t%d\t%s\t%d\n", p.TXID, formatTime(p.Timestamp), p.Epoch, p.Kind, p.Bytes)
	}
	fmt.Fprintf(w, "%s, in %s\n", count(len(r.Points)+r.Omitted, "restore point"), objectsOf(r.Objects, r.StoredBytes))
	if r.Omitted > 0 {
		verb := "are"
		if r.Omitted == 1 {
			verb = "is"
		}
		fmt.Fprintf(w, "%s %s not shown: add --limit 0\n", count(r.Omitted, "older point"), verb)
	}
	if len(r.Epochs) > 0 {
		printEpochs(w, r.Epochs)
	}
}
