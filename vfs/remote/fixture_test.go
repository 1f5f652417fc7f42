package remote_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/mattn/go-sqlite3"

	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
	"github.com/walrust-go/walrust/vfs"
	"github.com/walrust-go/walrust/vfs/remote"
)

// digest depends on every row of the fixture's table.
const digest = "SELECT count(*) || ' ' || sum(id * version) || ' ' || sum(id * unicode(hex(body))) FROM t"

// fixture is a leader in this process, and the bucket that it ships to. The leader finds
// the bucket by the environment. Readers go through the proxy, which only awsConfig names.
type fixture struct {
	*testing.T
	replica string
	leader  *sql.DB
	proxy   *s3test.Proxy

	mu     sync.Mutex // guards causes
	causes []error
}

func onFake(t *testing.T, rows int) *fixture {
	server, err := s3test.StartFake()
	require.OK(t, err)
	return newFixture(t, server, rows)
}

func newFixture(t *testing.T, server *s3test.Server, rows int) *fixture {
	t.Cleanup(server.Close)
	server.Setenv(t.Setenv)
	proxy, err := s3test.StartProxy(server.URL)
	require.OK(t, err)
	t.Cleanup(proxy.Close)
	path := filepath.Join(t.TempDir(), "app.db")
	t.Cleanup(func() { require.OK(t, vfs.Shutdown(context.Background())) })

	f := &fixture{T: t, replica: s3test.Replica(rand.Text()), proxy: proxy}
	f.leader = f.openURI("file:" + path + "?vfs=walrust&sync_interval=1h&replica=" + f.replica)
	f.commit(fmt.Sprintf(`CREATE TABLE t(id INTEGER PRIMARY KEY, version, body);
		WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)
		INSERT INTO t SELECT i, 1, randomblob(1000) FROM n`, rows))
	return f
}

// commit runs statements on the leader, ships them, and returns the TXID.
func (f *fixture) commit(statements string) (txid uint64) {
	f.Helper()
	f.exec(f.leader, statements)
	require.OK(f.T, f.leader.QueryRow("PRAGMA walrust_sync").Scan(&txid))
	return txid
}

func (f *fixture) awsConfig() *aws.Config {
	return &aws.Config{
		BaseEndpoint: &f.proxy.URL,
		Credentials:  credentials.NewStaticCredentialsProvider(s3test.AccessKey, s3test.SecretKey, ""),
	}
}

// register returns the name of a new VFS, which by default sees each commit at once.
func (f *fixture) register(options remote.Options) string {
	f.Helper()
	if options.AWS == nil {
		options.AWS = f.awsConfig()
	}
	if options.PollInterval == 0 {
		options.PollInterval = time.Nanosecond
	}
	if options.OnError == nil {
		options.OnError = func(cause error) {
			f.mu.Lock()
			defer f.mu.Unlock()
			f.causes = append(f.causes, cause)
		}
	}
	name := rand.Text()
	require.OK(f.T, remote.Register(name, f.replica, options))
	return name
}

func (f *fixture) open(options remote.Options) *sql.DB {
	return f.openURI("file:app.db?vfs=" + f.register(options))
}

// openURI returns a pool of one connection, so that pragmas and BEGIN last.
func (f *fixture) openURI(uri string) *sql.DB {
	db, err := sql.Open("sqlite3", uri)
	require.OK(f.T, err)
	db.SetMaxOpenConns(1)
	f.Cleanup(func() { require.OK(f.T, db.Close()) })
	return db
}

func (f *fixture) exec(db *sql.DB, statements string) {
	f.Helper()
	_, err := db.Exec(statements)
	require.OK(f.T, err)
}

func (f *fixture) text(db *sql.DB, query string) (result string) {
	f.Helper()
	require.OK(f.T, db.QueryRow(query).Scan(&result))
	return result
}

func (f *fixture) require(db *sql.DB, query, want string) {
	f.Helper()
	if got := f.text(db, query); got != want {
		f.Fatalf("%s gave %.100q, want %.100q", query, got, want)
	}
}

func (f *fixture) requireCode(db *sql.DB, statement string, want sqlite3.ErrNo) {
	f.Helper()
	_, err := db.Exec(statement)
	if failure, ok := errors.AsType[sqlite3.Error](err); !ok || failure.Code != want {
		f.Fatalf("%s gave the error %v, want %q", statement, err, want)
	}
}

// requireCause returns the last cause that OnError received, and forgets them all.
func (f *fixture) requireCause(mention string) error {
	f.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	causes := f.causes
	f.causes = nil
	if len(causes) == 0 || !strings.Contains(causes[len(causes)-1].Error(), mention) {
		f.Fatalf("the causes are %q, want one with %q", causes, mention)
	}
	return causes[len(causes)-1]
}

type status struct {
	Timestamp    time.Time `json:"timestamp"`
	SizeBytes    int64     `json:"size_bytes"`
	FetchedBytes int64     `json:"fetched_bytes"`
	CachedBytes  int64     `json:"cached_bytes"`
	LastError    string    `json:"last_error"`
}

func (f *fixture) status(db *sql.DB) (s status) {
	f.Helper()
	require.OK(f.T, json.Unmarshal([]byte(f.text(db, "PRAGMA walrust_status")), &s))
	return s
}
