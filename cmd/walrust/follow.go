package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/vfs"
)

func newFollow(c *common) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "follow --replica URL FILE",
		Short: "Keep a local file up to date, for any SQLite program to read",
		Long: "Keep a local file up to date until SIGINT or SIGTERM, for any SQLite program to read.\n" +
			"The node never leads.",
		Example: "  walrust follow --replica s3://bucket/prefix app.db",
		Args:    oneArgument("FILE"),
	}
	options := map[string]*string{"endpoint": &c.endpoint, "region": &c.region}
	for name, usage := range map[string]string{
		"replica":       "the URL of the replica to follow (default $WALRUST_REPLICA)",
		"name":          "the database's name in the replica (default $WALRUST_NAME, or the file's name)",
		"node":          "this node's id, as 'walrust status' lists it (default $WALRUST_NODE, or made once and kept beside the file)",
		"address":       "the address at which clients reach this node, published in its registration (default $WALRUST_ADDRESS)",
		"poll_interval": "how often to ask the bucket for a new batch, such as 500ms (default $WALRUST_POLL_INTERVAL, or 1s)",
	} {
		options[name] = cmd.Flags().String(strings.ReplaceAll(name, "_", "-"), "", usage)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *options["replica"] == "" && os.Getenv("WALRUST_REPLICA") == "" {
			return errors.New("follow needs a replica: add --replica URL")
		}
		query := url.Values{"vfs": {"walrust"}, "role": {"follower"}}
		for name, value := range options {
			if *value != "" {
				query.Set(name, *value)
			}
		}
		return follow(cmd.Context(), args[0], query)
	}
	return cmd
}

func follow(ctx context.Context, file string, query url.Values) error {
	path, err := filepath.Abs(file)
	if err != nil {
		return err
	}
	// SQLite does not read "+" as a space.
	uri := url.URL{Scheme: "file", Path: path, RawQuery: strings.ReplaceAll(query.Encode(), "+", "%20")}
	db, err := sql.Open("sqlite3", uri.String())
	if err != nil {
		return err
	}
	defer db.Close()
	opened := make(chan error, 1)
	go func() { opened <- db.Ping() }() // a first restore can be long, and a signal has to end it
	select {
	case err := <-opened:
		if err != nil {
			return fmt.Errorf("cannot follow into %s, for the reason above", file)
		}
		fmt.Fprintf(os.Stderr, "following into %s\n", file)
	case <-ctx.Done():
	}
	<-ctx.Done()
	return vfs.Shutdown(context.WithoutCancel(ctx))
}
