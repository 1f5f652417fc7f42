package route

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/internal/replication/bookmark"
)

func FuzzBookmarks(f *testing.F) {
	f.Add("w1-a-2-1-1", "w1-a-1-9-1")
	f.Add("w1-a-1-1-1", "w1-b-2-1-1")
	f.Add("w1-a-1-1-1", "w1-a-1'; --1")
	f.Add("", "w1-ffffffffffffffffff-1-1-1")
	f.Fuzz(func(t *testing.T, a, b string) {
		if WellFormed(b) && strings.ContainsAny(b, "'\"\x00\r\n; ") {
			t.Fatalf("%q is not safe in a pragma or a header", b)
		}
		if p, _ := bookmark.Parse(a); Covers(a, b) && PastEpoch(a, b, p.Epoch) {
			t.Fatalf("%q covers %q, of a later epoch", a, b)
		}
		var latest Latest
		latest.Advance(a)
		latest.Advance(b)
		if WellFormed(a) && Covers(a, b) && latest.Get() != a {
			t.Fatalf("went back from %q to %q", a, latest.Get())
		}
	})
}

func FuzzParseAddress(f *testing.F) {
	for _, seed := range []string{"node:8080", "https://[::1]:1/app/", "http://user:secret@node", "ftp://node", "://", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, address string) {
		u, err := ParseAddress(address)
		if err != nil {
			return
		}
		if u.User != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
			t.Fatalf("%q was taken as %v", address, u)
		}
	})
}
