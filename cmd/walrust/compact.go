package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/ltx/merge"
	"github.com/walrust-go/walrust/shipper"
)

// A large merge holds about 60 MB of upload parts and page index, which Go's
// default would double.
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
			log, err := c.openLog(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if log.Foreign {
				return errors.New("that is a Litestream backup, which walrust only reads: restore it, and open the file with walrust")
			}
			policy, err := readPolicy(cmd.Context(), log, retention, batchRetention)
			if err != nil {
				return err
			}
			debug.SetGCPercent(mergeGCPercent)
			progress, done := showProgress()
			keeper := shipper.NewCompactor(log, shipper.CompactorConfig{Policy: policy, Check: log.Check,
				Merge: merge.Streaming(log, os.TempDir, progress)})
			err = keeper.Pass(cmd.Context())
			done()
			t := keeper.Stats
			return errors.Join(err, c.print(t, func() {
				fmt.Printf("wrote %d snapshots and %d ranges (%d bytes), pruned %d files (%d bytes), aborted %d uploads\n",
					t.Snapshots, t.Ranges, t.BytesWritten, t.Pruned, t.BytesPruned, t.Swept)
			}))
		},
	}
	cmd.Flags().StringVar(&retention, "retention", "", "how far back a restore can go (default $WALRUST_RETENTION, or the last leader's)")
	cmd.Flags().StringVar(&batchRetention, "batch-retention", "",
		"how long each batch stays a restore point (default $WALRUST_BATCH_RETENTION, or the last leader's)")
	return cmd
}

func readPolicy(ctx context.Context, log *ltxlog.Log, retention, batchRetention string) (shipper.Policy, error) {
	policy, _, err := shipper.RecordedPolicy(ctx, log)
	if err != nil && (retention == "" || batchRetention == "") {
		return policy, err
	}
	override := func(name, text string, d *time.Duration) error {
		if text = cmp.Or(text, os.Getenv("WALRUST_"+strings.ToUpper(name))); text == "" {
			return nil
		}
		var ok bool
		if *d, ok = config.ParseDuration(text); !ok {
			return fmt.Errorf("%s=%q is not valid: use %s", name, text, config.DurationForm)
		}
		return nil
	}
	err = errors.Join(override("retention", retention, &policy.Retention), override("batch_retention", batchRetention, &policy.BatchRetention))
	if policy.BatchRetention = cmp.Or(policy.BatchRetention, config.DefaultBatchRetention); err == nil && policy.Retention == 0 {
		fmt.Fprintln(os.Stderr, "walrust: no leader has recorded its retention, so nothing expires: add --retention")
	}
	return policy, err
}
