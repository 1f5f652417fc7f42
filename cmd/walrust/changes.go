package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/query/feed"
)

func newChanges(c *common) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "changes [--after TXID] [--follow=false] URL/DB",
		Short: "Follow a database's commits, with the tables that they change, and its leaders",
		Long: "Follow a database's commits, with the tables that they change, and its leaders, until SIGINT or SIGTERM.\n" +
			"It reads only the bucket. With --json each event is one line.",
		Example: "  walrust changes --json --after 3145728 s3://bucket/prefix/app.db",
		Args:    oneArgument("URL/DB"),
	}
	after := cmd.Flags().String("after", "", "resume after this TXID; 0 gives all that the log holds (default the end of the log)")
	follow := cmd.Flags().Bool("follow", true, "wait for new commits at the end of the log; --follow=false stops there")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		txid, err := feed.ParseAfter(*after)
		if err != nil {
			return fmt.Errorf("--after: %w", err)
		}
		log, err := c.openLog(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		if log.Foreign {
			return errors.New("that log is Litestream's, which has no feed: open the database with walrust under a new prefix")
		}
		config := feed.Config{Store: log.Store, Name: log.Name, After: txid}
		if *follow {
			config.Poll = time.Second
		}
		var writeErr error
		err = feed.Follow(cmd.Context(), config, func(e feed.Event) bool {
			if c.json {
				writeErr = json.NewEncoder(os.Stdout).Encode(e)
			} else {
				_, writeErr = fmt.Println(describeChange(e))
			}
			return writeErr == nil
		})
		if *follow && cmd.Context().Err() != nil {
			return nil
		}
		return cmp.Or(err, writeErr)
	}
	return cmd
}

func describeChange(e feed.Event) string {
	when, what := "-", "no leader"
	if !e.Time.IsZero() {
		when = formatTime(e.Time)
	}
	if e.Type != feed.Role {
		var names []string
		for _, name := range e.Tables {
			names = append(names, printable(name))
		}
		what = fmt.Sprintf("from %d: %s", e.MinTXID, cmp.Or(strings.Join(names, " "), "(no table)"))
	} else if e.Leader != "" {
		what = printable(e.Leader) + " leads"
	}
	return fmt.Sprintf("%-10d  %-24s  epoch %d  %-7s  %s", e.TXID, when, e.Epoch, e.Type, what)
}

// printable quotes a name that could pass for two, or act on a terminal.
func printable(name string) string {
	if name == "" || strings.ContainsFunc(name, func(r rune) bool { return r == ' ' || r == '"' || !unicode.IsPrint(r) }) {
		return strconv.Quote(name)
	}
	return name
}
