package config

import (
	"strings"
	"testing"
	"time"
)

func parseRemote(query string) (Remote, error) {
	return ParseRemote("/data/app.db", splitQuery(query), func(name string) string {
		return map[string]string{"WALRUST_REPLICA": "/backups", "WALRUST_READ_TIMEOUT": "3s"}[name]
	})
}

func TestRemoteOptions(t *testing.T) {
	o, err := parseRemote("vfs=walrust-remote&durability=bucket&TXID=0000000000000010&cache-size=64KiB")
	want := Remote{Replica: o.Replica, Name: "app.db", TXID: 16, CacheBytes: 1 << 20, PollInterval: time.Second, ReadTimeout: 3 * time.Second}
	if err != nil || o != want || o.Replica.String() != "file:///backups" {
		t.Errorf("got %+v, %v", o, err)
	}
	for query, want := range map[string]string{
		"txid=0":               "above 0",
		"txid=-1":              "above 0",
		"txid=1&txid=2":        "twice",
		"txid=1&timestamp=now": "keep one",
		"cache_size=lots":      "cache_size",
		"cache=shared":         "cache=shared",
		"immutable=1":          "immutable",
		"as_of=now":            "txid, timestamp",
	} {
		if _, err := parseRemote(query); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want an error with %q", query, err, want)
		}
	}
}

func FuzzRemoteOptions(f *testing.F) {
	f.Add("txid=1048576&cache_size=1GiB&name=other.db")
	f.Add("timestamp=10%20minutes%20ago&read_timeout=1ms")
	f.Add("txid=18446744073709551616&cache_size=1e99")
	f.Fuzz(func(t *testing.T, query string) {
		o, err := parseRemote(query)
		if err == nil && (o.CacheBytes < minCacheBytes || o.ReadTimeout <= 0 || (o.TXID != 0 && o.Timestamp != "")) {
			t.Fatalf("accepted %+v", o)
		}
	})
}
