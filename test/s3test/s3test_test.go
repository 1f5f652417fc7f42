package s3test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// send makes one signed request on a connection of its own.
func send(ctx context.Context, e Endpoint, method, key, body string, header ...string) (int, string, error) {
	req, err := http.NewRequestWithContext(ctx, method, e.URL+"/"+Bucket+"/"+key, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	req.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	if len(header) > 0 {
		req.Header.Set(header[0], header[1])
	}
	keys := aws.Credentials{AccessKeyID: AccessKey, SecretAccessKey: SecretKey}
	err = v4.NewSigner().SignHTTP(ctx, keys, req, "UNSIGNED-PAYLOAD", "s3", Region, time.Now())
	if err != nil {
		return 0, "", err
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(data), err
}

func TestProxy(t *testing.T) {
	for name, start := range map[string]func() (*Server, error){
		"gofakes3":  StartFake,
		"versitygw": func() (*Server, error) { return StartVersity("", t.TempDir()) },
	} {
		t.Run(name, func(t *testing.T) {
			server, err := start()
			if err != nil {
				t.Fatal(err)
			}
			defer server.Close()
			proxy, err := StartProxy(server.URL)
			if err != nil {
				t.Fatal(err)
			}
			defer proxy.Close()
			testFaults(t, proxy)
		})
	}
}

func testFaults(t *testing.T, p *Proxy) {
	ctx := t.Context()
	expect := func(want int, method, key, body string, header ...string) {
		t.Helper()
		if status, reply, err := send(ctx, p.Endpoint, method, key, body, header...); err != nil || status != want {
			t.Fatalf("%s %s: status %d, %q, %v; want %d", method, key, status, reply, err, want)
		}
	}
	holds := func(key, want string) {
		t.Helper()
		if _, got, err := send(ctx, p.Endpoint, "GET", key, ""); err != nil || got != want {
			t.Fatalf("%s holds %q, %v; want %q", key, got, err, want)
		}
	}

	expect(200, "PUT", "a", "first", "If-None-Match", "*")
	expect(412, "PUT", "a", "second", "If-None-Match", "*")
	expect(200, "GET", "?list-type=2&prefix=a", "")
	if puts, lists, gets := p.Count("PUT", "a"), p.Count("LIST", ""), p.Count("GET", ""); puts != 2 || lists != 1 || gets != 0 {
		t.Fatalf("counts: %v", p.Counts())
	}

	p.Add(Match{Times: 1}, StripConditions())
	expect(200, "PUT", "a", "third", "If-None-Match", "*")

	p.Add(Match{Method: "GET", Skip: 1, Times: 1}, Status(503))
	holds("a", "third")
	expect(503, "GET", "a", "")

	p.Add(Match{Times: 1}, FlipBit(1))
	holds("a", "tiird")

	p.Add(Match{Times: 1}, CutBody(2))
	if _, got, err := send(ctx, p.Endpoint, "GET", "a", ""); got != "th" || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("cut body: %q, %v", got, err)
	}

	p.Add(Match{Times: 1}, DropReply())
	if _, _, err := send(ctx, p.Endpoint, "PUT", "a", "unanswered"); err == nil {
		t.Fatal("the dropped reply arrived")
	}
	holds("a", "unanswered")

	p.Partition()
	if _, _, err := send(ctx, p.Endpoint, "PUT", "a", "refused"); err == nil {
		t.Fatal("a request crossed the partition")
	}
	p.Heal()
	holds("a", "unanswered")

	for _, c := range []struct {
		fault Fault
		want  string
	}{{Hang(), "unanswered"}, {Hold(), "late"}} {
		rule := p.Add(Match{Method: "PUT"}, c.fault)
		cancellable, cancel := context.WithCancel(ctx)
		go func() {
			_ = rule.Wait(ctx, 1)
			cancel()
		}()
		if _, _, err := send(cancellable, p.Endpoint, "PUT", "a", "late"); !errors.Is(err, context.Canceled) {
			t.Fatalf("a PUT that was kept back returned %v", err)
		}
		holds("a", "unanswered")
		rule.Remove()
		holds("a", c.want)
	}

	p.Add(Match{}, Delay(30*time.Millisecond))
	start := time.Now()
	holds("a", "late")
	if took := time.Since(start); took < 30*time.Millisecond {
		t.Fatalf("a delayed request took %v", took)
	}
}
