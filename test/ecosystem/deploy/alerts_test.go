package deploy

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const promtool = tools + "promtool"

// history maps a series to two hours of its values, one a minute, in promtool's notation.
type history map[string]string

const rising = "0+1x120"

func steady(value string) string { return value + "+0x120" }

// faults holds, for each alert, the series by which a faulty leader and follower differ from healthy ones.
var faults = map[string]history{
	"NoLeader":       {`walrust_leader{instance="leader"}`: steady("0")},
	"LeaderFlapping": {`walrust_epoch{instance="follower"}`: rising},
	"Lagging":        {`walrust_lag_seconds{instance="follower",database="app.db"}`: steady("31")},
	"WritesRefused":  {`walrust_refused_appends_total{instance="leader",database="app.db",reason="backlog"}`: rising},
	"Fenced":         {`walrust_fencing_rejections_total{instance="follower",source="log"}`: rising},
	"CommitsRescued": {`walrust_rescued_files{instance="follower",database="app.db"}`: steady("1")},
	"TooFewReplicas": {`walrust_in_sync_replicas{instance="leader",database="app.db"}`: steady("0")},
	"SlowCommits":    {`walrust_ack_seconds_bucket{instance="leader",database="app.db",le="+Inf"}`: "10+1x120"},
	"NoSnapshot": {
		`walrust_snapshot_age_seconds{instance="leader",database="app.db"}`: steady("200000"),
		`walrust_commits_total{instance="leader",database="app.db"}`:        rising,
	},
	"Failing": {`walrust_failing{instance="leader",database="app.db"}`: steady("1")},
}

// harmless holds states that come near an alert, and must raise none.
var harmless = map[string]history{
	"healthy":                   {},
	"an idle database":          {`walrust_snapshot_age_seconds{instance="leader",database="app.db"}`: steady("200000")},
	"writes sent to a follower": {`walrust_refused_appends_total{instance="follower",database="app.db",reason="not_leader"}`: rising},
	"one failover":              {`walrust_epoch{instance="follower"}`: "1+0x115 2+0x5"},
}

func TestAlertRulesLoadAndEachFiresOnItsFaultAlone(t *testing.T) {
	text := documented(t, "Alerts", "yaml")
	rules := writeFile(t, "rules.yml", text)
	require.Mentions(t, run(t, "", promtool, "check", "rules", rules), fmt.Sprintf("SUCCESS: %d rules found", len(faults)))

	healthy := scrapeHealthyPair(t)
	for alert, changes := range faults {
		t.Run(alert, func(t *testing.T) { requireFiring(t, rules, healthy.with(t, changes), alert) })
	}
	for name, changes := range harmless {
		t.Run(name, func(t *testing.T) { requireFiring(t, rules, healthy.with(t, changes)) })
	}
}

func (h history) with(t *testing.T, changes history) history {
	t.Helper()
	changed := maps.Clone(h)
	for series, values := range changes {
		if h[series] == "" {
			t.Fatalf("the nodes have no series %s, only %q", series, slices.Sorted(maps.Keys(h)))
		}
		changed[series] = values
	}
	return changed
}

var sample = regexp.MustCompile(`(?m)^(\w+)(?:\{(.*)\})? (\S+)$`)

// scrapeHealthyPair returns the metrics of a real leader and follower, held steady.
func scrapeHealthyPair(t *testing.T) history {
	c := harness.NewCluster(t, harness.FakeS3, "admin=0&listen=127.0.0.1:0&durability=quorum")
	leader := c.Node("a").StartShell().Open("app.db")
	leader.Exec("CREATE TABLE t(x)")
	follower := c.Node("b").StartShell().Open("app.db")

	healthy := history{}
	for instance, conn := range map[string]*harness.Conn{"leader": leader, "follower": follower} {
		var metrics string
		require.Eventually(t, "the "+instance+" is part of a healthy pair", func() bool {
			address := conn.WaitStatus("an admin address", func(s harness.Status) bool { return s.AdminAddress != "" }).AdminAddress
			metrics = get(t, "http://"+address+"/metrics")
			wanted := []string{"walrust_required_replicas 1", `walrust_failing{database="app.db"} 0`}
			if conn == leader {
				wanted = append(wanted, `walrust_in_sync_replicas{database="app.db"} 1`, "walrust_snapshot_age_seconds{")
			}
			return !slices.ContainsFunc(wanted, func(start string) bool { return !strings.Contains(metrics, "\n"+start) })
		})
		run(t, metrics, promtool, "check", "metrics")
		for _, m := range sample.FindAllStringSubmatch(metrics, -1) {
			labels := strings.TrimSuffix(fmt.Sprintf("instance=%q,%s", instance, m[2]), ",")
			healthy[m[1]+"{"+labels+"}"] = steady(m[3])
		}
	}
	return healthy
}

func get(t *testing.T, url string) string {
	t.Helper()
	response, err := (&http.Client{Timeout: harness.Patience}).Get(url)
	require.OK(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.OK(t, err)
	return string(body)
}

// requireFiring requires exactly these alerts to fire at the end of a history.
// https://prometheus.io/docs/prometheus/latest/configuration/unit_testing_rules/
func requireFiring(t *testing.T, rules string, h history, alerts ...string) {
	t.Helper()
	type object = map[string]any
	var input, firing []object
	for series, values := range h {
		input = append(input, object{"series": strings.Replace(series, "{", `{job="app",`, 1), "values": values})
	}
	for _, alert := range alerts {
		firing = append(firing, object{"labels": fmt.Sprintf("{alertname=%q}", alert), "value": 1})
	}
	test, err := json.Marshal(object{"rule_files": []string{rules}, "evaluation_interval": "1m", "tests": []object{{
		"interval": "1m", "input_series": input,
		"promql_expr_test": []object{{"expr": `count by (alertname) (ALERTS{alertstate="firing"})`, "eval_time": "2h", "exp_samples": firing}},
	}}})
	require.OK(t, err)
	require.Mentions(t, run(t, "", promtool, "test", "rules", writeFile(t, "test.yml", string(test))), "SUCCESS")
}
