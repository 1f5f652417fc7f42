package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/rollback"
	"github.com/walrust-go/walrust/internal/store"
)

// rollbackReport is the JSON of `walrust rollback`.
type rollbackReport struct {
	rollback.Result
	DryRun bool `json:"dry_run"`
	// Undo is the command that undoes the rollback.
	Undo string `json:"undo,omitempty"`
}

func newRollback(c *common) *cobra.Command {
	var timestamp string
	var options rollback.Options
	cmd := &cobra.Command{
		Use:   "rollback (--txid N | --timestamp TIME) [--force] URL/DB",
		Short: "Take a live database back to a past point, as a new commit",
		Long: "Take a live database back to a past point, as a new commit, which can itself be undone.\n" +
			"The leader ships its commits and lends this command the lease, so writes to all of its databases\n" +
			"are refused for a moment. Without --force, this only says what it would do.",
		Example: "  walrust rollback --timestamp '10 minutes ago' --force s3://bucket/prefix/app.db",
		Args:    oneArgument("URL/DB"),
	}
	flags := cmd.Flags()
	flags.Uint64Var(&options.Goal.TXID, "txid", 0, "go back to the last restore point at or before this TXID")
	flags.StringVar(&timestamp, "timestamp", "", "go back to the last restore point at or before this time: "+timestampForms)
	flags.BoolVar(&options.Force, "force", false, "make the change")
	flags.DurationVar(&options.Wait, "wait", 0, "how long to wait for the leader to hand over (default two of its TTLs and 30s)")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch {
		case flags.Changed("txid") == flags.Changed("timestamp"):
			return errors.New("give one of --txid and --timestamp: `walrust log` lists the points to go back to")
		case flags.Changed("txid") && options.Goal.TXID == 0:
			return errors.New("TXIDs begin at 1: `walrust log` lists them")
		case options.Wait < 0:
			return errors.New("--wait is negative: give a duration such as 2m")
		case flags.Changed("timestamp"):
			if options.Goal.Time, err = readTimestamp(cmd, timestamp); err != nil {
				return err
			}
		}
		log, err := c.openLog(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		defer store.Close(log.Store)
		options.Goal.Strict, options.Notify = true, func(text string) { cmd.PrintErrln("walrust:", text) }
		result, err := rollback.Run(cmd.Context(), log, options)
		if err != nil {
			return err
		}
		report := rollbackReport{Result: result, DryRun: !options.Force}
		if result.Changed {
			report.Undo = c.undoCommand(result.From.TXID, args[0])
		}
		return c.print(report, func() { printRollback(os.Stdout, report) })
	}
	return cmd
}

// undoCommand returns the shell command that rolls the database at url back to txid.
func (c *common) undoCommand(txid uint64, url string) string {
	command := fmt.Sprintf("walrust rollback --txid %d --force", txid)
	if c.endpoint != "" {
		command += " --endpoint " + quoteForShell(c.endpoint)
	}
	if c.region != "" {
		command += " --region " + quoteForShell(c.region)
	}
	return command + " " + quoteForShell(url)
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

func quoteForShell(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

func printRollback(w io.Writer, r rollbackReport) {
	to := fmt.Sprintf("TXID %d, as of %s", r.To.TXID, formatTime(r.To.Timestamp))
	switch {
	case r.DryRun:
		fmt.Fprintf(w, "would roll back to %s, from TXID %d, as of %s\nnothing was changed: add --force to do it\n",
			to, r.From.TXID, formatTime(r.From.Timestamp))
	case r.Changed:
		fmt.Fprintf(w, "rolled back to %s; that is the new commit TXID %d\nto undo it: %s\n", to, r.TXID, r.Undo)
	default:
		fmt.Fprintf(w, "nothing was changed: the database is already as it was at %s\n", to)
	}
	if r.Leader != "" {
		fmt.Fprintf(w, "%s holds the lease again\n", r.Leader)
	}
}
