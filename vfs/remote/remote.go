// Package remote runs read-only SQL on databases in a bucket, with no local copy. It
// fetches only the pages that a query needs, from the latest state or a past one.
//
//	err := remote.Register("orders", "s3://bucket/prefix", remote.Options{AWS: &cfg})
//	db, err := sql.Open("sqlite3", "file:app.db?vfs=orders")
//
// It reads as the "walrust-remote" VFS of package vfs does, but is configured in Go, and
// brings no replication into the program. The two packages can be used together.
// docs/remote.md describes both.
//
// The VFS is built on github.com/psanford/sqlite3vfs, and is added to the SQLite of
// github.com/mattn/go-sqlite3, which this package imports.
package remote

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	_ "github.com/mattn/go-sqlite3" // links SQLite

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Options configures a VFS. The zero value follows the latest state, with the
// credentials that the AWS CLI would use.
type Options struct {
	// AWS, if set, is used in place of the environment and the shared AWS files. Its
	// Credentials, Region, BaseEndpoint, HTTPClient and APIOptions apply, and its
	// retry settings do not. With no Credentials, requests are not signed. An endpoint
	// or region in the replica URL wins. A replica that is a directory ignores it.
	AWS *aws.Config

	// TXID, if not 0, picks the last restore point at or before that TXID.
	TXID uint64
	// Timestamp, if not zero, picks the last restore point at or before that time.
	// Set at most one of TXID and Timestamp.
	Timestamp time.Time

	// CacheBytes bounds the pages and page indexes cached for each database, which its
	// connections share. The default is 32 MiB, and the minimum 1 MiB.
	CacheBytes int64
	// PollInterval is how old the latest state may be when a transaction starts.
	// The default is one second.
	PollInterval time.Duration
	// ReadTimeout bounds an open, a check of the log or the read of one page, with all
	// retries. A query's context cannot interrupt these. The default is 30 seconds.
	ReadTimeout time.Duration

	// OnError receives the cause of each failure, because SQLite passes on only a code,
	// such as "disk I/O error". It is called before the statement returns, perhaps from
	// several goroutines at once, and must not use the database. If it is nil, causes
	// go to stderr. The cause matches restore.ErrNoDatabase if the replica lacks the database.
	OnError func(error)
}

const (
	defaultCacheBytes   = 32 << 20
	minCacheBytes       = 1 << 20
	defaultPollInterval = time.Second
	defaultReadTimeout  = 30 * time.Second
)

// Register adds a VFS called name, which reads the databases in replica:
// s3://bucket/prefix, file:///dir or a plain path. The last element of a file name
// picks the database, so "file:app.db?vfs=NAME" opens app.db of the replica.
//
// Register makes no request; opening a connection does. It may be called at any time and
// from any goroutine. It fails if SQLite already has a VFS of that name. A VFS lasts as
// long as the process, but holds a cache only while it has connections.
func Register(name, replica string, options Options) error {
	r, err := newRegistration(replica, options)
	if err == nil {
		err = addVFS(name, r)
	}
	if err != nil {
		return fmt.Errorf("register the VFS %q: %w", name, err)
	}
	return nil
}

// registration is what one call of Register asked for. It never changes.
type registration struct {
	options config.Remote // with no Name
	onError func(error)
}

func newRegistration(replica string, o Options) (*registration, error) {
	switch {
	case o.TXID != 0 && !o.Timestamp.IsZero():
		return nil, errors.New("TXID and Timestamp each pick a state: set one")
	case o.CacheBytes < 0 || o.PollInterval < 0 || o.ReadTimeout < 0:
		return nil, errors.New("CacheBytes, PollInterval and ReadTimeout must not be negative")
	}
	getenv := os.Getenv
	if o.AWS != nil {
		getenv = func(string) string { return "" }
		o.AWS = new(o.AWS.Copy()) // the caller may change its own
	}
	where, err := config.Locate(replica, "", "", getenv)
	if err != nil {
		return nil, err
	}
	r := &registration{onError: o.OnError, options: config.Remote{
		Replica:      where.WithAWS(o.AWS),
		TXID:         o.TXID,
		CacheBytes:   max(cmp.Or(o.CacheBytes, defaultCacheBytes), minCacheBytes),
		PollInterval: cmp.Or(o.PollInterval, defaultPollInterval),
		ReadTimeout:  cmp.Or(o.ReadTimeout, defaultReadTimeout),
	}}
	if !o.Timestamp.IsZero() {
		r.options.Timestamp = o.Timestamp.UTC().Format(time.RFC3339Nano)
	}
	return r, nil
}

// report passes a cause to the program. A panic in OnError must not unwind through SQLite.
func (r *registration) report(cause error) {
	if r.onError == nil {
		report.Errorf("%v", cause)
		return
	}
	defer func() {
		if value := recover(); value != nil {
			report.Errorf("%v; and OnError panicked: %v", cause, value)
		}
	}()
	r.onError(cause)
}

// checkParams refuses the URI parameters that would otherwise mislead in silence.
func checkParams(params map[string]string) error {
	for param := range params {
		switch strings.ReplaceAll(strings.ToLower(param), "-", "_") {
		case "replica", "endpoint", "region", "name", "txid", "timestamp", "cache_size", "poll_interval", "read_timeout":
			return fmt.Errorf("%s in the URI has no effect on this VFS: remove it, and configure the VFS in remote.Register", param)
		case "immutable", "nolock":
			// SQLite would take no locks, which are the only sign of a transaction.
			return fmt.Errorf("%s would hide where transactions start and end: remove it from the URI", param)
		}
	}
	return nil
}
