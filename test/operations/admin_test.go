package operations

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

var sampleLine = regexp.MustCompile(`^(([a-z_]+)(?:\{(?:[a-z]+="(?:[^"\\\n]|\\["\\n])*",?)+\})?) (\S+)$`)

// metrics checks each line against Prometheus's text format, and returns the samples.
func (s site) metrics() map[string]float64 {
	s.t.Helper()
	samples, family := map[string]float64{}, ""
	for line := range strings.Lines(s.get("/metrics", http.StatusOK)) {
		line = strings.TrimSuffix(line, "\n")
		if declared, ok := strings.CutPrefix(line, "# TYPE "); ok {
			family, _, _ = strings.Cut(declared, " ")
		} else if !strings.HasPrefix(line, "# HELP ") {
			found := sampleLine.FindStringSubmatch(line)
			if found == nil || family == "" || !strings.HasPrefix(found[2], family) {
				s.t.Fatalf("not a sample of %s: %s", family, line)
			}
			if _, repeated := samples[found[1]]; repeated {
				s.t.Fatalf("a repeated series: %s", line)
			}
			var err error
			samples[found[1]], err = strconv.ParseFloat(found[3], 64)
			require.OK(s.t, err)
		}
	}
	return samples
}

func (s site) awaitAtLeast(series string, minimum float64) {
	s.t.Helper()
	harness.Eventually(s.t, func() error {
		if got, ok := s.metrics()[series]; !ok || got < minimum {
			return fmt.Errorf("%s is %v (present: %v), want at least %v", series, got, ok, minimum)
		}
		return nil
	})
}

const ofDB = `{database="app.db"}`

func TestMetricsOfALinkedPair(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.FakeS3, withAdmin, "listen=127.0.0.1:0&durability=quorum")
	a := named(c, "a").StartShell().Open(db)
	commit(a, "CREATE TABLE t(x)")
	b := named(c, "b").StartShell().Open(db, "log_level=info")
	leader, follower := adminOf(t, a), adminOf(t, b)
	leader.awaitAtLeast("walrust_in_sync_replicas"+ofDB, 1)
	a.Exec("INSERT INTO t VALUES(1); INSERT INTO t VALUES(2)")
	a.Sync()
	b.RequireCode("INSERT INTO t VALUES(3)", harness.ReadOnly)

	for _, series := range []string{`walrust_sent_records_total{to="link"}`, `walrust_sent_records_total{to="store"}`,
		`walrust_sent_bytes_total{to="link"}`, `walrust_sent_bytes_total{to="store"}`} {
		leader.awaitAtLeast(series, 1)
	}
	leader.awaitAtLeast("walrust_snapshot_age_seconds"+ofDB, 0)
	m := leader.metrics()
	for series, want := range map[string]float64{"walrust_epoch": 1, "walrust_leader": 1, "walrust_required_replicas": 1,
		"walrust_commits_total" + ofDB: 3, "walrust_ack_seconds_count" + ofDB: 3, `walrust_ack_seconds_bucket{database="app.db",le="+Inf"}`: 3} {
		require.Equal(t, series, m[series], want)
	}
	puts, seen := m[`walrust_store_requests_total{verb="put"}`], a.Node.Proxy.Count("PUT", "")
	if puts < 4 || puts > float64(seen) {
		t.Fatalf("%v PUTs were counted, and the store saw %d", puts, seen)
	}
	leader.awaitAtLeast(`walrust_store_requests_total{verb="put"}`, float64(seen))
	m = follower.metrics()
	require.Equal(t, "the follower's walrust_leader", m["walrust_leader"], 0)
	require.Equal(t, "its refusals", m[`walrust_refused_appends_total{database="app.db",reason="not_leader"}`], 1)

	b.Process.WaitStderr("walrust: event=epoch_changed level=info node=b epoch=1 leader=a\n")
	b.Process.WaitStderr("walrust: event=append_refused level=info node=b database=app.db reason=not_leader count=1\n")
	b.Require("SELECT ifnull(walrust_last_error(), '') LIKE '%event=%'", "0")
	require.Equal(t, "whether the quiet node logged events", strings.Contains(a.Process.Stderr(), "event="), false)

	manual, err := os.ReadFile("../../docs/operations.md")
	require.OK(t, err)
	exposed := leader.get("/metrics", http.StatusOK)
	for _, found := range regexp.MustCompile(`# TYPE (\S+)`).FindAllStringSubmatch(exposed, -1) {
		require.Mentions(t, string(manual), "`"+found[1]+"`")
	}
	_, rules, _ := strings.Cut(string(manual), "## Alerts")
	rules, _, _ = strings.Cut(rules, "\n## ")
	require.Mentions(t, rules, "expr:")
	for _, name := range regexp.MustCompile(`walrust_[a-z_]+`).FindAllString(rules, -1) {
		if !regexp.MustCompile(`(?m)^` + name + `[ {]`).MatchString(exposed) {
			t.Errorf("an alert uses %s, which is no metric", name)
		}
	}
}

func TestGuards(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.Directory)
	a := named(c, "a").StartShell().Open(db, withAdmin)
	guarded, open := adminOf(t, a), adminOf(t, named(c, "b").StartShell().Open(db, "admin=0")).as("")
	require.Mentions(t, guarded.url, "//127.0.0.1:")
	for _, path := range []string{"/status", "/metrics", "/topology", "/changes", "/ui/lag", "/ui/points"} {
		guarded.as("").get(path, http.StatusUnauthorized)
		guarded.as("wrong").get(path, http.StatusUnauthorized)
	}
	for _, path := range []string{"/healthz", "/readyz", "/readyz?role=leader", "/"} {
		guarded.as("").get(path, http.StatusOK)
	}
	guarded.await("/topology", http.StatusOK, `"role":"follower"`)
	require.Mentions(t, open.get("/status", http.StatusOK), `"node":"b","role":"follower","epoch":1,"ready":true`)
	require.Mentions(t, open.get("/topology", http.StatusForbidden), "admin_token")
	require.Mentions(t, open.get("/readyz?role=leader", http.StatusServiceUnavailable), "does not lead")
	open.get("/readyz?role=boss", http.StatusBadRequest)
	shown := guarded.get("/status", http.StatusOK) + guarded.get("/topology", http.StatusOK) + a.Process.Stderr()

	misconfigured := c.Node("c")
	for options, want := range map[string]string{"admin=:0": "needs a token", "admin=nowhere": "host:port",
		"admin=0&admin_token=" + token + " 2": "printable ASCII", "log_level=loud": "warn info"} {
		shell := misconfigured.StartShell()
		if _, err := shell.TryOpen(db, options); err == nil {
			t.Fatalf("%s was accepted", options)
		}
		shell.WaitStderr(want)
		firstLine, _, _ := strings.Cut(shell.Stderr(), "\n") // the shell goes on to repeat the URI
		shown += firstLine
	}
	require.Equal(t, "whether the token is shown", strings.Contains(shown, token), false)
}

func TestAddressPassesBetweenTheProcessesOfANode(t *testing.T) {
	t.Parallel()
	// An address of its own, so that no other test takes the port while it is free.
	taken, err := net.Listen("tcp", fmt.Sprintf("127.251.%d.%d:0", os.Getpid()/250%250, 1+os.Getpid()%250))
	require.OK(t, err)
	defer taken.Close()
	node := harness.NewCluster(t, harness.Directory, "admin="+taken.Addr().String()).Node("a")
	admin := site{t: t, url: "http://" + taken.Addr().String()}
	first := node.StartShell().Open(db)
	commit(first, "CREATE TABLE t(x)")
	first.Process.WaitStderr("the admin address is down")
	require.OK(t, taken.Close())

	const other = `{database="o\"th\\er"}`
	second := node.StartShell().Open("other.db", `name=o"th\er`)
	commit(second, "CREATE TABLE t(x)")
	admin.await("/healthz", http.StatusOK, "true")
	before := admin.metrics()
	require.Equal(t, "the first process's commits", before["walrust_commits_total"+ofDB], 1)
	require.Equal(t, "the second's", before["walrust_commits_total"+other], 1)

	first.Process.Kill()
	admin.await("/healthz", http.StatusOK, "true")
	after := admin.metrics()
	_, listed := after["walrust_commits_total"+ofDB]
	require.Equal(t, "whether the closed database is listed", listed, false)
	require.Equal(t, "the batches of both", after[`walrust_sent_records_total{to="store"}`], 2)
}

func TestOutageShowsInProbesMetricsAndEvents(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.FakeS3, withAdmin, "role=solo&max_unshipped=64KiB&lag_threshold=200ms&log_level=info")
	shell := named(c, "a").StartShell()
	a := shell.Open(db)
	commit(a, "CREATE TABLE t(x)")
	admin := adminOf(t, a)
	a.Node.Proxy.Partition()
	a.Exec("INSERT INTO t VALUES(randomblob(100000))")
	admin.awaitAtLeast("walrust_lag_bytes"+ofDB, 100000)
	a.Exec("PRAGMA busy_timeout=0")
	a.RequireCode("INSERT INTO t VALUES(1)", harness.Busy)
	admin.await("/readyz", http.StatusServiceUnavailable, "lag_threshold")
	admin.get("/healthz", http.StatusOK)
	admin.awaitAtLeast("walrust_lag_seconds"+ofDB, 0.2)
	admin.awaitAtLeast("walrust_failing"+ofDB, 1)
	admin.awaitAtLeast(`walrust_store_failures_total{verb="put"}`, 1)
	shell.WaitStderr("event=append_refused level=warn node=a database=app.db reason=backlog")
	shell.WaitStderr("event=lag_exceeded level=warn node=a database=app.db lag_ms=")

	a.Node.Proxy.Heal()
	admin.await("/readyz", http.StatusOK, "true")
	shell.WaitStderr("event=lag_recovered")
	require.Mentions(t, shell.Log(), "event=lag_exceeded")
}

func TestDeposedLeaderLogsItsRejectionAndItsRescue(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.FakeS3)
	a := named(c, "a").StartShell().Open(db, withAdmin)
	commit(a, "CREATE TABLE t(x)")
	b := named(c, "b").StartShell().Open(db)
	// The old leader cannot read the lease and still believes that it holds it, so only the
	// log can stop it.
	leaseOutage := a.Node.Proxy.Add(s3test.Match{Key: "leader.json"}, s3test.Refuse())
	c.Operator.RunOK(harness.Command(t), "promote", "--force", "--node", "b", c.Replica)
	b.WaitRole(harness.Leader)
	a.Exec("INSERT INTO t VALUES('lost')")
	a.Process.WaitStderr("event=fencing_rejection level=warn node=a source=log database=app.db epoch=1\n")
	leaseOutage.Remove()
	a.Process.WaitStderr("event=tail_rescued level=warn reason=diverged path=")
	m := adminOf(t, a).metrics()
	require.Equal(t, "the rejections", m[`walrust_fencing_rejections_total{source="log"}`], 1)
	require.Equal(t, "the rescued files", m["walrust_rescued_files"+ofDB], 1)
}
