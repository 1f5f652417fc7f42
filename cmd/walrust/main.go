// Command walrust is the operator's tool for replicated databases. Each file holds one
// subcommand: its flags, a call into the package that does the work, and its output.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := newRoot().ExecuteContext(ctx); err != nil {
		if status, ok := errors.AsType[exitStatus](err); ok {
			os.Exit(int(status))
		}
		fmt.Fprintln(os.Stderr, "walrust:", err)
		os.Exit(1)
	}
}

// common holds the flags of every command.
type common struct {
	endpoint, region string
	json             bool
}

func newRoot() *cobra.Command {
	var c common
	root := &cobra.Command{
		Use:   "walrust",
		Short: "Operate SQLite databases that walrust replicates to a bucket",
		Long: "Operate SQLite databases that walrust replicates to a bucket.\n\n" +
			"URL is s3://bucket/prefix, file:///dir or a directory, and URL/DB is a database in it.\n" +
			"Credentials, region and AWS_ENDPOINT_URL come as in the AWS CLI.",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	flags := root.PersistentFlags()
	flags.StringVar(&c.endpoint, "endpoint", "", "the URL of an S3-compatible store (default $WALRUST_ENDPOINT, $AWS_ENDPOINT_URL)")
	flags.StringVar(&c.region, "region", "", "the region of the bucket (default $WALRUST_REGION, $AWS_REGION)")
	flags.BoolVar(&c.json, "json", false, "print the report as JSON, for scripts, in place of text")
	root.AddCommand(newRestore(&c), newRollback(&c), newLog(&c), newVerify(&c), newCompact(&c),
		newStatus(&c), newFollow(&c), newPromote(&c), newDoctor(&c), newServe(&c), newProxy(&c), newChanges(&c), newRun(&c), newRunMonitor())
	addAbout(root, &c)
	return root
}

func oneArgument(name string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("%s takes one %s; usage: %s", cmd.Name(), name, cmd.UseLine())
		}
		return nil
	}
}

// openReplica opens the argument URL.
func (c *common) openReplica(ctx context.Context, url string) (store.Store, error) {
	return locate.Replica(ctx, url, c.endpoint, c.region)
}

// openLog opens the argument URL/DB, which must hold a database.
func (c *common) openLog(ctx context.Context, url string) (*ltxlog.Log, error) {
	return locate.Log(ctx, url, c.endpoint, c.region)
}

// print writes a report as JSON, or else calls text to write it for people.
func (c *common) print(report any, text func()) error {
	if !c.json {
		text()
		return nil
	}
	enc := json.NewEncoder(os.Stdout)
	enc.SetIndent("", "  ")
	return enc.Encode(report)
}
