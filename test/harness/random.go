package harness

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
)

// Seed draws a seed, or takes it from WALRUST_SEED, and prints it.
func Seed(t T) uint64 {
	t.Helper()
	seed := rand.Uint64()
	if text := os.Getenv("WALRUST_SEED"); text != "" {
		var err error
		seed, err = strconv.ParseUint(text, 10, 64)
		check(t, err, "read WALRUST_SEED")
	}
	t.Logf("WALRUST_SEED=%d", seed)
	return seed
}

// Series is a subquery whose column n counts from 1 to last.
func Series(last int) string {
	return fmt.Sprintf("(WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n+1 FROM s WHERE n < %d) SELECT n FROM s)", last)
}

// RandomTables is how many tables a SQLSource uses, named from t0.
const RandomTables = 4

// SQLSource makes statements from a seed. It tracks no state, so some of them
// fail, and that is part of the workload.
type SQLSource struct{ *rand.Rand }

func (s SQLSource) pick(choices ...string) string { return choices[s.IntN(len(choices))] }

// body is an expression for a text that stays in its page or overflows it.
func (s SQLSource) body() string {
	return fmt.Sprintf("printf('%%.*c', %d + id %% 50, char(97 + (id + %d) %% 26))", 1<<s.IntN(14), s.IntN(26))
}

// CreateTable returns the statement that makes one of those tables.
func (s SQLSource) CreateTable(table string) string {
	return fmt.Sprintf("CREATE TABLE IF NOT EXISTS %s(id INTEGER PRIMARY KEY, k INTEGER, body TEXT) %s", table, s.pick("", "WITHOUT ROWID"))
}

// Next returns one statement.
func (s SQLSource) Next() string {
	table := fmt.Sprint("t", s.IntN(RandomTables))
	some := fmt.Sprintf("id %% %d = %d", 2+s.IntN(8), s.IntN(2))
	switch roll := s.IntN(100); {
	case roll < 28:
		return fmt.Sprintf("INSERT OR %s INTO %s(id, k, body) SELECT id, id %% 7, %s FROM (SELECT n * %d AS id FROM %s)",
			s.pick("REPLACE", "IGNORE", "ABORT", "FAIL", "ROLLBACK"), table, s.body(), 1+s.IntN(20), Series(1+s.IntN(60)))
	case roll < 42:
		return fmt.Sprintf("UPDATE %s SET k = k + 1, body = %s WHERE %s", table, s.body(), some)
	case roll < 52:
		return fmt.Sprintf("DELETE FROM %s WHERE %s", table, some)
	case roll < 60:
		return s.CreateTable(table)
	case roll < 68:
		return s.pick("DROP TABLE "+table, "DELETE FROM "+table, "DROP INDEX "+table+"_k", "ANALYZE",
			fmt.Sprintf("CREATE INDEX %s_k ON %[1]s(k, body)", table),
			fmt.Sprintf("ALTER TABLE %s ADD COLUMN extra%d DEFAULT 5", table, s.IntN(3)))
	case roll < 86:
		return s.pick("BEGIN", "BEGIN IMMEDIATE", "COMMIT", "COMMIT", "COMMIT", "ROLLBACK", "SAVEPOINT s", "ROLLBACK TO s", "RELEASE s")
	case roll < 91:
		return s.pick("VACUUM", "PRAGMA incremental_vacuum", fmt.Sprint("PRAGMA user_version = ", s.IntN(1000)))
	case roll < 96:
		return "PRAGMA wal_checkpoint(" + s.pick("PASSIVE", "FULL", "RESTART", "TRUNCATE") + ")"
	default:
		return s.pick("PRAGMA cache_size = 5", "PRAGMA cache_size = 2000", "PRAGMA wal_autocheckpoint = 20", "PRAGMA wal_autocheckpoint = 1000")
	}
}
