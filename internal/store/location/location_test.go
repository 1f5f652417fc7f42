package location

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/s3store"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

func parse(t *testing.T, replica, endpoint, region string) Location {
	t.Helper()
	l, err := Parse(replica, endpoint, region)
	if err != nil {
		t.Fatalf("%q: %v", replica, err)
	}
	return l
}

func TestSpellings(t *testing.T) {
	t.Chdir("/")
	t.Setenv("HOME", "/home/me")
	for want, spellings := range map[string][]string{
		"s3://b/p/Q":          {"S3://b/p/Q/", ` "s3://b//p/Q//" `, "'s3://b/p/Q'\n", "s3://b/p/Q?", "s3://b/p/%51"},
		"s3://b":              {"s3://b/"},
		"s3://b/a%20b/me@ż":   {"s3://b/a b/me@ż"},
		"s3://b/100%25":       {"s3://b/100%"},
		"file:///var/r":       {"/var/r/", "FILE:///var/r", "file:/var/r", "file://localhost/var/r", "var/x/../r", "./var/r"},
		"file:///a%20b%3F%25": {"/a b?%"},
		"file:///home/me/r":   {"~/r"},
		"file:///s3/b":        {"s3/b"},
	} {
		canonical := parse(t, want, "", "")
		for _, spelling := range spellings {
			if got := parse(t, spelling, "", ""); got != canonical || got.String() != want {
				t.Errorf("%q gave %s, want %s", spelling, got, want)
			}
		}
	}
}

func TestEndpointAndRegion(t *testing.T) {
	for _, c := range []struct{ query, endpoint, region, wantEndpoint, wantRegion string }{
		{"", "S3.Example.test/", " EU-west-1 ", "https://s3.example.test", "eu-west-1"},
		{"", "localhost:9000", "", "http://localhost:9000", ""},
		{"", "127.0.0.1:9000", "", "http://127.0.0.1:9000", ""},
		{"", "[::1]:9000", "", "http://[::1]:9000", ""},
		{"", "https://localhost/s3/", "", "https://localhost/s3", ""},
		{"", `"HTTP://minio:9000"`, "", "http://minio:9000", ""},
		{"?endpoint=minio:9000&Region=auto", "", "", "https://minio:9000", "auto"},
		{"/?endpoint=http%3A%2F%2Fminio&region=", "http://minio/", "auto", "http://minio", "auto"},
	} {
		got := parse(t, "s3://b/p"+c.query, c.endpoint, c.region)
		want := s3store.Config{Bucket: "b", Prefix: "p", Endpoint: c.wantEndpoint, Region: c.wantRegion}
		if got.s3 != want || got.String() != "s3://b/p" {
			t.Errorf("%+v gave %+v, shown as %s", c, got.s3, got)
		}
	}
}

func TestMistakesAreNamedWithoutSecrets(t *testing.T) {
	for _, c := range []struct{ replica, endpoint, region, mention string }{
		{` "" `, "", "", "empty"},
		{"gs://b/p", "", "", `unknown scheme "gs"`},
		{"ftp://key:hunter2@host/p", "", "", "unknown scheme"},
		{"https://key:hunter2@host/b", "", "", "endpoint"},
		{"s3:/b", "", "", "mistyped"},
		{"S3:b/p", "", "", "mistyped"},
		{"s3//key:hunter2@b", "", "", "mistyped"},
		{"://b", "", "", "mistyped"},
		{`"s3://b`, "", "", "mistyped"},
		{`"/dir`, "", "", "quote"},
		{"s3://", "", "", "no bucket"},
		{"s3:///p", "", "", "no bucket"},
		{"s3://key:hunter2@b/p", "", "", "credentials"},
		{"s3://key:hunter2/more?yet@b/p", "", "", "credentials"},
		{"s3://host:9000/b", "", "", "host and port"},
		{"s3://my bucket/p", "", "", "bucket name"},
		{"s3://b/../p", "", "", "prefix"},
		{"s3://b/p?regoin=x", "", "", `"regoin"`},
		{"s3://b/p?secret_key=hunter2", "", "", "unknown option"},
		{"s3://b/p?region=a", "", "b", "twice"},
		{"s3://b/p", "http://key:hunter2@host", "", "credentials"},
		{"s3://b/p", "ftp://host", "", "endpoint must"},
		{"s3://b/p", "http:/host", "", "endpoint must"},
		{"s3://b/p", "http//host", "", "endpoint must"},
		{"s3://b/p", "host?token=hunter2", "", "endpoint must"},
		{"s3://b/p", "", "us east", "region must"},
		{"file://dir/r", "", "", "three slashes"},
		{"file://key:hunter2@host/r", "", "", "credentials"},
		{"file:///r?role=follower", "", "", "no options"},
		{"bucket/prefix", "minio:9000", "", "is a directory"},
	} {
		_, err := Parse(c.replica, c.endpoint, c.region)
		if err == nil || !strings.Contains(err.Error(), c.mention) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestSplit(t *testing.T) {
	for _, c := range []struct{ url, parent, last string }{
		{"s3://b/p/q/app.db/?region=auto", "s3://b/p/q?region=auto", "app.db"},
		{"s3://b/my%20app.db", "s3://b", "my app.db"},
		{"/r/app.db", "/r", "app.db"},
		{"/app.db", "/", "app.db"},
	} {
		parent, last, err := parse(t, c.url, "", "").Split()
		if err != nil || parent != parse(t, c.parent, "", "") || last != c.last {
			t.Errorf("%s gave %s, %q, %v", c.url, parent, last, err)
		}
	}
	for _, url := range []string{"s3://b", "/"} {
		if _, _, err := parse(t, url, "", "").Split(); err == nil {
			t.Errorf("%s was split", url)
		}
	}
}

func TestOpen(t *testing.T) {
	server, err := s3test.StartFake()
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	server.Setenv(t.Setenv)
	open := func(replica string) store.Store {
		s, err := parse(t, replica, "", "").Open(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	dir := t.TempDir()
	for _, root := range []string{s3test.Replica(""), dir + "/"} {
		if _, ok := open(root).(store.Streamer); !ok {
			t.Errorf("%s takes no streams", root)
		}
		storetest.Put(t, open(root+"p"), "k", "x", store.Condition{})
		storetest.Holds(t, open(root), "p/k", "x")
	}
	if _, err := os.Stat(filepath.Join(dir, "p", "k")); err != nil {
		t.Error(err)
	}
	if _, err := (Location{}).Open(t.Context()); err == nil {
		t.Error("opened the zero Location")
	}
}

func FuzzStringParsesBack(f *testing.F) {
	for _, seed := range []string{"s3://b/a b%/ż#", "file:///a%3F", "file:/a%0B", "rel/'x'", "s3://b/%2F%25", "s3://b?sse=aws:kms&sse_kms_key_id=k&storage_class=glacier-ir&region=a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, replica string) {
		l, err := Parse(replica, "", "")
		if err != nil {
			return
		}
		back := parse(t, l.String(), "", "")
		for _, p := range params {
			if back, err = back.With(p.name, *p.field(&l.s3)); err != nil {
				t.Fatalf("%q: %s: %v", replica, p.name, err)
			}
		}
		if back != l {
			t.Errorf("%q parsed to %#v, and its String to %#v", replica, l, back)
		}
	})
}
