package clients

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// server is walrust serve or walrust proxy on one node.
type server struct {
	caller
	*harness.Process
	node *harness.Node
	args []string
}

var hosts atomic.Int32

// uniqueLoopbackHost returns a loopback address that nothing else uses, so that a stopped
// server's port stays free for its restart.
func uniqueLoopbackHost() string {
	return fmt.Sprintf("127.%d.%d.%d", 1+os.Getpid()/256%250, os.Getpid()%256, 1+hosts.Add(1)%250)
}

func serveOn(t *testing.T, node *harness.Node, replica string, flags ...string) *server {
	t.Helper()
	return start(t, node, append([]string{"serve", "--replica", replica, "--node", node.Name, "app.db"}, flags...)...)
}

func start(t *testing.T, node *harness.Node, args ...string) *server {
	t.Helper()
	s := &server{caller: caller{t: t}, node: node, args: args}
	s.listen(uniqueLoopbackHost() + ":0")
	return s
}

var listening = regexp.MustCompile(`listening on (https?://\S+)\n`)

func (s *server) listen(addr string) {
	s.t.Helper()
	s.Process = s.node.StartWalrust(append(s.args, "--http", addr)...)
	harness.Eventually(s.t, func() error {
		found := listening.FindStringSubmatch(s.Stderr())
		if found == nil {
			return errors.New("the server is not listening: " + s.Stderr())
		}
		if s.url != found[1] {
			s.url = found[1]
		}
		return nil
	})
}

func (s *server) restart() {
	s.t.Helper()
	s.listen(strings.TrimPrefix(s.url, "http://"))
}

func (s *server) stop() {
	s.t.Helper()
	require.Equal(s.t, "the exit of a graceful stop", s.Terminate(), harness.Exit{})
}

// pair starts a leader and then a follower.
func pair(t *testing.T, cluster *harness.Cluster, flags ...string) (leader, follower *server) {
	t.Helper()
	return serveOn(t, cluster.Node("a"), cluster.Replica, flags...), serveOn(t, cluster.Node("b"), cluster.Replica, flags...)
}

func source(cluster *harness.Cluster) string {
	if strings.HasPrefix(cluster.Replica, "s3:") {
		return cluster.Replica + "?endpoint=" + cluster.Operator.Proxy.URL
	}
	return cluster.Replica
}

func connect(t *testing.T, cluster *harness.Cluster, options client.Options) *client.Client {
	t.Helper()
	if options.Patience == 0 {
		options.Patience = harness.Patience
	}
	c, err := client.Open(source(cluster), options)
	require.OK(t, err)
	t.Cleanup(func() { require.OK(t, c.Close()) })
	return c
}

// caller speaks Hrana without the product's types, so that a renamed field breaks a test.
type caller struct {
	t       *testing.T
	url     string
	headers []string // names and values
}

func (c caller) with(headers ...string) caller {
	c.headers = append(headers, c.headers...)
	return c
}

func (c caller) as(token string) caller { return c.with("Authorization", "Bearer "+token) }

func (c caller) once(client string, sequence int) caller {
	return c.with("Walrust-Client", client, "Walrust-Sequence", fmt.Sprint(sequence))
}

var web = &http.Client{Timeout: harness.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 8}}

type response struct {
	status int
	header http.Header
	body   string
}

func (r response) String() string { return fmt.Sprint(r.status, " ", strings.TrimSpace(r.body)) }

func (c caller) try(method, path, body string) (response, error) {
	request, err := http.NewRequest(method, c.url+path, strings.NewReader(body))
	if err != nil {
		return response{}, err
	}
	for i := 0; i < len(c.headers); i += 2 {
		request.Header.Set(c.headers[i], c.headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	got, err := web.Do(request)
	if err != nil {
		return response{}, err
	}
	defer got.Body.Close()
	text, err := io.ReadAll(got.Body)
	return response{got.StatusCode, got.Header, string(text)}, err
}

func (c caller) do(method, path, body string) response {
	c.t.Helper()
	got, err := c.try(method, path, body)
	require.OK(c.t, err)
	return got
}

// pipeline returns a request body with an execute for each statement. "close" stands for a
// close request, and a statement that starts with "{" is sent as raw JSON.
func pipeline(baton string, statements ...string) string {
	requests := make([]any, len(statements))
	for i, sql := range statements {
		switch {
		case sql == "close":
			requests[i] = map[string]any{"type": "close"}
		case strings.HasPrefix(sql, "{"):
			requests[i] = json.RawMessage(sql)
		default:
			requests[i] = map[string]any{"type": "execute", "stmt": map[string]any{"sql": sql}}
		}
	}
	body := map[string]any{"baton": nil, "requests": requests}
	if baton != "" {
		body["baton"] = baton
	}
	text, _ := json.Marshal(body)
	return string(text)
}

// summary returns the baton, and the values and error codes of all results.
func (r response) summary() (baton, text string) {
	var body struct {
		Baton, Code string
		Results     []struct {
			Error    struct{ Code string }
			Response struct {
				Result struct{ Rows [][]struct{ Value any } }
			}
		}
	}
	if err := json.Unmarshal([]byte(r.body), &body); err != nil {
		return "", r.String()
	}
	if r.status != http.StatusOK {
		return "", fmt.Sprint(r.status, " ", body.Code)
	}
	var words []string
	for _, result := range body.Results {
		if result.Error.Code != "" {
			words = append(words, result.Error.Code)
		}
		for _, row := range result.Response.Result.Rows {
			for _, cell := range row {
				words = append(words, fmt.Sprint(cell.Value))
			}
		}
	}
	return body.Baton, strings.Join(words, " ")
}

// trySQL runs statements on a stream of their own, and returns their summary.
func (c caller) trySQL(statements ...string) string {
	got, err := c.try("POST", "/v2/pipeline", pipeline("", append(statements, "close")...))
	if err != nil {
		return err.Error()
	}
	_, text := got.summary()
	return text
}

func (c caller) expect(want string, statements ...string) {
	c.t.Helper()
	require.Equal(c.t, strings.Join(statements, "; "), c.trySQL(statements...), want)
}

func (c caller) await(want string, statements ...string) {
	c.t.Helper()
	harness.Eventually(c.t, func() error {
		if got := c.trySQL(statements...); got != want {
			return fmt.Errorf("%v: got %q, want %q", statements, got, want)
		}
		return nil
	})
}

// stream continues or opens a stream, and returns its next baton.
func (c caller) stream(baton, want string, statements ...string) string {
	c.t.Helper()
	got := c.do("POST", "/v3/pipeline", pipeline(baton, statements...))
	next, text := got.summary()
	if text != want {
		c.t.Fatalf("%v: got %q, want %q\n%v", statements, text, want, got)
	}
	return next
}

const (
	makeCounter = "CREATE TABLE counter AS SELECT 0 AS n"
	increment   = "UPDATE counter SET n = n + 1 RETURNING n"
	readCounter = "SELECT n FROM counter"
	role        = "PRAGMA walrust_role"
)
