package clients

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// libSQL's Go client reads a padded blob as NULL.
func TestBlobsGoOutUnpaddedAndComeInEitherWay(t *testing.T) {
	t.Parallel()
	a, b := pair(t, harness.NewCluster(t, harness.Directory))
	a.expect("", "CREATE TABLE t(x)")
	for _, s := range []*server{a, b} {
		for _, sent := range []string{"", "AA", "AA==", "AP8", "AP8=", "+/+/"} {
			stmt := `{"sql":"INSERT INTO t VALUES (?) RETURNING x","args":[{"type":"blob","base64":"` + sent + `"}]}`
			want := `{"type":"blob","base64":"` + strings.TrimRight(sent, "=") + `"}`
			require.Contains(t, "a pipeline", s.do("POST", "/v2/pipeline", pipeline("", `{"type":"execute","stmt":`+stmt+`}`, "close")).body, want)
			require.Contains(t, "a cursor", s.do("POST", "/v3/cursor", `{"batch":{"steps":[{"stmt":`+stmt+`}]}}`).body, want)
		}
	}
}

// serveRewritten starts a node whose published address changes the bodies of its
// answers and requests, so that other nodes see an earlier release in it.
func serveRewritten(t *testing.T, cluster *harness.Cluster, name string, answer, request func([]byte) []byte) (node *server, published caller) {
	t.Helper()
	front := httptest.NewUnstartedServer(nil)
	t.Cleanup(front.Close)
	published = caller{t: t, url: "http://" + front.Listener.Addr().String()}
	node = serveOn(t, cluster.Node(name), cluster.Replica, "--address", published.url)
	target, err := url.Parse(node.url)
	require.OK(t, err)
	rewrite := func(body io.ReadCloser, change func([]byte) []byte) (io.ReadCloser, int64) {
		defer body.Close()
		text, err := io.ReadAll(body)
		if err != nil {
			t.Errorf("read a body: %v", err)
		}
		text = change(text)
		return io.NopCloser(bytes.NewReader(text)), int64(len(text))
	}
	front.Config.Handler = &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.Out.Header.Del("Expect")
			if r.Out.Body != nil {
				r.Out.Body, r.Out.ContentLength = rewrite(r.Out.Body, request)
			}
		},
		ModifyResponse: func(r *http.Response) error {
			r.Header.Del("Content-Length")
			r.Body, r.ContentLength = rewrite(r.Body, answer)
			return nil
		},
	}
	front.Start()
	return node, published
}

func TestBlobsFromALeaderThatPadsThem(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	pad := func(body []byte) []byte { return bytes.ReplaceAll(body, []byte(`"AP8"`), []byte(`"AP8="`)) }
	_, a := serveRewritten(t, cluster, "a", pad, bytes.Clone)
	b := serveOn(t, cluster.Node("b"), cluster.Replica)
	a.expect("", "CREATE TABLE t(x)")

	const insert = `INSERT INTO t VALUES (x'00ff') RETURNING x, '{"base64":"AA=="}'`
	require.Contains(t, "the leader's answer", a.do("POST", "/v2/pipeline", pipeline("", insert, "close")).body, `"AP8="`)
	require.Contains(t, "the follower's answer", b.do("POST", "/v2/pipeline", pipeline("", insert, "close")).body,
		`[{"type":"blob","base64":"AP8"},{"type":"text","value":"{\"base64\":\"AA==\"}"}]`)
	result, err := connect(t, cluster, client.Options{}).Exec(t.Context(), insert)
	require.OK(t, err)
	require.Equal(t, "the Go client's blob", fmt.Sprint(result.Rows[0][0]), "[0 255]")
}

// The digest of a request is stored, so a retry that spans an upgrade must have the same one.
func TestARecordWithPaddedBlobsAnswersItsRetry(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica)
	a.once(uuid.NewString(), 1).expect("", "CREATE TABLE t(x, y)")
	const request = `{"type":"execute","stmt":{"sql":"INSERT INTO t VALUES (?, :y) RETURNING x",` +
		`"args":[{"type":"blob","base64":"AP8="}],"named_args":[{"name":"y","value":{"type":"blob","base64":"AA=="}}]}}`
	const result = `[{"type":"ok","response":{"type":"execute","result":{"cols":[{"name":"x","decltype":null}],` +
		`"rows":[[{"type":"blob","base64":"AP8="}]],"affected_row_count":1,"last_insert_rowid":"1"}}}]`
	id := uuid.NewString()
	a.node.StartShell().Open("app.db", "node=a", "address="+a.url).Exec(fmt.Sprintf(
		"INSERT INTO _walrust_requests VALUES ('%s', 1, unixepoch(), 0, x'%x', '%s')", id, sha256.Sum256([]byte("["+request+"]")), result))

	require.Contains(t, "the retry", a.once(id, 1).do("POST", "/v3/pipeline", pipeline("", request, "close")).body, `"base64":"AP8"}`)
	a.expect("0", "SELECT count(*) FROM t")
}
