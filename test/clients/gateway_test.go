package clients

import (
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mattn/go-sqlite3"

	"github.com/walrust-go/walrust/gateway"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// app is a small web application behind a gateway, in this process.
type app struct {
	caller
	name   string
	db     *sql.DB
	writes atomic.Int64 // that reached the handler
}

func (a *app) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	statement := readCounter
	if r.Method != http.MethodGet || r.URL.Path == "/visit" {
		statement = increment
		a.writes.Add(1)
	}
	size, _ := io.Copy(io.Discard, r.Body)
	w.Header().Add("Served-By", a.name)
	var n int
	err := a.db.QueryRow(statement).Scan(&n)
	switch failure, _ := errors.AsType[sqlite3.Error](err); {
	case failure.Code == sqlite3.ErrReadonly:
		http.Error(w, err.Error(), http.StatusMisdirectedRequest)
	case err != nil:
		http.Error(w, err.Error(), http.StatusInternalServerError)
	case r.URL.Path == "/crash":
		panic(http.ErrAbortHandler)
	case r.URL.Path == "/echo":
		fmt.Fprint(w, r.Method, " ", r.Host, " ", r.URL.RawQuery, " ", r.ContentLength, " ", size)
	default:
		fmt.Fprint(w, n, " on ", strings.Join(w.Header()["Served-By"], " and "))
	}
}

// startApp starts an application whose node publishes the given address, or its own if that is
// empty.
func startApp(t *testing.T, node *harness.Node, address string, leaderWait time.Duration) *app {
	front := httptest.NewUnstartedServer(nil)
	a := &app{caller: caller{t: t, url: "http://" + front.Listener.Addr().String()}, name: node.Name}
	if address == "" {
		address = a.url
	}
	uri := node.URI("app.db", "address="+address, "node="+node.Name)
	g, err := gateway.New(uri, a, gateway.Options{Patience: leaderWait})
	require.OK(t, err)
	a.db, err = sql.Open("sqlite3", uri)
	require.OK(t, err)
	front.Config.Handler = g
	front.Start()
	t.Cleanup(func() {
		front.Close()
		require.OK(t, errors.Join(g.Close(), a.db.Close()))
	})
	return a
}

func (a *app) exec(statement string) {
	a.t.Helper()
	_, err := a.db.Exec(statement)
	require.OK(a.t, err)
}

func TestTheGatewayRoutes(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Directory, "sync_interval=1h")
	inProcess(t)
	a := startApp(t, cluster.Node("a"), "", 0)
	a.exec(makeCounter + "; PRAGMA walrust_sync")
	b := startApp(t, cluster.Node("b"), "", 0)

	written := b.do("POST", "/", "")
	require.Equal(t, "a write", written.String(), "200 1 on a")
	cookie, _, _ := strings.Cut(written.header.Get("Set-Cookie"), ";")
	byCookie, byHeader := b.with("Cookie", cookie), b.with("Walrust-Bookmark", written.header.Get("Walrust-Bookmark"))
	require.Equal(t, "a read with no bookmark", b.do("GET", "/", "").String(), "200 0 on b")
	for _, useless := range []string{"it's%20not", "w1-0-1-1-1", "x"} {
		require.Equal(t, "a read with "+useless, b.with("Cookie", "walrust_bookmark="+useless).do("GET", "/", "").String(), "200 0 on b")
	}
	require.Equal(t, "a read with a cookie, too early", byCookie.do("GET", "/", "").String(), "200 1 on a")
	require.Equal(t, "a read with a header, too early", byHeader.do("GET", "/", "").String(), "200 1 on a")
	a.exec("PRAGMA walrust_sync")
	b.exec("PRAGMA walrust_sync")
	require.Equal(t, "a read with a cookie", byCookie.do("GET", "/", "").String(), "200 1 on b")

	site := b.with("Host", "site.example")
	require.Equal(t, "a write with no body", site.do("DELETE", "/echo?a=1;b", "").String(), "200 DELETE site.example a=1;b 0 0")
	require.Equal(t, "a long write", site.do("PUT", "/echo?q", strings.Repeat("x", 3<<20)).String(), "200 PUT site.example q 3145728 3145728")
	visit := b.do("GET", "/visit", "")
	require.Equal(t, "a GET that writes", visit.String(), "200 4 on a")
	require.Equal(t, "the read after it", b.with("Walrust-Bookmark", visit.header.Get("Walrust-Bookmark")).do("GET", "/", "").String(), "200 4 on a")

	before := a.writes.Load()
	require.Contains(t, "a write that gets no answer", b.with("Idempotency-Key", "1").do("POST", "/crash", "").String(), "502 walrust: outcome unknown")
	require.Equal(t, "the runs of that write", a.writes.Load()-before, 1)
}

func TestTheGatewayWaitsThroughHandovers(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Directory, "renew_interval=50ms")
	inProcess(t)
	a := startApp(t, cluster.Node("a"), "", harness.Patience)
	a.exec(makeCounter + "; PRAGMA walrust_sync")
	b := startApp(t, cluster.Node("b"), "", harness.Patience)
	l := newLoad(t)
	for _, to := range []*app{a, a, b, b} {
		l.add(func() (int64, error) { return postCounter(to.caller) })
	}
	for _, next := range []*app{b, a, b, a} {
		l.awaitProgress()
		next.exec("PRAGMA walrust_promote")
	}
	l.awaitProgress()
	l.stop()
	a.exec("PRAGMA walrust_sync")
	l.verify(cluster)
}

func postCounter(c caller) (int64, error) {
	got, err := c.try("POST", "/", "a body")
	if err != nil {
		return 0, err
	}
	if got.status != http.StatusOK {
		return 0, errors.New(got.String())
	}
	return strconv.ParseInt(strings.Fields(got.body)[0], 10, 64)
}

func TestTheGatewayNeverLoops(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Directory)
	inProcess(t)
	b := startApp(t, cluster.Node("b", "role=follower"), "", 200*time.Millisecond)
	require.Contains(t, "a write with no leader", b.do("POST", "/", "").String(), "503 walrust: no leader took the request")
	// The leader's address is the follower's.
	startApp(t, cluster.Node("a"), b.url, 0).exec(makeCounter + "; PRAGMA walrust_sync")
	harness.Eventually(t, func() error {
		if got := b.do("POST", "/", strings.Repeat("x", 100)).String(); !strings.HasPrefix(got, "503") || !strings.Contains(got, "holder of the lease") {
			return errors.New(got)
		}
		return nil
	})
	require.Equal(t, "the writes that reached the follower's handler", b.writes.Load(), 0)

	_, err := gateway.New("file:"+b.name+"?mode=memory", b, gateway.Options{})
	require.Contains(t, "the error for a plain database", code(err), "vfs=walrust")
}

// behindProxy starts walrust proxy, and then an application in a stock sqlite3 shell.
func behindProxy(t *testing.T, node *harness.Node, replica string) (*server, *harness.Conn) {
	var mu sync.Mutex
	var conn *harness.Conn
	application := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		statement := readCounter
		if r.Method == http.MethodPost {
			statement = increment
		}
		rows, err := conn.TryQuery(statement)
		if err != nil {
			http.Error(w, err.Error(), http.StatusMisdirectedRequest)
			return
		}
		fmt.Fprint(w, rows, " on ", node.Name)
	}))
	t.Cleanup(application.Close)
	proxy := start(t, node, "proxy", "--replica", replica, "--target", application.URL, "app.db")
	mu.Lock()
	defer mu.Unlock()
	conn = node.StartShell().Open("app.db", "address="+proxy.url)
	return proxy, conn
}

func TestTheProxy(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory, "durability=bucket")
	a, conn := behindProxy(t, cluster.Node("a"), cluster.Replica)
	conn.Exec(makeCounter)
	b, _ := behindProxy(t, cluster.Node("b"), cluster.Replica)
	written := b.do("POST", "/", "")
	require.Equal(t, "a write", written.String(), "200 1 on a")
	require.Contains(t, "the next read", b.with("Walrust-Bookmark", written.header.Get("Walrust-Bookmark")).do("GET", "/", "").String(), "200 1 on")

	// The application on the old leader stays up, and must not keep the lease.
	a.stop()
	require.Equal(t, "a write after the leader's proxy has stopped", b.do("POST", "/", "").String(), "200 2 on b")
}

func TestAWriteToAFrozenLeaderGoesToTheNext(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, harness.QuickFailover, "durability=bucket")
	a, b := pair(t, cluster)
	b.expect("", makeCounter)
	a.Pause()
	b.expect("1", increment)
	// The old leader finds the request's headers waiting, and no body.
	a.Resume()
	a.expect("2", increment)
}

func TestAProxyWhoseTargetLeadsBackToItSaysSo(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	var self atomic.Pointer[url.URL]
	var rounds atomic.Int64
	balancer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if rounds.Add(1) > 3 {
			http.Error(w, "still going round", http.StatusInternalServerError)
			return
		}
		httputil.NewSingleHostReverseProxy(self.Load()).ServeHTTP(w, r)
	}))
	defer balancer.Close()
	proxy := start(t, cluster.Node("a"), "proxy", "--replica", cluster.Replica, "--target", balancer.URL, "app.db")
	address, err := url.Parse(proxy.url)
	require.OK(t, err)
	self.Store(address)
	require.Contains(t, "the answer", proxy.do("GET", "/", "").String(), "508 walrust: the request came back")
	require.Equal(t, "its rounds", rounds.Load(), 1)
}
