package remote_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/mattn/go-sqlite3"

	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
	"github.com/walrust-go/walrust/vfs/remote"
)

func TestQueriesFetchLittleAndSpillToTemporaryFiles(t *testing.T) {
	f := onFake(t, 3000)
	db := f.open(remote.Options{CacheBytes: 1, PollInterval: time.Hour})
	const point = "SELECT hex(body) FROM t WHERE id = 2222"
	f.require(db, point, f.text(f.leader, point))
	if s := f.status(db); s.FetchedBytes == 0 || s.FetchedBytes > s.SizeBytes/20 {
		t.Errorf("after a point query the status is %+v", s)
	}

	// The sort and the temporary table outgrow SQLite's cache, and so need files.
	const sorted = "SELECT group_concat(id) FROM (SELECT id, body FROM t ORDER BY body LIMIT -1)"
	f.exec(db, "PRAGMA temp_store=FILE; PRAGMA cache_size=10; PRAGMA temp.cache_size=10; CREATE TEMP TABLE copy AS SELECT * FROM t")
	f.require(db, sorted, f.text(f.leader, sorted))
	f.exec(db, "BEGIN; UPDATE copy SET version = 7; ROLLBACK")
	f.require(db, strings.Replace(digest, "FROM t", "FROM copy", 1), f.text(f.leader, digest))
	f.require(db, "PRAGMA integrity_check", "ok")
	f.require(db, "SELECT abs(unixepoch() - "+fmt.Sprint(time.Now().Unix())+") < 600", "1")
	if s := f.status(db); s.CachedBytes > 1<<20 || s.CachedBytes < 1<<19 {
		t.Errorf("after a scan the status is %+v", s)
	}
}

func TestWritesAreRefusedAndLocalFilesLeftAlone(t *testing.T) {
	f := onFake(t, 5)
	t.Chdir(t.TempDir())
	files, content := []string{"app.db", "app.db-wal", "app.db-journal"}, strings.Repeat("local", 300)
	for _, name := range files {
		require.OK(t, os.WriteFile(name, []byte(content), 0o644))
	}
	name := f.register(remote.Options{})
	for _, params := range []string{"", "&mode=ro", "&mode=rw&_journal_mode=TRUNCATE", "&_journal_mode=WAL", "&_locking_mode=EXCLUSIVE", "&cache=shared"} {
		db := f.openURI("file:app.db?vfs=" + name + params)
		for _, write := range []string{"DELETE FROM t", "CREATE TABLE u(x)", "PRAGMA user_version=1", "VACUUM"} {
			f.requireCode(db, write, sqlite3.ErrReadonly)
		}
		f.exec(db, "PRAGMA journal_mode=DELETE")
		f.require(db, digest, f.text(f.leader, digest))
	}
	// Without "file:", go-sqlite3 gives SQLite no URI.
	f.require(f.openURI("app.db?vfs="+name), digest, f.text(f.leader, digest))

	for _, name := range files {
		if got, err := os.ReadFile(name); string(got) != content {
			t.Errorf("%s has changed: %v", name, err)
		}
	}
	if writes := f.proxy.Count("", "") - f.proxy.Count("GET", "") - f.proxy.Count("LIST", ""); writes > 0 {
		t.Errorf("the readers made %d writes", writes)
	}
}

func TestATransactionKeepsItsStateAndTheNextSeesTheLatest(t *testing.T) {
	f := onFake(t, 200)
	name := f.register(remote.Options{})
	db, other := f.openURI("file:app.db?vfs="+name), f.openURI("file:app.db?vfs="+name)
	before := f.text(f.leader, digest)
	f.exec(db, "BEGIN; SELECT version FROM t WHERE id = 1")

	f.commit("UPDATE t SET version = 2")
	f.require(other, digest, f.text(f.leader, digest))
	f.status(db)
	f.requireCode(db, "PRAGMA walrust_sync", sqlite3.ErrError)
	_ = f.requireCause("inside a transaction")
	f.require(db, digest, before)
	f.exec(db, "COMMIT")
	f.require(db, digest, f.text(f.leader, digest))

	txid := f.commit("ALTER TABLE t ADD COLUMN added DEFAULT 7; DELETE FROM t WHERE id > 20; VACUUM")
	f.require(db, "PRAGMA walrust_sync", fmt.Sprint(txid))
	f.require(db, "SELECT sum(added) FROM t", "140")
}

func TestAPoolSeesWholeTransactionsWhileTheLeaderWritesAndVFSesAreAdded(t *testing.T) {
	f := onFake(t, 100)
	db := f.open(remote.Options{})
	db.SetMaxOpenConns(3)
	const lastVersion = 20
	var readers sync.WaitGroup
	defer readers.Wait()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	for range 3 {
		readers.Go(func() {
			for seen := 0; seen < lastVersion; {
				var low, high int
				err := db.QueryRowContext(ctx, "SELECT min(version), max(version) FROM t").Scan(&low, &high)
				if err != nil || low != high || low < seen {
					t.Errorf("after version %d, a query saw %d to %d: %v", seen, low, high, err)
					return
				}
				seen = low
			}
		})
	}
	for range lastVersion - 1 {
		f.commit("UPDATE t SET version = version + 1")
		f.register(remote.Options{})
	}
	readers.Wait()
}

func TestPastPointsAndOtherVFSesInOneConnection(t *testing.T) {
	f := onFake(t, 50)
	before, txid := f.text(f.leader, digest), f.commit("")
	then := f.status(f.open(remote.Options{})).Timestamp
	for time.Since(then) < 2*time.Millisecond { // a batch's time is in milliseconds
		runtime.Gosched()
	}
	f.commit("DELETE FROM t WHERE id > 10")

	f.require(f.open(remote.Options{Timestamp: then.In(time.FixedZone("east", 7200))}), digest, before)
	f.requireCode(f.open(remote.Options{Timestamp: then.Add(-time.Hour)}), digest, sqlite3.ErrCantOpen)
	_ = f.requireCause("does not go back that far")

	name := f.register(remote.Options{TXID: txid})
	past := f.openURI("file:app.db?vfs=" + name)
	f.exec(past, "ATTACH 'file:app.db?vfs=walrust-remote&replica="+f.replica+"' AS latest")
	f.require(past, "SELECT count(*) FROM (SELECT * FROM main.t EXCEPT SELECT * FROM latest.t)", "40")

	copyPath := filepath.Join(t.TempDir(), "copy.db")
	f.requireCode(past, "VACUUM INTO '"+copyPath+"'", sqlite3.ErrCantOpen)
	_ = f.requireCause("file:" + copyPath + "?vfs=unix")
	f.exec(past, "VACUUM INTO 'file:"+copyPath+"?vfs=unix'")
	f.require(f.openURI(copyPath), digest, before)

	f.exec(f.leader, "ATTACH 'file:app.db?vfs="+name+"' AS past; INSERT INTO t SELECT * FROM past.t WHERE id > 10; DETACH past")
	f.require(f.leader, digest, before)
}

type countingClient struct{ requests atomic.Int64 }

func (c *countingClient) Do(r *http.Request) (*http.Response, error) {
	c.requests.Add(1)
	return http.DefaultClient.Do(r)
}

// versitygw checks signatures, and the environment holds the right keys throughout.
func TestTheProgramsAWSConfigIsUsedAndNotTheEnvironment(t *testing.T) {
	server, err := s3test.StartVersity("", t.TempDir())
	require.OK(t, err)
	f := newFixture(t, server, 50)
	want := f.text(f.leader, digest)

	cfg, client := f.awsConfig(), &countingClient{}
	cfg.HTTPClient = client
	db := f.open(remote.Options{AWS: cfg})
	cfg.Credentials = nil // Register has taken a copy
	f.require(db, digest, want)
	if n := client.requests.Load(); n == 0 || n != int64(f.proxy.Count("", "")) {
		t.Errorf("the program's client sent %d of %d requests", n, f.proxy.Count("", ""))
	}

	// Each of these would succeed if it shared the cache of the connection that is open.
	errVault := errors.New("the vault is sealed")
	for mention, provider := range map[string]aws.CredentialsProvider{
		"credentials were refused": credentials.NewStaticCredentialsProvider(s3test.AccessKey, "wrong", ""),
		"access was denied":        nil,
		errVault.Error():           aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return aws.Credentials{}, errVault }),
	} {
		cfg := f.awsConfig()
		cfg.Credentials = provider
		f.requireCode(f.open(remote.Options{AWS: cfg}), digest, sqlite3.ErrCantOpen)
		if cause := f.requireCause(mention); mention == errVault.Error() && !errors.Is(cause, errVault) {
			t.Errorf("%q does not wrap the provider's error", cause)
		}
	}

	name := rand.Text()
	require.OK(t, remote.Register(name, f.replica, remote.Options{}))
	f.proxy.Partition()
	f.require(f.openURI("file:app.db?vfs="+name), digest, want)
}

func TestAPublicBucketNeedsNoCredentials(t *testing.T) {
	f := onFake(t, 5)
	for _, provider := range []aws.CredentialsProvider{nil, aws.NewCredentialsCache(aws.AnonymousCredentials{})} {
		f.require(f.open(remote.Options{AWS: &aws.Config{BaseEndpoint: &f.proxy.URL, Credentials: provider}}), digest, f.text(f.leader, digest))
	}
}

func TestBucketFailuresNameTheirCauseAndPass(t *testing.T) {
	f := onFake(t, 300)
	db := f.open(remote.Options{})
	require.OK(t, db.Ping())
	for mention, match := range map[string]s3test.Match{"list s3://": {Method: "LIST"}, "page ": {Method: "GET"}} {
		rule := f.proxy.Add(match, s3test.Status(http.StatusForbidden))
		f.requireCode(db, digest, sqlite3.ErrIoErr)
		if cause := f.requireCause(mention).Error(); !strings.Contains(cause, "access was denied") || !strings.Contains(cause, f.replica+"/app.db") {
			t.Errorf("the cause is %q", cause)
		}
		rule.Remove()
		if s := f.status(db); !strings.Contains(s.LastError, mention) {
			t.Errorf("the status is %+v", s)
		}
	}
	f.require(db, digest, f.text(f.leader, digest))

	f.proxy.Add(s3test.Match{}, s3test.Hang())
	f.requireCode(f.open(remote.Options{ReadTimeout: 20 * time.Millisecond}), digest, sqlite3.ErrCantOpen)
	_ = f.requireCause("gave up after read_timeout=20ms")
}

// sqlite3vfs by itself would close the first file of the process, so this needs a process
// in which the connection below is the first.
func TestAFailedOpenLeavesOtherConnectionsOpen(t *testing.T) {
	const inChild = "WALRUST_TEST_FIRST_CONNECTION"
	if os.Getenv(inChild) == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), inChild+"=1")
		if output, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		return
	}
	f := onFake(t, 5)
	name := f.register(remote.Options{})
	first := f.openURI("file:app.db?vfs=" + name)
	require.OK(t, first.Ping())
	for uri, mention := range map[string]string{
		"file:missing.db?":         "has no database missing.db",
		"file:app.db?txid=1&":      "txid in the URI has no effect",
		"file:app.db?immutable=1&": "immutable would hide",
		"file:app.db?nolock=1&":    "nolock would hide",
	} {
		f.requireCode(f.openURI(uri+"vfs="+name), digest, sqlite3.ErrCantOpen)
		if cause := f.requireCause(mention); errors.Is(cause, restore.ErrNoDatabase) != strings.Contains(uri, "missing") {
			t.Errorf("%s: ErrNoDatabase is wrong about %q", uri, cause)
		}
	}
	f.require(first, digest, f.text(f.leader, digest))
}

type panickingClient struct{}

func (panickingClient) Do(*http.Request) (*http.Response, error) { panic("a bug in the client") }

func TestPanicsInTheProgramsCodeStayOutOfSQLite(t *testing.T) {
	f := onFake(t, 5)
	cfg := f.awsConfig()
	cfg.HTTPClient = panickingClient{}
	f.requireCode(f.open(remote.Options{AWS: cfg, OnError: func(error) { panic("a bug in OnError") }}), digest, sqlite3.ErrCantOpen)
	if log := report.Last(); !strings.Contains(log, "a bug in the client") || !strings.Contains(log, "a bug in OnError") {
		t.Errorf("stderr has %q", log)
	}
}

func TestRegisterRefusesMistakes(t *testing.T) {
	dir, taken := t.TempDir(), rand.Text()
	require.OK(t, remote.Register(taken, dir, remote.Options{}))
	for _, c := range []struct {
		name, replica string
		options       remote.Options
		mention       string
	}{
		{taken, dir, remote.Options{}, "already has a VFS"},
		{"unix", dir, remote.Options{}, "already has a VFS"},
		{"walrust", dir, remote.Options{}, "already has a VFS"},
		{"", dir, remote.Options{}, "must fit in a URI"},
		{"a&b", dir, remote.Options{}, "must fit in a URI"},
		{"free", "", remote.Options{}, "the replica is empty"},
		{"free", dir, remote.Options{TXID: 1, Timestamp: time.Now()}, "set one"},
		{"free", dir, remote.Options{ReadTimeout: -1}, "must not be negative"},
	} {
		if err := remote.Register(c.name, c.replica, c.options); err == nil || !strings.Contains(err.Error(), c.mention) {
			t.Errorf("%+v gave the error %v", c, err)
		}
	}
}
