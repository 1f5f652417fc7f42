package tables

import (
	"bytes"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	_ "github.com/mattn/go-sqlite3"
)

// database is plain SQLite, whose file the tests compare page by page.
type database struct {
	testing.TB
	db       *sql.DB
	path     string
	pageSize int
	file     []byte
	reads    int
}

func newDatabase(t testing.TB, pageSize int, setup string) *database {
	d := &database{TB: t, path: filepath.Join(t.TempDir(), "db"), pageSize: pageSize}
	var err error
	d.db, err = sql.Open("sqlite3", d.path+"?_sync=0&_journal=memory")
	d.must(err)
	t.Cleanup(func() { d.db.Close() })
	d.db.SetMaxOpenConns(1)
	d.exec(fmt.Sprintf("PRAGMA page_size=%d; %s", pageSize, setup))
	return d
}

func (d *database) must(err error) {
	d.Helper()
	if err != nil {
		d.Fatal(err)
	}
}

func (d *database) exec(script string) {
	d.Helper()
	if _, err := d.db.Exec(script); err != nil {
		d.Fatalf("%.200s: %v", script, err)
	}
}

func imageOf(file []byte, pageSize int, reads *int) Image {
	return Image{PageSize: uint32(pageSize), PageCount: uint32(len(file) / pageSize), Read: func(pgno uint32, page []byte) error {
		*reads++
		copy(page, file[int(pgno-1)*pageSize:])
		return nil
	}}
}

// scan adds to written the pages that differ from the last scan.
func (d *database) scan(written *Set) Image {
	file, err := os.ReadFile(d.path)
	d.must(err)
	for at := 0; at < len(file); at += d.pageSize {
		if at >= len(d.file) || !bytes.Equal(file[at:][:d.pageSize], d.file[at:][:d.pageSize]) {
			written.Add(uint32(at/d.pageSize + 1))
		}
	}
	d.file, d.reads = file, 0
	return imageOf(file, d.pageSize, &d.reads)
}

func (d *database) advance(tracker *Tracker) []string {
	var written Set
	names, err := tracker.Advance(d.scan(&written), &written, false)
	d.must(err)
	return names
}

func (d *database) column(query string, args ...any) (values []string) {
	rows, err := d.db.Query(query, args...)
	d.must(err)
	for rows.Next() {
		var value string
		d.must(rows.Scan(&value))
		values = append(values, value)
	}
	d.must(rows.Err())
	return values
}

// contents is the oracle: each table's definitions and rows, as SQL shows them.
func (d *database) contents() map[string][sha256.Size]byte {
	all := map[string][sha256.Size]byte{}
	for _, name := range d.column("SELECT name FROM sqlite_schema WHERE type = 'table'") {
		all[name] = sha256.Sum256([]byte(d.column(`SELECT
			(SELECT group_concat(sql ORDER BY name) FROM sqlite_schema WHERE tbl_name = ?) ||
			(SELECT ifnull(group_concat(k || v ORDER BY k), '') FROM "`+name+`")`, name)[0]))
	}
	return all
}

func differing(a, b map[string][sha256.Size]byte) (names []string) {
	for _, name := range slices.Concat(slices.Collect(maps.Keys(a)), slices.Collect(maps.Keys(b))) {
		if a[name] != b[name] {
			names = append(names, name)
		}
	}
	return sorted(names)
}

// workload makes random changes, and records the tables that its statements name.
type workload struct {
	*database
	*rand.Rand
	names   []string
	serial  int
	touched map[string]bool
	moved   bool // pages of untouched tables may have moved
}

func (w *workload) fresh() string {
	w.serial++
	name := fmt.Sprintf("t%dé", w.serial)
	w.touched[name] = true
	return name
}

func (w *workload) step() {
	if len(w.names) < 3 || (len(w.names) < 7 && w.IntN(12) == 0) {
		name := w.fresh()
		w.names = append(w.names, name)
		w.exec(fmt.Sprintf("CREATE TABLE %s(k PRIMARY KEY, v /* %s */) %s", name, strings.Repeat("-", w.IntN(900)), []string{"", "WITHOUT ROWID"}[w.IntN(2)]))
		return
	}
	i := w.IntN(len(w.names))
	name, some := w.names[i], fmt.Sprintf("unicode(k) %% 7 = %d", w.IntN(7))
	w.touched[name] = true
	switch n := w.IntN(40); {
	case n < 14:
		w.exec(fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT %d UNION ALL SELECT i + 1 FROM n LIMIT %d)
			INSERT OR REPLACE INTO %s SELECT char(i) || printf('%%.*c', %d, 'k'), printf('%%.*c', %d, 'v') FROM n`,
			65+w.IntN(60), 1+w.IntN(25), name, []int{1, 1, 300}[w.IntN(3)], 1+w.IntN([]int{20, 500, 1600}[w.IntN(3)])))
	case n < 26: // SQLite overwrites this in place, and writes only the last overflow page
		w.exec(fmt.Sprintf(`UPDATE %s SET v = substr(v, 1, length(v) - 1) || char(%d) WHERE k = (SELECT k FROM %[1]s WHERE %[3]s ORDER BY length(v) DESC)`,
			name, 65+w.IntN(26), some))
	case n < 32:
		w.exec(fmt.Sprintf("DELETE FROM %s WHERE %s", name, some))
	case n < 33:
		w.exec("DELETE FROM " + name)
	case n < 35:
		w.exec(fmt.Sprintf("CREATE INDEX i%s ON %s(substr(v, 1, 200))", w.fresh(), name))
	case n < 36:
		w.exec("DROP TABLE " + name)
		w.names = slices.Delete(w.names, i, i+1)
	case n < 37:
		w.names[i] = w.fresh()
		w.exec(fmt.Sprintf("ALTER TABLE %s RENAME TO %s", name, w.names[i]))
	case n < 39:
		other := w.names[(i+1)%len(w.names)]
		w.touched[other] = true
		w.exec(fmt.Sprintf("ALTER TABLE %s RENAME TO x; ALTER TABLE %s RENAME TO %[1]s; ALTER TABLE x RENAME TO %[2]s", name, other))
	default:
		w.moved = true
		w.exec("VACUUM")
	}
}

func TestRandomWorkloadAgainstSQL(t *testing.T) {
	seed, rounds := rand.Uint64(), 70
	if given, err := strconv.ParseUint(os.Getenv("WALRUST_SEED"), 10, 64); err == nil {
		seed = given
	}
	if os.Getenv("WALRUST_SOAK") != "" {
		rounds = 3000
	}
	t.Logf("WALRUST_SEED=%d", seed)
	for _, c := range []struct {
		name, setup string
		pageSize    int
		maxReads    int
		exact       bool
	}{
		{"plain", "", 512, 0, true},
		{"utf16 and secure_delete", "PRAGMA encoding='UTF-16be'; PRAGMA secure_delete=ON", 1024, 0, true},
		{"auto_vacuum", "PRAGMA auto_vacuum=FULL", 512, 0, false},
		{"few reads", "", 512, 3, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := &workload{database: newDatabase(t, c.pageSize, c.setup), Rand: rand.New(rand.NewPCG(seed, uint64(len(c.name))))}
			tracker := &Tracker{maxReads: c.maxReads}
			var before map[string][sha256.Size]byte
			changed, extra := 0, 0
			for round := range rounds {
				w.touched, w.moved = map[string]bool{Schema: true}, false
				var written Set
				// The consumer has seen the first half of a merged range.
				midway := round%10 == 9
				if midway {
					w.step()
					w.scan(&written)
					before = w.contents()
				}
				for range 1 + w.IntN(2) {
					w.step()
				}
				image, after := w.scan(&written), w.contents()
				got, err := tracker.Advance(image, &written, midway)
				w.must(err)
				want := differing(before, after)
				for _, name := range want {
					// Neither end of a range knows a name that lived only inside it.
					_, lives := after[name]
					if !slices.Contains(got, name) && (lives || !midway || !slices.Contains(got, Schema)) {
						t.Fatalf("round %d: %s has changed, and is not in %q", round, name, got)
					}
				}
				for _, name := range got {
					if c.exact && !midway && !w.moved && !w.touched[name] {
						t.Fatalf("round %d: no statement named %s, which is in %q", round, name, got)
					}
					if name != Schema && !midway && !slices.Contains(want, name) {
						extra++
					}
				}
				before, changed = after, changed+len(want)
				if round%25 == 24 { // a consumer starts anew
					tracker, err = At(image)
					w.must(err)
					tracker.maxReads = c.maxReads
				}
			}
			t.Logf("%d changes of a table, and %d named without one", changed, extra)
		})
	}
}

const large = `CREATE TABLE small(k, v); CREATE TABLE large(k INTEGER PRIMARY KEY, v); CREATE INDEX by_v ON large(substr(v, 1, 9));
	WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 500) INSERT INTO large SELECT i, printf('%.9000c', 'v') FROM n`

func TestCases(t *testing.T) {
	d, tracker := newDatabase(t, 4096, large), &Tracker{}
	d.advance(tracker)
	for _, c := range []struct {
		script, want string
		maxReads     int // of more than 1,000 pages
	}{
		{"INSERT INTO small VALUES(1, 2)", "small", 10},
		{"INSERT INTO large VALUES(501, zeroblob(9000))", "large", 15},
		{"UPDATE large SET v = substr(v, 2) || 'x' WHERE k = 499", "large", 1000},
		{"UPDATE large SET v = substr(v, 2) || 'x' WHERE k = 498", "large", 10},
		{"PRAGMA user_version=7", "", 10},
		{"REINDEX", "", 20},
		{"CREATE VIEW seen AS SELECT 1", "seen sqlite_schema", 10},
		{"CREATE TRIGGER tr AFTER DELETE ON SMALL BEGIN SELECT 1; END", "small sqlite_schema", 10},
		{"CREATE VIRTUAL TABLE box USING rtree(id, a, b)", "box box_node box_parent box_rowid sqlite_schema", 20},
		{"INSERT INTO box VALUES(1, 2, 3)", "box box_node box_rowid", 10},
		{"DROP TABLE large", "large sqlite_schema", 20},
	} {
		d.exec(c.script)
		if got := strings.Join(d.advance(tracker), " "); got != c.want || d.reads > c.maxReads {
			t.Errorf("%s: got %q in %d reads, want %q in at most %d", c.script, got, d.reads, c.want, c.maxReads)
		}
	}
}

func FuzzAdvance(f *testing.F) {
	d := newDatabase(f, 512, `CREATE TABLE a(k PRIMARY KEY, v) WITHOUT ROWID; CREATE TABLE b(k UNIQUE, v);
		INSERT INTO a VALUES(1, zeroblob(1200)); INSERT INTO b VALUES(1, zeroblob(400)), (2, zeroblob(1400)), (3, zeroblob(900)); DELETE FROM b WHERE k = 3`)
	d.scan(&Set{})
	for pgno := range len(d.file) / 512 {
		f.Add(d.file, uint8(pgno+1))
	}
	f.Fuzz(func(t *testing.T, file []byte, pgno uint8) {
		if len(file) < 512 {
			return
		}
		var written Set
		written.Add(max(uint32(pgno), 1))
		image := imageOf(file, 512, new(int))
		tracker, err := At(image)
		if err == nil {
			_, err = tracker.Advance(image, &written, false)
		}
		if err != nil && !errors.Is(err, ErrMalformed) && !strings.Contains(err.Error(), "limit") {
			t.Fatal(err)
		}
	})
}
