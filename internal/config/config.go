// Package config reads and checks a database's options, from its URI and the environment. It
// also holds their descriptions, which are the help of the command's flags. The shim's open,
// the command and the client call it.
package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/store/location"
)

// Role says whether and how a node leads.
type Role string

// The values of the role option.
const (
	RoleAuto     Role = "auto"
	RoleFollower Role = "follower"
	RoleSolo     Role = "solo"
)

// Durability says what a COMMIT waits for.
type Durability string

// The values of the durability option.
const (
	Async  Durability = "async"
	Fsync  Durability = "fsync"
	Bucket Durability = "bucket"
	Quorum Durability = "quorum"
	All    Durability = "all"
)

// Node holds the options that all databases under one lease share.
type Node struct {
	Replica       location.Location
	ID            string // empty for the default
	Address       string
	Role          Role
	LeaseTTL      time.Duration
	RenewInterval time.Duration
	Link          Link
	Admin         Admin
}

// Database holds the options that all connections to one file share.
type Database struct {
	Name         string
	SyncInterval time.Duration
	PollInterval time.Duration
	MaxUnshipped int64 // bytes
	// AdoptReplacement is on_replace=adopt.
	AdoptReplacement bool

	SnapshotInterval, Retention, BatchRetention time.Duration
}

// Connection holds the options that each connection picks for itself.
type Connection struct {
	Durability    Durability
	Acks          int // with Quorum or All, the exact count of followers, or 0
	DurableReads  bool
	CommitTimeout time.Duration
	FlushOnClose  bool
}

// Options is everything that an open asks for.
type Options struct {
	Node
	Database
	Connection
}

// DefaultBatchRetention is how long each batch stays a restore point.
const DefaultBatchRetention = time.Hour

// Param is one URI parameter.
type Param struct{ Name, Value string }

// Parse reads the options for the file at path. A URI parameter wins over the query given to
// walrust_register, which wins over the environment variable WALRUST_<NAME>. getenv looks up
// the environment.
func Parse(path, registered string, params []Param, getenv func(string) string) (Options, error) {
	v, err := mergeSources(registered, params, getenv)
	if err != nil {
		return Options{}, err
	}
	o := Options{
		Node: Node{
			ID:       v.text("node", ""),
			Address:  v.text("address", ""),
			Role:     choice(v, "role", RoleAuto, RoleFollower, RoleSolo),
			LeaseTTL: v.duration("lease_ttl", 5*time.Second),
			Link:     readLink(v),
			Admin:    readAdmin(v),
		},
		Database: Database{
			Name:         v.text("name", filepath.Base(path)),
			SyncInterval: v.duration("sync_interval", time.Second),
			PollInterval: v.duration("poll_interval", time.Second),
			MaxUnshipped: v.size("max_unshipped", 1<<30),

			AdoptReplacement: choice(v, "on_replace", "rescue", "adopt") == "adopt",

			SnapshotInterval: v.duration("snapshot_interval", 24*time.Hour),
			Retention:        v.duration("retention", 7*24*time.Hour),
			BatchRetention:   v.duration("batch_retention", DefaultBatchRetention),
		},
		Connection: Connection{
			Durability:    choice(v, "durability", Async, Fsync, Bucket, Quorum, All),
			Acks:          v.count("acks", quorum.MaxFollowers),
			DurableReads:  choice(v, "reads", "local", "durable") == "durable",
			CommitTimeout: v.duration("commit_timeout", 10*time.Second),
			FlushOnClose:  v.flag("flush_on_close", true),
		},
	}
	o.RenewInterval = v.duration("renew_interval", min(2*time.Second, o.LeaseTTL*2/5))
	if v.err != nil {
		return Options{}, v.err
	}
	replica := v.text("replica", "")
	if replica == "" {
		return Options{}, errors.New("the replica option is missing: add replica=s3://bucket/prefix " +
			"or replica=/some/dir to the URI, or set WALRUST_REPLICA")
	}
	if o.Replica, err = Locate(replica, v.text("endpoint", ""), v.text("region", ""), getenv); err != nil {
		return Options{}, err
	}
	return o, o.validate()
}

// Locate reads a replica URL. An endpoint or region that is not given comes from
// the environment, where it applies only to a bucket.
func Locate(replica, endpoint, region string, getenv func(string) string) (location.Location, error) {
	where, err := location.Parse(replica, endpoint, region)
	if err != nil || !strings.HasPrefix(where.String(), "s3:") {
		return where, err
	}
	if endpoint == "" && !strings.Contains(replica, "endpoint=") {
		endpoint = tidy(getenv("WALRUST_ENDPOINT"))
	}
	if region == "" && !strings.Contains(replica, "region=") {
		region = tidy(getenv("WALRUST_REGION"))
	}
	return location.Parse(replica, endpoint, region)
}

const (
	maxNameBytes    = 200
	maxAddressBytes = 1000
)

// Reserved reports whether walrust keeps its own records under name.
func Reserved(name string) bool {
	return slices.Contains([]string{"leader.json", "nodes", "epochs", "probe"}, name)
}

func (o Options) validate() error {
	switch {
	case o.RenewInterval > o.LeaseTTL*3/4:
		return fmt.Errorf("renew_interval=%s leaves no time to renew lease_ttl=%s: keep it under three quarters of the TTL",
			o.RenewInterval, o.LeaseTTL)
	case len(o.Address) > maxAddressBytes:
		return fmt.Errorf("address is longer than %d bytes", maxAddressBytes)
	case Reserved(o.Name):
		return fmt.Errorf("walrust keeps its own records under the name %q: pick another with the name option", o.Name)
	}
	if err := o.validateLink(); err != nil {
		return err
	}
	if o.ID != "" {
		if err := CheckKeyPart("node", o.ID); err != nil {
			return err
		}
	}
	return CheckKeyPart("name", o.Name)
}

// CheckKeyPart checks a name that becomes part of a key or a path.
func CheckKeyPart(option, value string) error {
	bad := func(r rune) bool { return r == '/' || r < ' ' }
	if value == "" || value == "." || value == ".." || len(value) > maxNameBytes || strings.ContainsFunc(value, bad) {
		return fmt.Errorf("%s=%q cannot be part of a key: use at most %d bytes, with no slash or control character",
			option, value, maxNameBytes)
	}
	return nil
}
