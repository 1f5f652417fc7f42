package serve

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/walrust-go/walrust/internal/http/refusal"
)

var (
	errNoRoute = refusal.Errorf(refusal.NotFound, "no such route: POST JSON to /v3/pipeline, or give a libSQL client "+
		"the URL http://HOST:PORT or http://HOST:PORT/db/NAME/ with its last slash")
	errNoWebSockets = refusal.Errorf(refusal.NotFound, "walrust does not serve Hrana over WebSockets: "+
		"use an http:// or https:// URL in place of ws:// or wss://, which has transactions too")
	errNoSync = refusal.Errorf(refusal.NotFound, "walrust does not sync libSQL's embedded replicas: give the client this URL as its url, "+
		"with no syncUrl; for a local copy, open the file with walrust's library and role=follower")
)

// The routes by which libSQL's embedded replicas sync over plain HTTP. They start with info.
var (
	infoPath = regexp.MustCompile(`^(/db/[^/]+)?/info$`)
	syncPath = regexp.MustCompile(`^(/db/[^/]+)?/(pull-updates|export/.*|sync/.*)$`)
)

// refuseUnsupported answers a request that matches no route, in the form that its
// sender will show to the user.
func refuseUnsupported(w http.ResponseWriter, r *http.Request) {
	switch {
	case strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		refuseWebSocket(w, r, errNoWebSockets)
	case strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc"):
		// A gRPC error is a 200 with no body. https://grpc.io/docs/guides/status-codes/
		const unimplemented = "12"
		w.Header().Set("Content-Type", "application/grpc-web+proto")
		w.Header().Set("Grpc-Status", unimplemented)
		w.Header().Set("Grpc-Message", url.PathEscape(errNoSync.Message))
	case infoPath.MatchString(r.URL.Path):
		// After an error status the client tries gRPC, and reports only a timeout. A
		// string where it expects an object stops it at once, and is quoted in its error.
		_ = encoder(w).Encode(errNoSync.Message) // the caller may have gone
	case syncPath.MatchString(r.URL.Path):
		refusal.WriteError(w, errNoSync)
	default:
		refusal.WriteError(w, errNoRoute)
	}
}
