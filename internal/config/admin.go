package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/walrust-go/walrust/internal/http/access"
)

// Admin holds the options by which an operator watches a node.
type Admin struct {
	Listen, Token string
	LagThreshold  time.Duration
	Verbose       bool // log routine events too
}

func readAdmin(v *values) Admin {
	a := Admin{Listen: v.text("admin", ""), Token: v.text("admin_token", ""),
		LagThreshold: v.duration("lag_threshold", 30*time.Second), Verbose: choice(v, "log_level", "warn", "info") == "info"}
	if _, err := strconv.ParseUint(a.Listen, 10, 16); err == nil {
		a.Listen = "127.0.0.1:" + a.Listen
	}
	host, _, _ := net.SplitHostPort(a.Listen)
	switch tokenErr := access.CheckToken(a.Token); {
	case tokenErr != nil:
		v.err = cmp.Or(v.err, fmt.Errorf("admin_token: %w", tokenErr))
	case a.Listen == "":
	case !isHostPort(a.Listen):
		v.reject("admin", "host:port, or a port alone for loopback")
	case a.Token == "" && !access.Loopback(host):
		v.err = cmp.Or(v.err, errors.New("admin needs a token to listen beyond loopback: set WALRUST_ADMIN_TOKEN, or give only a port"))
	}
	return a
}
