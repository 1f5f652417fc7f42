package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/vfs"
)

func newRun(c *common) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "run --replica URL [options] FILE...",
		Short:   "Replicate the files of an application that does not load walrust",
		Long:    "Replicate files that an application writes with its own SQLite, until SIGINT or SIGTERM.",
		Example: "  walrust run --replica s3://bucket/prefix app.db",
	}
	flags := addNodeFlags(cmd, c)
	cmd.RunE = func(cmd *cobra.Command, files []string) (err error) {
		if len(files) == 0 {
			return fmt.Errorf("run takes at least one FILE; usage: %s", cmd.UseLine())
		}
		options, err := flags.check(files)
		if err != nil {
			return err
		}
		if options.Durability != config.Async {
			return fmt.Errorf("run has only durability=async, not %s", options.Durability)
		}
		ctx := cmd.Context()
		node.ExpectOutsideWriters()
		defer func() { err = errors.Join(err, vfs.Shutdown(context.WithoutCancel(ctx))) }()
		for _, file := range files {
			uri, err := flags.uri(file, options.Address)
			if err != nil {
				return err
			}
			db, err := sql.Open("sqlite3", uri)
			if err != nil {
				return err
			}
			if _, err := unlessStopped(ctx, func() (any, error) { return nil, db.Ping() }); err != nil {
				return fmt.Errorf("open %s: %w", file, err)
			}
		}
		if node.OpenFiles().Leading() {
			fmt.Fprintln(os.Stderr, "walrust: this node leads")
		} else {
			report.Errorf("this node does not lead: what the application writes here is undone")
		}
		<-ctx.Done()
		return nil
	}
	return cmd
}
