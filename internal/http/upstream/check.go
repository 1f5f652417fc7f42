package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"
)

const (
	// checkInterval is the pause after a check that was answered, and recheckInterval after any other.
	checkInterval   = time.Second
	recheckInterval = 100 * time.Millisecond
	// maxCheckBodyBytes is how much of an answer is read, so that the application can finish writing it.
	maxCheckBodyBytes = 64 << 10
	// fallbackPath is for a server that hangs up on "OPTIONS *". No application should have it.
	fallbackPath = "/.walrust-check"
)

// errSilent is the result of a check that tells nothing: a busy application gives it too.
var errSilent = errors.New("no answer")

// check returns nil if the application answers.
func (a *Application) check(ctx context.Context) error {
	if a.health != nil {
		status, err := a.ask(ctx, http.MethodGet, a.health)
		// These are also what a web server says for a dead application behind it.
		if status == http.StatusBadGateway || status == http.StatusServiceUnavailable || status == http.StatusGatewayTimeout {
			return fmt.Errorf("GET %s gives %d", a.health.Path, status)
		}
		return err
	}
	// This request is about the server as a whole, and names nothing that it could change:
	// https://www.rfc-editor.org/rfc/rfc9110#section-9.3.7
	_, err := a.ask(ctx, http.MethodOptions, &url.URL{Scheme: a.target.Scheme, Host: a.target.Host, Opaque: "*"})
	if err != nil && !errors.Is(err, errSilent) && !isDialError(err) {
		_, err = a.ask(ctx, http.MethodHead, a.resolve(fallbackPath))
	}
	return err
}

// ask uses a new connection, as a write does. An open one can outlive the application's listener.
func (a *Application) ask(ctx context.Context, method string, target *url.URL) (status int, err error) {
	ctx, cancel := context.WithTimeout(ctx, a.checks.Hang)
	defer cancel()
	request := &http.Request{Method: method, URL: target, Header: http.Header{"User-Agent": {"walrust-proxy"}, passedHeader: {a.id}}}
	response, err := a.writes.RoundTrip(request.WithContext(ctx))
	if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() {
		return 0, errSilent
	}
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, maxCheckBodyBytes)
	return response.StatusCode, nil
}

// resolve returns the URL of a path on the application.
func (a *Application) resolve(path string) *url.URL {
	base := *a.target
	base.Path = cmp.Or(base.Path, "/") // or the result would lack its first slash
	return base.JoinPath(path)
}
