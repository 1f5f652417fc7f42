package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/ltx/sidefile"
	"github.com/walrust-go/walrust/restore"
)

func newRestore(c *common) *cobra.Command {
	var output, timestamp string
	var options restore.ToFileOptions
	var conditions restoreConditions
	cmd := &cobra.Command{
		Use:   "restore -o FILE [--txid N | --timestamp TIME] [--force] [--dry-run] URL/DB",
		Short: "Write a database to a plain SQLite file, as it is now or as it was",
		Long: "Write a database to a plain SQLite file, as it is now or as it was.\n" +
			"It stops at the last restore point that is no later than asked, and reports which that is.\n" +
			"URL/DB may also be the replica URL of a Litestream 0.5 backup.",
		Example: "  walrust restore -o copy.db s3://bucket/prefix/app.db\n" +
			"  walrust restore -o copy.db --timestamp '10 minutes ago' s3://bucket/prefix/app.db\n" +
			"  walrust restore -o app.db --if-db-not-exists --if-replica-exists s3://bucket/prefix/app.db",
		Args: oneArgument("URL/DB"),
	}
	flags := cmd.Flags()
	flags.StringVarP(&output, "output", "o", "", "the SQLite file to write (required, except with --dry-run)")
	flags.Uint64Var(&options.TXID, "txid", 0, "stop at the last restore point at or before this TXID (default the newest)")
	flags.StringVar(&timestamp, "timestamp", "", "stop at the last restore point at or before this time: "+timestampForms)
	flags.BoolVar(&options.Force, "force", false, "replace the file if it exists, unless a process has it open")
	flags.BoolVar(&options.DryRun, "dry-run", false, "show the restore point and the objects to download, and write nothing")
	flags.BoolVar(&conditions.ifDBNotExists, "if-db-not-exists", false, "if the file exists, even empty or with --force, change nothing and exit with 0")
	flags.BoolVar(&conditions.ifReplicaExists, "if-replica-exists", false, "if the store answers that it has nothing to restore, change nothing and exit with 0")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch {
		case output == "" && !options.DryRun:
			return errors.New("restore needs a file to write: add -o FILE")
		case flags.Changed("txid") && flags.Changed("timestamp"):
			return errors.New("give --txid or --timestamp, not both")
		case flags.Changed("txid") && options.TXID == 0:
			return errors.New("TXIDs begin at 1: `walrust log` lists them, and with no --txid you get the newest")
		case flags.Changed("timestamp"):
			options.Timestamp, err = readTimestamp(cmd, timestamp)
			if err != nil {
				return err
			}
		}
		progress, erase := showProgress()
		options.Endpoint, options.Region, options.Progress = c.endpoint, c.region, progress
		result, skip, err := conditions.restore(cmd.Context(), args[0], output, options)
		erase()
		if skip != nil {
			return c.print(skip, func() { fmt.Println("restored nothing:", skip.Detail) })
		}
		if errors.Is(err, fs.ErrExist) {
			return explainExisting(err, output, options.DryRun)
		}
		if err != nil {
			return err
		}
		return c.print(result, func() { printRestored(os.Stdout, result) })
	}
	return cmd
}

// explainExisting replaces the advice to add --force where that would fail too.
func explainExisting(exists error, path string, dryRun bool) error {
	if resolved, err := filepath.EvalSymlinks(path); err == nil && !dryRun {
		path = resolved
	}
	return cmp.Or(sidefile.CheckUnused(path), exists)
}

func printRestored(w io.Writer, r restore.ToFileResult) {
	state := fmt.Sprintf("%s at TXID %d, as of %s", count(r.Bytes, "byte"), r.TXID, formatTime(r.Timestamp))
	if r.Plan == nil {
		fmt.Fprintf(w, "restored %s: %s\n", r.Path, state)
		return
	}
	var total int64
	for _, object := range r.Plan {
		fmt.Fprintf(w, "%s  %d\n", object.Key, object.Bytes)
		total += object.Bytes
	}
	fmt.Fprintf(w, "would restore %s, from %s\n", state, objectsOf(len(r.Plan), total))
}
