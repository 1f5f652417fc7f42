package embedding

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// requireBucketDurability writes through conn, and requires the commit to be in
// the bucket as soon as it returns.
func requireBucketDurability(cluster *harness.Cluster, conn *pyConn, db string) {
	conn.t.Helper()
	conn.Exec(createTable + ";" + flush + "; INSERT INTO t VALUES(1)")
	requireRestored(conn.t, cluster, db, listValues, "1")
}

func TestOptionsAsPeopleTypeThem(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	app := startPython(t, node)
	for db, options := range map[string]string{
		"case.db":   "REPLICA=" + strings.Replace(cluster.Replica, "s3", "S3", 1) + "&Durability=BUCKET&Sync_Interval=1H",
		"spaces.db": " replica = " + cluster.Replica + " & durability= bucket &sync_interval=1 h",
		"quotes.db": `replica="` + cluster.Replica + `"&durability='bucket'&sync_interval="1h"`,
		"slash.db":  "replica=" + cluster.Replica + "/&durability=bucket&sync-interval=1h&",
	} {
		requireBucketDurability(cluster, app.connect("file:"+db+"?vfs=walrust&lease_ttl=1h&"+options), db)
	}
	require.Equal(t, "epochs", len(cluster.Report().Epochs), 1)
	require.Equal(t, "walrust's messages", app.stderr(), "")
}

func TestEndpointAsPeopleTypeIt(t *testing.T) {
	t.Parallel()
	for name, spell := range map[string]func(url string) string{
		"no scheme":      func(url string) string { return strings.TrimPrefix(url, "http://") },
		"trailing slash": func(url string) string { return url + "/" },
		"quoted":         func(url string) string { return ` "` + strings.ToUpper(url) + `" ` },
	} {
		inParallel(t, name, func(t *testing.T) {
			for _, place := range []string{"endpoint", "WALRUST_ENDPOINT", "AWS_ENDPOINT_URL"} {
				cluster := harness.NewCluster(t, harness.FakeS3, neverShip, "durability=bucket")
				node := cluster.Node("a")
				// An endpoint that is ignored leaves the requests on the operator's proxy.
				node.Env = []string{"AWS_ENDPOINT_URL=" + cluster.Operator.Proxy.URL}
				var options []string
				if place == "endpoint" {
					options = append(options, "endpoint="+spell(node.Proxy.URL))
				} else {
					node.Env = append(node.Env, place+"="+spell(node.Proxy.URL))
				}
				startPython(t, node).open("app.db", options...).Exec(createTable)
				if node.Proxy.Count("PUT", ".ltx") == 0 {
					t.Errorf("%s was ignored", place)
				}
			}
		})
	}
}

func TestMistypedOptionNamesItsCause(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	app := startPython(t, node)
	for option, cause := range map[string]string{
		"durabilty=bucket":                     "durabilty",
		"durability=buckit":                    "buckit",
		"Durability=bucket&durability=async":   "twice",
		"lease_ttl=5":                          "lease_ttl",
		"role=leader":                          "role",
		"replica=":                             "replica",
		"replica=&replicas=" + cluster.Replica: "replicas",
		"replica=" + strings.Replace(cluster.Replica, "://", ":/", 1): "://",
	} {
		_, err := app.tryConnect(node.URI("app.db", option))
		requireCode(t, "an open with "+option, err, harness.CantOpen)
		require.Contains(t, "the error for "+option, app.lastError(), cause)
		require.Contains(t, "stderr", app.stderr(), app.lastError())
	}
	require.Equal(t, "requests to the store", node.Proxy.Count("", ""), 0)
	appendValue(app, 1)
}

func TestMistypedVariableIsNotIgnored(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"WALRUST_DURABILTY", "WALRUST_Durability", "walrust_durability"} {
		inParallel(t, name, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3, neverShip)
			node := cluster.Node("a")
			node.Env = []string{name + "=bucket"}
			app := startPython(t, node)
			conn, err := app.tryConnect(node.URI("app.db"))
			if !strings.Contains(app.stderr(), name) {
				require.OK(t, err)
				requireBucketDurability(cluster, conn, "app.db")
			}
		})
	}
}

func TestVariablesSetAfterLoading(t *testing.T) {
	t.Parallel()
	for _, where := range []string{"the loader", "a child"} {
		inParallel(t, where, func(t *testing.T) {
			cluster := harness.NewCluster(t, harness.FakeS3)
			node := cluster.Node("a")
			node.Env = []string{"AWS_ENDPOINT_URL=" + cluster.Operator.Proxy.URL, "WALRUST_ROLE=follower"}
			app := startPython(t, node)
			_, err := app.tryConnect("file:app.db?vfs=walrust")
			requireCode(t, "an open with no replica", err, harness.CantOpen)
			if where == "a child" {
				app = app.fork()
			}

			app.do("del os.environ['WALRUST_ROLE']; os.environ.update(%s)", map[string]string{
				"AWS_ENDPOINT_URL": node.Proxy.URL, "WALRUST_REPLICA": ` "` + cluster.Replica + `/"`, "WALRUST_LEASE_TTL": "1h",
				"WALRUST_DURABILITY": "Bucket\n", "WALRUST_SYNC_INTERVAL": "1h", "WALRUST_NODE": "late",
			})
			for _, db := range []string{"app.db", "second.db"} {
				requireBucketDurability(cluster, app.connect("file:"+db+"?vfs=walrust"), db)
			}
			require.Equal(t, "the node", cluster.Bucket.Lease().InstanceID, "late")
			require.Equal(t, "writes to the earlier endpoint", cluster.Operator.Proxy.Count("PUT", ""), 0)

			app.do("os.environ['WALRUST_DURABILITY'] = 'sometimes'")
			_, err = app.tryConnect("file:third.db?vfs=walrust")
			requireCode(t, "an open with a bad variable", err, harness.CantOpen)
			require.Contains(t, "the last error", app.lastError(), "sometimes")
		})
	}
}
