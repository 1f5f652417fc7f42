// Package access checks the bearer token of an HTTP request, and decides what its sender may
// do. The SQL server and the admin routes put it in front of their handlers.
package access

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/walrust-go/walrust/internal/http/refusal"
)

// Level is what a caller may do.
type Level int

// The levels, in rising order.
const (
	None Level = iota
	Read
	Write
)

// Tokens are a server's bearer tokens. Either may be empty. With neither, programs
// on this machine may do anything.
type Tokens struct{ ReadWrite, ReadOnly string }

// Check returns an error unless the tokens are safe for a server that listens on host.
func (t Tokens) Check(host string) error {
	switch {
	case t == Tokens{} && !Loopback(host):
		return errors.New("a token is required to listen beyond loopback: set WALRUST_TOKEN or add --token, or listen on 127.0.0.1")
	case t.ReadWrite != "" && t.ReadWrite == t.ReadOnly:
		return errors.New("the read-only token is the same as the read-write one: pick another")
	}
	return CheckToken(t.ReadWrite + t.ReadOnly)
}

// CheckToken returns an error if token cannot go in a header. The error does not quote the
// token.
func CheckToken(token string) error {
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("a token has a space or a character that cannot go in a header: use printable ASCII")
	}
	return nil
}

// Loopback reports whether host, which has no port, names only this machine.
func Loopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || (err == nil && ip.IsLoopback())
}

type levelKey struct{}

// Of returns the level that Require found for a request.
func Of(r *http.Request) Level {
	level, _ := r.Context().Value(levelKey{}).(Level)
	return level
}

// Require passes a request to next only if its sender may at least read.
func (t Tokens) Require(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		level, err := t.authenticate(r)
		if err != nil {
			w.Header().Set("WWW-Authenticate", "Bearer")
			refusal.WriteError(w, err)
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), levelKey{}, level)))
	})
}

func (t Tokens) authenticate(r *http.Request) (Level, error) {
	if t == (Tokens{}) {
		// A page of another site can make a browser send requests to loopback, and that site
		// can also point its own host name at loopback. Refuse both.
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		if !Loopback(host) || new(http.CrossOriginProtection).Check(r) != nil {
			return None, refusal.Errorf(refusal.Forbidden,
				"with no token, this server answers only at a loopback name, and no other site's page: start it with a token")
		}
		return Write, nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	switch {
	case !strings.EqualFold(scheme, "Bearer") || token == "":
		return None, refusal.Errorf(refusal.Unauthorized, "this server needs a token: send the header Authorization: Bearer TOKEN")
	case equalTokens(token, t.ReadWrite):
		return Write, nil
	case equalTokens(token, t.ReadOnly):
		return Read, nil
	}
	return None, refusal.Errorf(refusal.Unauthorized, "the token is not one of this server's: every node needs the same tokens")
}

// equalTokens compares digests in constant time, so that timing reveals neither a token's
// content nor its length.
func equalTokens(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}
