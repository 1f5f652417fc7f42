package config

import (
	"strings"
	"testing"
	"time"
)

func parse(query string, env map[string]string) (Options, error) {
	return Parse("/data/app.db", "", splitQuery(query), func(name string) string { return env[name] })
}

func TestDefaults(t *testing.T) {
	got, err := parse("vfs=walrust&replica=s3://bucket/prefix&_busy_timeout=5", nil)
	want := Options{
		Node{Replica: got.Replica, Role: RoleAuto, LeaseTTL: 5 * time.Second, RenewInterval: 2 * time.Second, Link: Link{FastFailover: true},
			Admin: Admin{LagThreshold: 30 * time.Second}},
		Database{Name: "app.db", SyncInterval: time.Second, PollInterval: time.Second, MaxUnshipped: 1 << 30,
			SnapshotInterval: 24 * time.Hour, Retention: 168 * time.Hour, BatchRetention: time.Hour},
		Connection{Durability: Async, CommitTimeout: 10 * time.Second, FlushOnClose: true},
	}
	if err != nil || got != want || got.Replica.String() != "s3://bucket/prefix" {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestSpellingsOfOneConfiguration(t *testing.T) {
	want, err := parse("replica=s3://bucket/p&durability=bucket&lease_ttl=3s&max_unshipped=2097152&endpoint=http://127.0.0.1:9", nil)
	if err != nil {
		t.Fatal(err)
	}
	for query, env := range map[string]map[string]string{
		`Replica= "S3://bucket/p/" &DURABILITY=Bucket&lease-ttl=3 S&max_unshipped=2 MiB&endpoint=127.0.0.1:9`: nil,
		"durability=bucket&lease_ttl=": {"WALRUST_REPLICA": "'s3://bucket/p'\r", "WALRUST_DURABILITY": "async",
			"WALRUST_LEASE_TTL": "3000ms", "WALRUST_MAX_UNSHIPPED": "2048kib", "WALRUST_ENDPOINT": "127.0.0.1:9"},
	} {
		if got, err := parse(query, env); err != nil || got != want {
			t.Errorf("%s: got %+v, %v\nwant %+v", query, got, err, want)
		}
	}
}

func TestEnvironmentEndpointLeavesADirectoryAlone(t *testing.T) {
	if _, err := parse("replica=/dir", map[string]string{"WALRUST_ENDPOINT": "127.0.0.1:9"}); err != nil {
		t.Fatal(err)
	}
}

func TestBadOptionsNameTheCause(t *testing.T) {
	for query, want := range map[string]string{
		"vfs=walrust":                                "replica option is missing",
		"replica=/d&durabilty=bucket":                `unknown option "durabilty"`,
		"replica=/d&durability=safe":                 "async fsync bucket",
		"replica=/d&lease_ttl=5":                     "with its unit",
		"replica=/d&sync_interval=-1s":               "sync_interval",
		"replica=/d&renew_interval=5s":               "no time to renew",
		"replica=/d&max_unshipped=12parsecs":         "a size",
		"replica=/d&name=nodes":                      "its own records",
		"replica=/d&name=a/b":                        "no slash",
		"replica=/d&node=..":                         "cannot be part of a key",
		"replica=/d&role=auto&role=follower":         "given twice",
		"replica=/d&durability=quorum":               "add listen",
		"replica=/d&listen=7400x":                    "host:port",
		"replica=/d&listen=:0&acks=2":                "durability=quorum",
		"replica=/d&listen=:0&durability=all&acks=0": "from 1 to 8",
		"replica=/d&listen=:0&link_ca=ca.pem":        "all three",
		"replica=/d&listen=:0&fast_failover=maybe":   "on or off",
		"replica=/d&flush_on_close=never":            "on or off",
		"replica=/d&nolock=1":                        "locks",
	} {
		if _, err := parse(query, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", query, err, want)
		}
	}
}

func TestURIWinsOverRegistrationAndThatOverEnvironment(t *testing.T) {
	env := map[string]string{"WALRUST_NAME": "env", "WALRUST_NODE": "env", "WALRUST_ADDRESS": "env"}
	got, err := Parse("/app.db", "replica=/d&name=registered&node=a%20b+c", []Param{{"name", "uri"}}, func(name string) string { return env[name] })
	if err != nil || got.Name != "uri" || got.ID != "a b+c" || got.Address != "env" {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestVariablesThatLookLikeOptions(t *testing.T) {
	for variable, want := range map[string]string{
		"WALRUST_DURABILTY": "WALRUST_DURABILITY", "walrust_durability": "WALRUST_DURABILITY", "WALRUST_LEASETTL": "WALRUST_LEASE_TTL",
		"WALRUST_DURABILITY": "", "WALRUST_SERVICE_HOST": "", "WALRUST_HOME": "", "PATH": "",
	} {
		if got := Resembles(variable); got != want {
			t.Errorf("%s resembles %q, want %q", variable, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, query := range []string{"replica=s3://bucket/p?region=eu-west-1&retention=1.5d", "replica=/d&max_unshipped=2 MiB&name=%41"} {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, query string) {
		got, err := parse(query, nil)
		if err == nil && (got.Retention <= 0 || got.LeaseTTL <= got.RenewInterval || got.MaxUnshipped <= 0 || got.Replica.String() == "") {
			t.Errorf("%q gives %+v", query, got)
		}
	})
}
