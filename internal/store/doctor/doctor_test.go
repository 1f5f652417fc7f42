package doctor

import (
	"context"
	"encoding/json"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/dirstore"
	"github.com/walrust-go/walrust/internal/store/s3store"
	"github.com/walrust-go/walrust/test/s3test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// expect compares the checks' names, marked "!" for a failure and "?" for a warning.
func expect(t *testing.T, r Report, want string) {
	t.Helper()
	var names []string
	for _, check := range r.Checks {
		mark := ""
		if !check.OK {
			mark = "!"
		} else if check.Warning {
			mark = "?"
		}
		if check.Detail == "" || (check.Fix == "") != (mark == "") {
			t.Errorf("every check needs a detail, and only failures and warnings a fix: %+v", check)
		}
		names = append(names, check.Name+mark)
	}
	if got := strings.Join(names, ","); got != want || r.OK() == strings.Contains(want, "!") {
		t.Errorf("got %s (OK %v), want %s\n%+v", got, r.OK(), want, r)
	}
}

func TestHealthyStoreKeepsNothing(t *testing.T) {
	s := dirstore.New(t.TempDir())
	expect(t, Run(t.Context(), s), "reach,list,put,get,missing key,conditions,latency,delete")
	if dirs, err := s.Dirs(t.Context(), ""); err != nil || len(dirs) > 0 {
		t.Errorf("left %v, %v", dirs, err)
	}
}

func TestFaultsAreTracedToTheirCheck(t *testing.T) {
	server, err := s3test.StartFake()
	must(t, err)
	defer server.Close()
	denied, completions := s3test.Status(403), s3test.Match{Method: "POST", Query: "uploadId"}
	for name, c := range map[string]struct {
		match s3test.Match
		fault s3test.Fault
		want  string
	}{
		"unreachable":     {s3test.Match{}, s3test.Refuse(), "reach!"},
		"bad credentials": {s3test.Match{}, s3test.StatusCode(403, "InvalidAccessKeyId"), "reach!"},
		"no bucket":       {s3test.Match{}, s3test.StatusCode(404, "NoSuchBucket"), "reach!"},
		"no listing":      {s3test.Match{Method: "LIST"}, denied, "reach,list!,put,get,missing key,conditions,multipart,latency,delete"},
		"read only":       {s3test.Match{Method: "PUT"}, denied, "reach,list,put!,missing key"},
		"write only":      {s3test.Match{Method: "GET"}, denied, "reach,list,put,get!,missing key!,conditions,multipart,delete"},
		"damaged reads":   {s3test.Match{Method: "GET"}, s3test.FlipBit(0), "reach,list,put,get!,missing key,conditions,multipart,delete"},
		"403 for missing": {s3test.Match{Key: "-missing"}, denied, "reach,list,put,get,missing key!,conditions,multipart,latency,delete"},
		"no conditions":   {s3test.Match{}, s3test.StripConditions(), "reach,list,put,get,missing key,conditions!,latency,delete"},
		"probe disturbed": {s3test.Match{Method: "PUT", Skip: 1, Times: 4}, s3test.Status(503), "reach,list,put,get,missing key,conditions,multipart,latency,delete"},
		"old Ceph":        {completions, s3test.StripConditions(), "reach,list,put,get,missing key,conditions,multipart?,latency,delete"},
		"no multipart":    {completions, denied, "reach,list,put,get,missing key,conditions,multipart?,latency,delete"},
		"uploads fail":    {completions, s3test.Status(503), "reach,list,put,get,missing key,conditions,multipart?,latency,delete"},
		"no deletes":      {s3test.Match{Method: "DELETE"}, denied, "reach,list,put,get,missing key,conditions,multipart,latency,delete?"},
	} {
		t.Run(name, func(t *testing.T) {
			proxy, err := s3test.StartProxy(server.URL)
			must(t, err)
			defer proxy.Close()
			proxy.Setenv(t.Setenv)
			proxy.Add(c.match, c.fault)
			s, err := s3store.New(t.Context(), s3store.Config{Bucket: s3test.Bucket})
			must(t, err)
			expect(t, Run(t.Context(), s), c.want)
		})
	}
}

type slowWrites struct{ store.Store }

func (s slowWrites) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	time.Sleep(2 * time.Second)
	return s.Store.Put(ctx, key, body, cond)
}

func TestSlowStoreIsAWarning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		report := Run(t.Context(), slowWrites{dirstore.New(t.TempDir())})
		expect(t, report, "reach,list,put,get,missing key,conditions,latency?,delete")
		if detail := report.Checks[6].Detail; !strings.Contains(detail, "PUT 2s, GET 0s") {
			t.Error(detail)
		}
	})
}

func TestReportAsJSON(t *testing.T) {
	var report Report
	report.pass("a", "fine")
	report.warn("b", "slow", "move")
	report.fail("c", "denied", "allow")
	got, err := json.Marshal(report)
	must(t, err)
	const want = `{"checks":[{"name":"a","ok":true,"detail":"fine"},` +
		`{"name":"b","ok":true,"warning":true,"detail":"slow","fix":"move"},` +
		`{"name":"c","ok":false,"detail":"denied","fix":"allow"}]}`
	if string(got) != want {
		t.Errorf("%s", got)
	}
}
