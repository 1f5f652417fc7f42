package gateway

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/vfs"
)

// startNode opens a node of its own in this process, with a gateway in front of app.
func startNode(t *testing.T, replica, options string, app http.HandlerFunc) *Gateway {
	t.Helper()
	g, err := New("file:"+t.TempDir()+"/app.db?vfs=walrust&replica="+replica+"&"+options, app, Options{})
	require.OK(t, err)
	t.Cleanup(func() {
		require.OK(t, g.Close())
		require.OK(t, vfs.Shutdown(context.Background())) // before the node's directory is removed
	})
	return g
}

// startFollower returns a follower whose leader's address is served by atLeader. The
// follower's own application answers "local".
func startFollower(t *testing.T, atLeader http.HandlerFunc) *Gateway {
	t.Helper()
	replica, server := t.TempDir(), httptest.NewServer(atLeader)
	t.Cleanup(server.Close)
	startNode(t, replica, "address="+server.URL, http.NotFound)
	return startNode(t, replica, "role=follower", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "local") })
}

func send(g *Gateway, method string, body io.Reader, headers ...string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(method, "http://127.0.0.1/path?q=1", body), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	g.ServeHTTP(response, request)
	return response
}

func summary(response *httptest.ResponseRecorder) string {
	return fmt.Sprint(response.Code, " ", response.Body)
}

func readAll(r *http.Request) string {
	body, _ := io.ReadAll(r.Body) // a short body fails the test's comparison
	return string(body)
}

func TestNewRefusesWhatItCannotRoute(t *testing.T) {
	for uri, want := range map[string]string{"app.db": "as a URI", "file:plain?mode=memory": "not replicated"} {
		_, err := New(uri, http.NotFoundHandler(), Options{})
		require.Contains(t, uri, fmt.Sprint(err), want)
	}
	_, err := New("file:plain?mode=memory", nil, Options{})
	require.Contains(t, "a nil handler", fmt.Sprint(err), "handler is nil")
}

func TestOnlyAWriteGetsABookmark(t *testing.T) {
	leader := startNode(t, t.TempDir(), "", func(http.ResponseWriter, *http.Request) {})
	for method, write := range map[string]bool{"GET": false, "HEAD": false, "OPTIONS": false, "POST": true, "DELETE": true} {
		header := send(leader, method, nil).Header()
		bookmark := header.Get(route.BookmarkHeader)
		require.Equal(t, "whether "+method+" gets a bookmark", bookmark != "", write)
		require.Equal(t, "whether "+method+" gets it as a cookie", strings.HasPrefix(header.Get("Set-Cookie"), cookieName+"="+bookmark+";"), write)
	}
}

func TestADeclinedRequestRunsAgainAndLeavesNoTrace(t *testing.T) {
	attempts := 0
	leader := startNode(t, t.TempDir(), "", func(w http.ResponseWriter, r *http.Request) {
		attempts++
		w.Header().Add("Attempt", fmt.Sprint(attempts))
		if attempts == 1 {
			w.WriteHeader(http.StatusMisdirectedRequest)
		}
		fmt.Fprint(w, readAll(r))
	})
	response := send(leader, "POST", strings.NewReader("the body"))
	require.Equal(t, "the answer", summary(response), "200 the body")
	require.Equal(t, "the attempts in its headers", fmt.Sprint(response.Header().Values("Attempt")), "[2]")
}

func TestALongBodyThatHasBeenReadIsNotOfferedAgain(t *testing.T) {
	attempts := 0
	leader := startNode(t, t.TempDir(), "", func(w http.ResponseWriter, r *http.Request) {
		attempts++
		if len(readAll(r)) > maxKeptBytes {
			w.WriteHeader(http.StatusMisdirectedRequest)
		}
	})
	response := send(leader, "POST", strings.NewReader(strings.Repeat("x", maxKeptBytes+1)))
	require.Equal(t, "the status and the attempts", [2]int{response.Code, attempts}, [2]int{http.StatusServiceUnavailable, 1})
}

func TestAFollowerServesReadsAndForwardsWrites(t *testing.T) {
	follower := startFollower(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %s direct=%s %s", r.Method, r.URL, r.Header.Get(route.DirectHeader), readAll(r))
	})
	require.Equal(t, "a read", summary(send(follower, "GET", nil)), "200 local")
	require.Equal(t, "a write", summary(send(follower, "PUT", strings.NewReader("the body"))), "200 PUT /path?q=1 direct=1 the body")

	// A second hop could loop, and the sender can offer the body again only if it is unread.
	body := strings.NewReader("the body")
	require.Equal(t, "a write that was forwarded here", send(follower, "PUT", body, route.DirectHeader, "1").Code, http.StatusMisdirectedRequest)
	require.Equal(t, "its unread bytes", body.Len(), len("the body"))
}

func TestAWriteThatMayHaveRunIsNotRepeated(t *testing.T) {
	var arrivals atomic.Int32
	follower := startFollower(t, func(_ http.ResponseWriter, r *http.Request) {
		arrivals.Add(1)
		readAll(r)
		panic(http.ErrAbortHandler)
	})
	follower.leaderWait = time.Second
	require.Contains(t, "the answer", summary(send(follower, "POST", strings.NewReader("the body"))), "502 walrust: outcome unknown")
	require.Equal(t, "its arrivals at the leader", arrivals.Load(), 1)
}

func TestAWriteThatNoLeaderTakesEndsIn503(t *testing.T) {
	follower := startFollower(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusMisdirectedRequest) })
	follower.leaderWait = time.Millisecond
	response := send(follower, "POST", strings.NewReader("the body"))
	require.Contains(t, "the answer", summary(response), "503 walrust: no leader took the request")
	require.Equal(t, "Retry-After", response.Header().Get("Retry-After"), "1")
}

func TestTheNewerOfCookieAndHeaderCounts(t *testing.T) {
	const older, newer = "w1-a-1-9-1", "w1-a-2-1-1"
	for _, c := range []struct{ cookie, header, want string }{
		{older, newer, newer}, {newer, older, newer}, {older, "", older}, {older, "it's not", older}, {"", "", ""},
	} {
		request := &http.Request{Header: http.Header{"Cookie": {cookieName + "=" + c.cookie}, route.BookmarkHeader: {c.header}}}
		require.Equal(t, c.cookie+" and "+c.header, bookmarkOf(request), c.want)
	}
}
