package failover

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestOutageOfManyLeasesHealsAndLeavesNoHole(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]s3test.Fault{
		"refused":       s3test.Refuse(),
		"silent":        s3test.Hang(),
		"unavailable":   s3test.Status(http.StatusServiceUnavailable),
		"denied":        s3test.Status(http.StatusForbidden),
		"clock-refused": s3test.StatusCode(http.StatusForbidden, "RequestTimeTooSkewed"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, shortLease)
			p.a.Node.Proxy.Add(batchPuts, fault)
			write(t, p.a.Conn, insert("unshipped"))
			p.a.Node.Proxy.Add(s3test.Match{}, fault)
			outage := p.b.Node.Proxy.Add(s3test.Match{}, fault)
			for _, m := range []instance{p.a, p.b} {
				m.WaitStatus("three leases of lag, and its cause", func(s harness.Status) bool {
					return s.LagMillis > 3000 && s.LastError != "" && s.Role == harness.Follower
				})
				m.RequireCode(insert("refused"), harness.ReadOnly)
			}
			p.a.Require(listRows, "first unshipped")
			p.b.Require(listRows, "first")

			p.a.Node.Proxy.Heal()
			outage.Remove()
			write(t, p.a.Conn, insert("afterwards"))
			p.b.WaitFor(listRows, "first unshipped afterwards")
			waitHealthy(p.a.Conn)
			p.RequireIdentical(p.a.Conn, p.b.Conn)
			requireNothingRescued(t, p.a.Conn, p.b.Conn)
		})
	}
}

func TestNodeThatStartsInAnOutageReadsAndLaterLeads(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	node := addNode(c, "a")
	dieWithUnshippedCommit(t, node)
	node.Proxy.Partition()
	a := start(node)
	a.Require(listRows, "first unshipped")
	a.RequireCode(insert("refused"), harness.ReadOnly)
	_, err := a.host.TryOpen(db, "reads=durable&commit_timeout=100ms") // go-sqlite3 reads as it opens
	requireCode(t, err, codeReadLock)

	node.Proxy.Heal()
	write(t, a.Conn, insert("afterwards"))
	c.RequireIdentical(a.Conn)
	a.Require(listRows, "first unshipped afterwards")
}

// keyCheck stands before a node's proxy, and passes one access key at a time.
type keyCheck struct {
	valid atomic.Value // string
	file  string       // the node's credentials
}

func checkKeys(t *testing.T, node *harness.Node) *keyCheck {
	t.Helper()
	k := &keyCheck{file: filepath.Join(t.TempDir(), "credentials")}
	upstream, err := url.Parse(node.Proxy.URL)
	require.OK(t, err)
	forward := httputil.NewSingleHostReverseProxy(upstream)
	forward.Transport, forward.ErrorLog = &http.Transport{DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.Header.Get("Authorization"), fmt.Sprintf("Credential=%s/", k.valid.Load())) {
			forward.ServeHTTP(w, r)
			return
		}
		w.WriteHeader(http.StatusBadRequest)
		_, _ = io.WriteString(w, "<Error><Code>ExpiredToken</Code></Error>")
	}))
	t.Cleanup(server.Close)
	node.Env = []string{"AWS_ENDPOINT_URL=" + server.URL, "AWS_SHARED_CREDENTIALS_FILE=" + k.file,
		"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="}
	return k
}

// issue renames the file into place. With no keys in it, the SDK would look for others.
func (k *keyCheck) issue(t *testing.T, key string) {
	t.Helper()
	text := fmt.Sprintf("[default]\naws_access_key_id=%s\naws_secret_access_key=%s\n", key, s3test.SecretKey)
	require.OK(t, os.WriteFile(k.file+".new", []byte(text), 0o600))
	require.OK(t, os.Rename(k.file+".new", k.file))
}

func TestCredentialsExpireAndRotateWithoutARestart(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	nodeA, nodeB := addNode(c, "a"), addNode(c, "b")
	checks := []*keyCheck{checkKeys(t, nodeA), checkKeys(t, nodeB)}
	issue := func(key string) {
		for _, k := range checks {
			k.issue(t, key)
		}
	}
	accept := func(key string) {
		for _, k := range checks {
			k.valid.Store(key)
		}
	}
	issue("dummy-key-1")
	accept("dummy-key-1")
	a := start(nodeA)
	initTable(t, a.Conn)
	b, waiter, lease := start(nodeB), a.connect("durability=bucket"), c.Bucket.Lease()

	accept("dummy-key-2")
	commit := inBackground(waiter, insert("late-keys"))
	for _, m := range []instance{a, b} {
		waitError(m.Conn, "credentials")
	}
	require.Equal(t, "early answers to the commit", len(commit), 0)
	issue("dummy-key-2")
	require.OK(t, <-commit)

	issue("dummy-key-3")
	accept("dummy-key-3")
	waiter.Exec(insert("early-keys"))
	c.RequireIdentical(a.Conn, b.Conn)
	b.Require(listRows, "first late-keys early-keys")
	require.Equal(t, "the lease", c.Bucket.Lease(), lease)
	if strings.Contains(a.Process.Stderr()+b.Process.Stderr(), s3test.SecretKey) {
		t.Error("a node has printed its secret key")
	}
}
