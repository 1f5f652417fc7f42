package clients

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// applicationCommand, as its first argument, makes the test binary an application.
const applicationCommand = "application"

// How an application starts.
const (
	listens      = "listens"
	migrates     = "migrates" // writes before it listens, and exits if it cannot
	neverListens = "never-listens"
)

func runApplication(uri, address, how string) error {
	db, err := sql.Open("sqlite3", uri)
	if err == nil {
		err = db.Ping()
	}
	if err == nil && how != listens {
		_, err = db.Exec("CREATE TABLE IF NOT EXISTS starts(at); INSERT INTO starts VALUES (1)")
	}
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "opened")
	if how == neverListens {
		time.Sleep(harness.Patience)
		return errors.New("nobody stopped the application")
	}
	dir, err := os.Getwd() // which is named after the node
	if err != nil {
		return err
	}
	counter := &app{name: filepath.Base(dir), db: db}
	mux := http.NewServeMux()
	mux.Handle("/", counter)
	for path, statement := range map[string]string{"/create": makeCounter + "; PRAGMA walrust_sync", "/begin": "BEGIN IMMEDIATE"} {
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			if _, err := db.Exec(statement); err != nil {
				http.Error(w, err.Error(), http.StatusMisdirectedRequest)
			}
		})
	}
	return http.ListenAndServe(address, mux)
}

// site is one node, made of a proxy and an application that start and stop apart.
type site struct {
	caller
	node               *harness.Node
	cluster            *harness.Cluster
	address            string // of the application
	proxy, application *harness.Process
}

func newSite(t *testing.T, cluster *harness.Cluster, name string, options ...string) *site {
	url := "http://" + harness.ReserveAddress(t)
	node := cluster.Node(name, append([]string{harness.QuickFailover, "node=" + name, "address=" + url}, options...)...)
	return &site{caller: caller{t: t, url: url}, node: node, cluster: cluster, address: harness.ReserveAddress(t)}
}

func (s *site) startProxy(flags ...string) *site {
	s.t.Helper()
	flags = append(flags, "--replica", s.cluster.Replica, "--http", strings.TrimPrefix(s.url, "http://"), "--target", "http://"+s.address)
	s.proxy = s.node.StartWalrust(append([]string{"proxy", "app.db"}, flags...)...)
	s.proxy.WaitStderr("listening on")
	return s
}

func (s *site) startApplication(how string) *site {
	s.t.Helper()
	self, err := os.Executable()
	require.OK(s.t, err)
	s.application = s.node.Start(self, applicationCommand, s.node.URI("app.db"), s.address, how)
	s.application.WaitStderr("opened")
	return s
}

func (s *site) expect(method, path, want string) {
	s.t.Helper()
	require.Equal(s.t, method+" "+path+" at "+s.node.Name, s.do(method, path, "").String(), want)
}

// awaitCandidate waits for the node's registration to say whether the node would lead.
func (s *site) awaitCandidate(want bool) {
	s.t.Helper()
	key := "nodes/" + s.node.Name + ".json"
	require.Eventually(s.t, fmt.Sprint(key, " has candidate ", want), func() bool {
		var registration struct{ Candidate bool }
		text := s.cluster.Bucket.Contents("nodes/")[key]
		return json.Unmarshal([]byte(text), &registration) == nil && registration.Candidate == want
	})
}
