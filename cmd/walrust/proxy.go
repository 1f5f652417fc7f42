package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/gateway"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/http/nodeview"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/vfs"
)

// applicationTimeout bounds the wait for the application's response headers.
const applicationTimeout = 5 * time.Minute

// passedHeader lists the ids of the proxies that a request has passed through, to detect a
// loop.
const passedHeader = "Walrust-Passed"

func newProxy(c *common) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "proxy --replica URL [--http ADDR] --target APP_URL FILE",
		Short: "Route HTTP requests for an application in any language",
		Long: "Stand in front of an application that has FILE open through walrust, until SIGINT or SIGTERM.\n" +
			"GET, HEAD and OPTIONS go to that application, and other requests to the leader's.\n" +
			"Give both the same options, with this proxy's URL as the address.",
		Example: "  walrust proxy --replica s3://bucket/prefix --http 8080 --target http://127.0.0.1:3000 app.db",
		Args:    oneArgument("FILE"),
	}
	node, listen := addNodeFlags(cmd, c), addHTTPFlags(cmd)
	target := cmd.Flags().String("target", "", "the URL of this node's application, such as http://127.0.0.1:3000 (required)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		application, err := route.ParseAddress(*target)
		if err != nil {
			return errors.New("proxy needs the application's URL: add --target http://127.0.0.1:3000, say")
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
		return proxy(cmd.Context(), front, uri, application, options.Role)
	}
	return cmd
}

func proxy(ctx context.Context, front *httpServer, uri string, application *url.URL, role config.Role) (err error) {
	defer func() { err = errors.Join(err, vfs.Shutdown(context.WithoutCancel(ctx))) }()
	view, err := unlessStopped(ctx, func() (*nodeview.View, error) { return nodeview.Open(uri) })
	if err != nil {
		return err
	}
	defer view.Close()
	if leader, _, err := view.Leader(); view.Leading() && (err != nil || leader.String() != front.url) && front.url == front.address {
		fmt.Fprintf(os.Stderr, "walrust: the application publishes another address, so followers cannot forward here: "+
			"restart it with WALRUST_ADDRESS=%s\n", front.address)
	}
	g, err := gateway.New(uri, toApplication(application), gateway.Options{TLS: front.clientTLS})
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

// toApplication returns the handler that passes requests to the application at target.
func toApplication(target *url.URL) http.Handler {
	reads, writes := route.NewTransport(nil), route.NewTransport(nil)
	reads.ResponseHeaderTimeout, writes.ResponseHeaderTimeout = applicationTimeout, applicationTimeout
	// A write sent on a connection that the application is just closing would have
	// an unknown outcome.
	writes.DisableKeepAlives = true
	id := rand.Text()
	var mu sync.Mutex // guards lastFailure
	var lastFailure report.Once
	proxyWith := func(transport http.RoundTripper) http.Handler {
		return &httputil.ReverseProxy{
			Transport: transport,
			Rewrite: func(r *httputil.ProxyRequest) {
				route.Rewrite(r, target)
				r.Out.Header.Add(passedHeader, id)
			},
			ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
				if r.Context().Err() == nil {
					mu.Lock()
					lastFailure.Set("the application at "+target.String(), err)
					mu.Unlock()
				}
				if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" {
					w.WriteHeader(http.StatusMisdirectedRequest) // the gateway tries again
					return
				}
				http.Error(w, "walrust: outcome unknown: the application got the request and gave no answer", http.StatusBadGateway)
			},
		}
	}
	reader, writer := proxyWith(reads), proxyWith(writes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case strings.Contains(strings.Join(r.Header.Values(passedHeader), ","), id):
			http.Error(w, "walrust: the request came back to this proxy: give --target the application's own port", http.StatusLoopDetected)
		case r.Method == http.MethodGet || r.Method == http.MethodHead:
			reader.ServeHTTP(w, r)
		default:
			writer.ServeHTTP(w, r)
		}
	})
}
