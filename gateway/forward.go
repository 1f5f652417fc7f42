package gateway

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"

	"github.com/walrust-go/walrust/internal/http/route"
)

var errOutcomeUnknown = errors.New("outcome unknown: the leader got the request and gave no answer, so check before you repeat it")

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// forward has the leader answer r. After an error nothing has been sent to w, and the request
// has had no effect unless the error is errOutcomeUnknown.
func (g *Gateway) forward(w http.ResponseWriter, r *http.Request, offer *route.Offer, write bool) (failure error) {
	leader, deposed, err := g.view.Leader()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	proxy := httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { route.Rewrite(r, leader) },
		Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			// The proxy would pass on the leader's "100 Continue", which is meant for this gateway.
			if trace := httptrace.ContextClientTrace(r.Context()); trace != nil {
				trace.Got1xxResponse = nil
			}
			return route.Send(g.transport, r, offer, !write, deposed)
		}),
		ModifyResponse: func(response *http.Response) error {
			if response.StatusCode == http.StatusMisdirectedRequest {
				return errDeclined
			}
			return nil
		},
		// The cause is left out, because it names hosts to a caller who may be anybody.
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) {
			switch {
			case errors.Is(err, errDeclined):
				failure = errors.New("the holder of the lease did not take the request")
			case errors.Is(err, route.ErrNotSent) || !write:
				failure = errors.New("the leader cannot be reached at its address option")
			default:
				failure = errOutcomeUnknown
			}
		},
	}
	proxy.ServeHTTP(w, r.WithContext(ctx))
	return failure
}
