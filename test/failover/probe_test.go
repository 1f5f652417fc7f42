package failover

import (
	"encoding/json"
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestNoNodeLeadsOnAStoreThatIgnoresConditions(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"auto", "solo"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			node := addNode(c, "a", "role="+role)
			node.Proxy.Add(s3test.Match{}, s3test.StripConditions())
			a := start(node)
			waitError(a.Conn, "conditional")
			a.Process.WaitStderr("two nodes could both lead")
			a.RequireCode(createTable, harness.ReadOnly)
			require.Equal(t, "writes outside the probe", node.Proxy.Count("PUT", ""), node.Proxy.Count("PUT", "/probe/"))

			node.Proxy.Heal()
			initTable(t, a.Conn)
			waitHealthy(a.Conn)
		})
	}
}

func TestFollowerWhoseConditionsAreIgnoredLeavesAFreeLeaseAlone(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := start(addNode(c, "a"))
	initTable(t, a.Conn)
	node := addNode(c, "b")
	node.Proxy.Add(s3test.Match{}, s3test.StripConditions())
	b := start(node)
	a.Exec(insert("last"))
	a.Process.Quit()
	b.WaitFor(listRows, "first last")
	waitLeaseReads(t, node, 3)
	waitError(b.Conn, "conditional")
	b.RequireCode(insert("refused"), harness.ReadOnly)
	require.Equal(t, "writes of the lease", node.Proxy.Count("PUT", "leader.json"), 0)
}

func TestDoctorPassesALiveStoreAndLeavesItAsItWas(t *testing.T) {
	t.Parallel()
	for _, backend := range []harness.Backend{harness.Versitygw, harness.Directory} {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			c := harness.NewCluster(t, backend)
			a := addNode(c, "a").StartShell().Open(db)
			initTable(t, a)
			a.Process.Quit()
			before := c.Bucket.Contents("")
			require.Mentions(t, c.Operator.RunOK(harness.Command(t), "doctor", c.Replica), "conditions", "latency")
			if !maps.Equal(before, c.Bucket.Contents("")) {
				t.Errorf("the store now holds %q", c.Bucket.Keys(""))
			}
			if backend == harness.Versitygw {
				c.Operator.Env = []string{"AWS_SECRET_ACCESS_KEY=another-dummy-key"}
				require.Failure(t, c.Operator.Walrust("doctor", c.Replica), "credentials", "fix:")
			}
		})
	}
}

func TestDoctorNamesWhatToFix(t *testing.T) {
	t.Parallel()
	denied := s3test.Status(http.StatusForbidden)
	for _, tc := range []struct {
		check, fix string
		match      s3test.Match
		fault      s3test.Fault
		usable     bool
	}{
		{check: "reach", fix: "endpoint", fault: s3test.Refuse()},
		{check: "list", fix: "s3:ListBucket", match: s3test.Match{Method: "LIST"}, fault: denied},
		{check: "put", fix: "s3:PutObject", match: s3test.Match{Method: "PUT"}, fault: denied},
		{check: "get", fix: "s3:GetObject", match: s3test.Match{Method: "GET"}, fault: denied},
		{check: "conditions", fix: "If-None-Match", fault: s3test.StripConditions()},
		{check: "delete", fix: "s3:DeleteObject", match: s3test.Match{Method: "DELETE"}, fault: denied, usable: true},
		{check: "latency", fix: "lease_ttl", match: s3test.Match{Method: "GET", Key: "doctor-"}, fault: s3test.Delay(760 * time.Millisecond), usable: true},
	} {
		t.Run(tc.check, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			c.Operator.Proxy.Add(tc.match, tc.fault)
			result := c.Operator.Walrust("doctor", "--json", c.Replica)
			require.Equal(t, "success", result.Code == 0, tc.usable)
			var report struct{ Checks []struct{ Name, Fix string } }
			require.OK(t, json.Unmarshal([]byte(result.Stdout), &report))
			fixes := map[string]string{}
			for _, check := range report.Checks {
				fixes[check.Name] = check.Fix
			}
			require.Mentions(t, fixes[tc.check], tc.fix)
		})
	}
}
