// Package operations tests the change feed, the admin routes, the log events and the
// status page, in real processes. Run `make all hosts` first.
package operations

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	db        = "app.db"
	token     = "opensesame"
	withAdmin = "admin=0&admin_token=" + token
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more of them can run at once than there are processors.
	if err := flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}

func named(c *harness.Cluster, id string) *harness.Node { return c.Node(id, "node="+id) }

// site is an address that has the admin routes.
type site struct {
	t          *testing.T
	url, token string
}

func adminOf(t *testing.T, conn *harness.Conn) site {
	t.Helper()
	status := conn.WaitStatus("an admin address", func(s harness.Status) bool { return s.AdminAddress != "" })
	return site{t, "http://" + status.AdminAddress, token}
}

func serveOn(t *testing.T, node *harness.Node, replica string, args ...string) (site, *harness.Process) {
	t.Helper()
	process := node.StartWalrust(append([]string{"serve", "--replica", replica, "--http", "0", "--read-token", token}, args...)...)
	var found []string
	harness.Eventually(t, func() error {
		found = regexp.MustCompile(`listening on (\S+)\n`).FindStringSubmatch(process.Stderr())
		if found == nil {
			return errors.New("the server is not listening: " + process.Stderr())
		}
		return nil
	})
	return site{t, found[1], token}, process
}

func (s site) as(token string) site {
	s.token = token
	return s
}

func (s site) open(path string, headers ...string) (*http.Response, error) {
	ctx, cancel := context.WithTimeout(context.Background(), harness.Patience)
	s.t.Cleanup(cancel)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url+path, nil)
	require.OK(s.t, err)
	if s.token != "" {
		request.Header.Set("Authorization", "Bearer "+s.token)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	return http.DefaultClient.Do(request)
}

func (s site) try(path string, code int) (string, error) {
	response, err := s.open(path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != code {
		err = fmt.Errorf("%s gave %d, want %d: %s", path, response.StatusCode, code, body)
	}
	return string(body), err
}

func (s site) get(path string, code int) string {
	s.t.Helper()
	body, err := s.try(path, code)
	require.OK(s.t, err)
	return body
}

// await waits for an answer with the code and the text.
func (s site) await(path string, code int, text string) {
	s.t.Helper()
	harness.Eventually(s.t, func() error {
		body, err := s.try(path, code)
		if err == nil && !strings.Contains(body, text) {
			err = fmt.Errorf("%q is not in: %s", text, body)
		}
		return err
	})
}
