package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/serve"
	"github.com/walrust-go/walrust/internal/http/sqlite"
	"github.com/walrust-go/walrust/vfs"
)

const (
	// sqlMemoryBytes keeps one statement from taking the machine's memory.
	sqlMemoryBytes = 1 << 30
	// maxMessageBytes keeps a message, once in JSON, within what a client reads.
	maxMessageBytes = 128 << 20
)

type serveFlags struct {
	node               nodeFlags
	http               *httpFlags
	tokens             access.Tokens
	limits             serve.Limits
	maxBody, maxResult string
}

func newServe(c *common) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --replica URL [--http ADDR] [--token T] FILE...",
		Short: "Serve SQL over HTTP, for libSQL clients and the Go client",
		Long: "Serve SQL over HTTP (libSQL's Hrana protocol) until SIGINT or SIGTERM.\n" +
			"A follower answers reads and forwards writes. The first FILE is served at /, and each at /db/NAME/.",
		Example: "  walrust serve --replica s3://bucket/prefix --durability bucket app.db",
	}
	f := serveFlags{node: addNodeFlags(cmd, c), http: addHTTPFlags(cmd), limits: serve.DefaultLimits()}
	flags := cmd.Flags()
	flags.StringVar(&f.tokens.ReadWrite, "token", "",
		"the bearer token that reads and writes; a token is needed to listen beyond loopback (default none; $WALRUST_TOKEN)")
	flags.StringVar(&f.tokens.ReadOnly, "read-token", "", "a bearer token that only reads (default none; $WALRUST_READ_TOKEN)")
	flags.StringVar(&f.maxBody, "max-body", fmt.Sprint(f.limits.BodyBytes>>20, "MiB"),
		"the largest body of a request, as a size of at most 128MiB")
	flags.StringVar(&f.maxResult, "max-result", fmt.Sprint(f.limits.ResultBytes>>20, "MiB"),
		"the most that the results of one request may hold, as a size of at most 128MiB")
	flags.DurationVar(&f.limits.QueryTimeout, "query-timeout", f.limits.QueryTimeout,
		"how long the SQL of one request may run before it is interrupted, such as 500ms or 5m")
	flags.IntVar(&f.limits.Transactions, "max-transactions", f.limits.Transactions,
		"how many transactions this node keeps open between requests; it refuses further ones")
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		if len(files) == 0 {
			return fmt.Errorf("serve takes at least one FILE; usage: %s", cmd.UseLine())
		}
		if err := f.complete(); err != nil {
			return err
		}
		return f.run(cmd.Context(), files)
	}
	return cmd
}

// complete reads the environment and the sizes, and refuses what is unsafe.
func (f *serveFlags) complete() (err error) {
	f.tokens.ReadWrite = strings.TrimSpace(cmp.Or(f.tokens.ReadWrite, os.Getenv("WALRUST_TOKEN")))
	f.tokens.ReadOnly = strings.TrimSpace(cmp.Or(f.tokens.ReadOnly, os.Getenv("WALRUST_READ_TOKEN")))
	if f.limits.BodyBytes, err = config.ParseSize("--max-body", f.maxBody); err != nil {
		return err
	}
	if f.limits.ResultBytes, err = config.ParseSize("--max-result", f.maxResult); err != nil {
		return err
	}
	switch {
	case max(f.limits.BodyBytes, f.limits.ResultBytes) > maxMessageBytes:
		return fmt.Errorf("--max-body and --max-result can be at most %dMiB, because messages are held in memory", maxMessageBytes>>20)
	case f.limits.QueryTimeout <= 0 || f.limits.Transactions <= 0:
		return errors.New("--query-timeout and --max-transactions must be above zero")
	}
	f.limits.TransactionTimeout = max(f.limits.TransactionTimeout, 2*f.limits.QueryTimeout)
	host, _, err := f.http.hostPort()
	if err != nil {
		return err
	}
	return f.tokens.Check(host)
}

func (f *serveFlags) run(ctx context.Context, files []string) (err error) {
	options, err := f.node.check(files)
	if err != nil {
		return err
	}
	front, err := f.http.listen(options.Address)
	if err != nil {
		return err
	}
	defer front.listener.Close()
	setup := serve.Config{Address: front.address, Tokens: f.tokens, TLS: front.clientTLS, Limits: f.limits}
	for _, file := range files {
		uri, err := f.node.uri(file, front.address)
		if err != nil {
			return err
		}
		setup.URIs = append(setup.URIs, uri)
	}
	sqlite.LimitMemory(sqlMemoryBytes)
	defer func() { err = errors.Join(err, vfs.Shutdown(context.WithoutCancel(ctx))) }()
	server, err := unlessStopped(ctx, func() (*serve.Server, error) { return serve.Open(setup) })
	if err != nil {
		return err
	}
	defer server.Close()

	mux := http.NewServeMux()
	server.Mount(mux)
	stopAdmin, err := mountAdmin(ctx, mux, options.Name, f.tokens)
	if err != nil {
		return err
	}
	defer stopAdmin()
	return front.serve(ctx, mux, server.Drain)
}
