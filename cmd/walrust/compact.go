package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/shipper"
)

// mergeGCPercent bounds the heap. A large merge holds about 60 MB of upload parts and page
// index, which Go's default would double.
const mergeGCPercent = 50

func newCompact(c *common) *cobra.Command {
	var retention, batchRetention string
	cmd := &cobra.Command{
		Use:   "compact [--retention D] [--batch-retention D] URL/DB",
		Short: "Merge batches, write a snapshot and prune, now",
		Long: "Merge batches, write a snapshot if the database has changed, and prune, now.\n" +
			"The leader does the same in the background, and this is safe beside it.",
		Example: "  walrust compact s3://bucket/prefix/app.db",
		Args:    oneArgument("URL/DB"),
		RunE: func(cmd *cobra.Command, args []string) error {
			options := shipper.CompactOptions{Endpoint: c.endpoint, Region: c.region, AllowAnyRetention: true}
			err := errors.Join(parseDurationOption("retention", retention, &options.Retention),
				parseDurationOption("batch_retention", batchRetention, &options.BatchRetention))
			if err != nil {
				return err
			}
			debug.SetGCPercent(mergeGCPercent)
			progress, erase := showProgress()
			options.Progress = progress
			result, err := shipper.Compact(cmd.Context(), args[0], options)
			erase()
			if result == nil {
				return err
			}
			if result.Retention == 0 {
				fmt.Fprintln(os.Stderr, "walrust: no leader has recorded its retention, so nothing expires: add --retention")
			}
			return errors.Join(err, c.print(result, func() { printCompacted(os.Stdout, *result) }))
		},
	}
	cmd.Flags().StringVar(&retention, "retention", "", "how far back a restore can go, such as 30d (default $WALRUST_RETENTION, or the last leader's)")
	cmd.Flags().StringVar(&batchRetention, "batch-retention", "",
		"how long each batch stays a restore point, such as 1h (default $WALRUST_BATCH_RETENTION, or the last leader's)")
	return cmd
}

// parseDurationOption sets d from a flag's text, or else from the environment variable of
// the option name. It leaves d alone if both are empty.
func parseDurationOption(name, flagText string, d *time.Duration) error {
	text := cmp.Or(flagText, os.Getenv("WALRUST_"+strings.ToUpper(name)))
	if text == "" {
		return nil
	}
	parsed, ok := config.ParseDuration(text)
	if !ok {
		return fmt.Errorf("%s=%q is not valid: use %s", name, text, config.DurationForm)
	}
	*d = parsed
	return nil
}

func printCompacted(w io.Writer, r shipper.CompactResult) {
	fmt.Fprintf(w, "wrote %s and %s (%s), pruned %s (%s), aborted %s\n",
		count(r.SnapshotsWritten, "snapshot"), count(r.RangesWritten, "range"), count(r.BytesWritten, "byte"),
		count(r.FilesPruned, "file"), count(r.BytesPruned, "byte"), count(r.UploadsAborted, "upload"))
}
