package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/gateway"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/http/nodeview"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/http/upstream"
	"github.com/walrust-go/walrust/vfs"
)

func newProxy(c *common) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "proxy --replica URL [--http ADDR] --target APP_URL FILE",
		Short: "Route HTTP requests for an application in any language",
		Long: "Stand in front of an application that has FILE open through walrust, until SIGINT or SIGTERM.\n" +
			"GET, HEAD and OPTIONS go to that application, and other requests to the leader's.\n" +
			"Give both the same options, with this proxy's URL as the address.\n" +
			"While the application does not answer, the node leaves the lease to others, unless it has role=solo.",
		Example: "  walrust proxy --replica s3://bucket/prefix --http 8080 --target http://127.0.0.1:3000 app.db",
		Args:    oneArgument("FILE"),
	}
	node, listen := addNodeFlags(cmd, c), addHTTPFlags(cmd)
	target := cmd.Flags().String("target", "", "the URL of this node's application, such as http://127.0.0.1:3000 (required)")
	var checks upstream.Checks
	flags := cmd.Flags()
	flags.StringVar(&checks.HealthPath, "health-path", "", `a path to GET each second, where 502, 503 and 504 count as no answer (default "OPTIONS *", with any status)`)
	flags.DurationVar(&checks.Restart, "restart-timeout", 5*time.Second, "step down when the application has failed its checks for this long")
	flags.DurationVar(&checks.Hang, "hang-timeout", 15*time.Second, "step down when the application has been silent for this long")
	flags.DurationVar(&checks.Start, "start-timeout", 30*time.Second, "how long an application that has just opened FILE may lead without answering, if another node could")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		application, err := route.ParseAddress(*target)
		if err != nil {
			return errors.New("proxy needs the application's URL: add --target http://127.0.0.1:3000, say")
		}
		app, err := upstream.New(application, checks)
		if err != nil {
			return err
		}
		options, err := node.check(args)
		if err != nil {
			return err
		}
		front, err := listen.listen(options.Address)
		if err != nil {
			return err
		}
		defer front.listener.Close()
		if application.String() == front.url || application.String() == front.address {
			return errors.New("--target is this proxy itself: give the port on which the application listens")
		}
		uri, err := node.uri(args[0], front.address)
		if err != nil {
			return err
		}
		return proxy(cmd.Context(), front, uri, app, options.Role)
	}
	return cmd
}

func proxy(ctx context.Context, front *httpServer, uri string, app *upstream.Application, role config.Role) (err error) {
	defer func() { err = errors.Join(err, vfs.Shutdown(context.WithoutCancel(ctx))) }()
	if role != config.RoleSolo {
		stop := app.Watch()
		defer stop()
	}
	view, err := unlessStopped(ctx, func() (*nodeview.View, error) { return nodeview.Open(uri) })
	if err != nil {
		return err
	}
	defer view.Close()
	if leader, _, err := view.Leader(); view.Leading() && (err != nil || leader.String() != front.url) && front.url == front.address {
		fmt.Fprintf(os.Stderr, "walrust: the application publishes another address, so followers cannot forward here: "+
			"restart it with WALRUST_ADDRESS=%s\n", front.address)
	}
	g, err := gateway.New(uri, app, gateway.Options{TLS: front.clientTLS})
	if err != nil {
		return err
	}
	defer g.Close()
	err = front.serve(ctx, g, func(context.Context) {})
	// Without this the application would keep the lease, at an address where nobody answers.
	if role != config.RoleSolo {
		err = errors.Join(err, view.Abdicate())
	}
	return err
}
