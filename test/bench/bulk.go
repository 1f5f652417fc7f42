package main

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	defaultMegabytes = 1200
	maxPeakBytes     = 150e6
)

// bulk is a large database, and a server to move it to and from. No proxy stands
// between them, since it would take the cores that are being measured.
type bulk struct {
	t       harness.T
	dir     string
	objects string // where the server keeps the bucket
	server  *s3test.Server
	source  string
	rounds  int
	bytes   int64
	content content
}

// content is what a restored file must have for its run to count.
type content struct{ rows, checksum int64 }

// setting reads a positive number from the environment.
func setting(t harness.T, name string, otherwise int) int {
	n, err := strconv.Atoi(cmp.Or(os.Getenv(name), strconv.Itoa(otherwise)))
	if err != nil || n <= 0 {
		t.Fatalf("%s must be a positive whole number", name)
	}
	return n
}

// newBulk makes a database of BENCH_MB megabytes, to be measured BENCH_ROUNDS times.
func newBulk(t harness.T, title string) *bulk {
	b := &bulk{t: t, dir: t.TempDir(), rounds: setting(t, "BENCH_ROUNDS", rounds)}
	b.source, b.objects = filepath.Join(b.dir, "source.db"), filepath.Join(b.dir, "server", s3test.Bucket)
	var err error
	b.server, err = s3test.StartVersity(harness.VersitygwPath, filepath.Dir(b.objects))
	must(t, err)
	t.Cleanup(b.server.Close)

	db, err := sql.Open("sqlite3", b.source+"?_journal_mode=OFF")
	must(t, err)
	db.SetMaxOpenConns(1)
	_, err = db.Exec("CREATE TABLE t(id INTEGER PRIMARY KEY, amount INTEGER, email TEXT, detail TEXT, token BLOB)")
	must(t, err)
	// Rows mix text and noise, so that they compress as an application's might.
	for want := int64(setting(t, "BENCH_MB", defaultMegabytes)) * 1e6; b.bytes < want; {
		_, err = db.Exec(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 20000)
			INSERT INTO t(amount, email, detail, token) SELECT random() % 100000, printf('user%d@example.com', random() & 0xfffff),
				printf('{"status":"%s","sku":"%s","note":"leave it at door %d of the building on the corner","tries":%d}',
					iif(random() & 1, 'shipped', 'pending'), hex(randomblob(8)), random() & 255, i % 7), randomblob(48) FROM n`)
		must(t, err)
		must(t, db.QueryRow("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").Scan(&b.bytes))
	}
	_, err = db.Exec("PRAGMA journal_mode=WAL")
	must(t, errors.Join(err, db.Close()))
	b.content = b.contentOf(b.source)
	fmt.Printf("%s of %.0f MB (%d alternating rounds)\n", title, float64(b.bytes)/1e6, b.rounds)
	return b
}

func (b *bulk) contentOf(path string) (c content) {
	db, err := sql.Open("sqlite3", "file:"+path+"?immutable=1")
	must(b.t, err)
	defer db.Close()
	must(b.t, db.QueryRow("SELECT count(*), sum(amount + length(detail)) FROM t").Scan(&c.rows, &c.checksum))
	return c
}

// inScratch calls use with a path for a database, in a directory that it removes afterwards.
func (b *bulk) inScratch(use func(path string) cost) cost {
	dir, err := os.MkdirTemp(b.dir, "")
	must(b.t, err)
	c := use(filepath.Join(dir, "app.db"))
	must(b.t, os.RemoveAll(dir))
	return c
}

// copyTo reads and writes every byte: cp may share blocks instead, which no restore can.
func (b *bulk) copyTo(path string) cost {
	return measureHere(b.t, func() {
		from, err := os.Open(b.source)
		must(b.t, err)
		defer from.Close()
		to, err := os.Create(path)
		must(b.t, err)
		_, err = io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, 256<<10))
		must(b.t, errors.Join(err, to.Sync(), to.Close()))
	})
}

// replicator gives the commands by which one program moves a database to and from a prefix.
type replicator struct {
	name              string
	snapshot, restore func(path, prefix string) []string
}

func (b *bulk) replicators() (walrust, litestream replicator) {
	walrust = replicator{"walrust",
		func(path, prefix string) []string {
			return []string{"sqlite3", "-batch", "-bail", "-init", os.DevNull, ":memory:", ".load " + harness.Library(b.t),
				fmt.Sprintf(".open 'file:%s?vfs=walrust&replica=%s&commit_timeout=30m'", path, s3test.Replica(prefix)), "PRAGMA walrust_sync"}
		},
		func(path, prefix string) []string {
			return []string{harness.Command(b.t), "restore", "-o", path, s3test.Replica(prefix) + "/app.db"}
		}}
	program := harness.Tool(b.t, "bench/litestream")
	url := func(prefix string) string {
		return fmt.Sprintf("%s?endpoint=%s&region=%s", s3test.Replica(prefix), b.server.URL, s3test.Region)
	}
	litestream = replicator{"Litestream",
		func(path, prefix string) []string { return []string{program, "replicate", "-once", path, url(prefix)} },
		func(path, prefix string) []string { return []string{program, "restore", "-o", path, url(prefix)} }}
	return walrust, litestream
}

// snapshot has r adopt a fresh copy of the database, from its start to its exit.
func (b *bulk) snapshot(r replicator) cost {
	must(b.t, os.RemoveAll(filepath.Join(b.objects, r.name)))
	return b.inScratch(func(path string) cost {
		b.copyTo(path)
		return measure(b.t, b.server.Env(), r.snapshot(path, r.name))
	})
}

func (b *bulk) restore(r replicator) cost {
	return b.inScratch(func(path string) cost {
		c := measure(b.t, b.server.Env(), r.restore(path, r.name))
		if got := b.contentOf(path); got != b.content {
			b.t.Fatalf("%s restored %+v, not %+v", r.name, got, b.content)
		}
		return c
	})
}

// compare alternates walrust, Litestream and a copy. It prints their costs, and returns
// walrust's speed over Litestream's and its time over the copy's, round by round.
func (b *bulk) compare(run func(replicator) cost) (gains, overCopy []float64) {
	walrust, litestream := b.replicators()
	var ours, theirs, copies costs
	for i := range b.rounds {
		ours, theirs, copies = append(ours, run(walrust)), append(theirs, run(litestream)), append(copies, b.inScratch(b.copyTo))
		gains = append(gains, theirs[i].wall.Seconds()/ours[i].wall.Seconds())
		overCopy = append(overCopy, ours[i].wall.Seconds()/copies[i].wall.Seconds())
	}
	fmt.Printf("  walrust         %s\n  Litestream      %s\n  copy with fsync %s\n", ours, theirs, copies)
	reportTarget(fmt.Sprintf("walrust's peak memory is %.0f MB", float64(ours.peakBytes())/1e6),
		fmt.Sprintf("%.0f MB", maxPeakBytes/1e6), ours.peakBytes() <= maxPeakBytes)
	return gains, overCopy
}

func ratio(what string, rounds []float64) string {
	return fmt.Sprintf("%.2fx %s (rounds from %.2fx to %.2fx)", median(rounds), what, slices.Min(rounds), slices.Max(rounds))
}

func benchSnapshot(t harness.T) {
	b := newBulk(t, "First snapshot")
	gains, _ := b.compare(func(r replicator) cost {
		c := b.snapshot(r)
		b.restore(r)
		return c
	})
	reportTarget(ratio("Litestream", gains), "3x", median(gains) >= 3)
	fmt.Printf("  %-58s goal 5x: %s\n", "", reached(median(gains) >= 5))
}

func benchRestore(t harness.T) {
	b := newBulk(t, "Restore")
	walrust, litestream := b.replicators()
	b.snapshot(walrust)
	b.snapshot(litestream)
	gains, overCopy := b.compare(b.restore)
	reportTarget(ratio("Litestream", gains), "4x", median(gains) >= 4)
	fmt.Printf("  %-58s goal 1.5x: %s\n", ratio("a copy's time", overCopy), reached(median(overCopy) <= 1.5))
}

func reached(goal bool) string {
	if goal {
		return "reached"
	}
	return "not reached"
}
