package embedding

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
)

// statementForms are picked by weight. Names come from small sets, so many
// statements fail, and each {word} is filled in by generator.word.
var statementForms = []struct {
	weight int
	forms  []string
}{
	{3, []string{
		"CREATE TABLE {table}(id INTEGER PRIMARY KEY, a {constraint}, b {constraint})",
		"CREATE TABLE {table}(id INTEGER PRIMARY KEY AUTOINCREMENT, a, b {constraint})",
		"CREATE TABLE {table}(id PRIMARY KEY, a {constraint}, b) WITHOUT ROWID",
		"CREATE TABLE {table}(id INTEGER PRIMARY KEY, a REFERENCES t0(id) DEFERRABLE INITIALLY DEFERRED, b)",
	}},
	{3, []string{
		"CREATE INDEX i{few} ON {table}({column})",
		"CREATE UNIQUE INDEX i{few} ON {table}({column}) WHERE id > {key}",
		"CREATE VIEW v{few} AS SELECT id, a FROM {table}",
		"CREATE TRIGGER g{few} AFTER {event} ON {table} BEGIN UPDATE {table} SET b = {value} WHERE id = {key}; END",
		"CREATE TRIGGER g{few} BEFORE INSERT ON {table} WHEN new.id % 7 = 0 BEGIN SELECT RAISE({raise}, 'refused'); END",
		"CREATE TEMP TABLE scratch{few} AS SELECT * FROM {table}",
		"ALTER TABLE {table} ADD COLUMN c{few} DEFAULT {key}",
		"ALTER TABLE {table} DROP COLUMN c{few}",
		"ALTER TABLE {table} RENAME TO {table}",
		"DROP TABLE {table}", "DROP INDEX i{few}", "DROP TRIGGER g{few}", "DROP VIEW v{few}", "REINDEX", "ANALYZE",
	}},
	{10, []string{
		"INSERT {conflict} INTO {table}(id, a, b) VALUES({key}, {value}, {value}), ({key}, {value}, {value})",
		"INSERT INTO {table}(id, a, b) VALUES({key}, {value}, {value}) ON CONFLICT(id) DO UPDATE SET b = excluded.a",
		"INSERT {conflict} INTO {table}(id, a, b) SELECT id + {key}, a, {value} FROM {table} ORDER BY id LIMIT 20",
		"UPDATE {conflict} {table} SET {column} = {value} WHERE id % 5 = {few}",
		"UPDATE {table} SET {column} = {value} WHERE id = {key} RETURNING id, length(a)",
		"DELETE FROM {table} WHERE id % 7 = {few}",
	}},
	{4, []string{
		"BEGIN", "BEGIN IMMEDIATE", "BEGIN EXCLUSIVE", "COMMIT", "COMMIT", "COMMIT", "COMMIT", "ROLLBACK", "ROLLBACK",
		"SAVEPOINT s{few}", "SAVEPOINT s{few}", "RELEASE s{few}", "ROLLBACK TO s{few}", "ROLLBACK TO s{few}",
	}},
	{3, []string{
		"SELECT id, typeof(a), length(a), hex(substr(b, -20)) FROM {table} ORDER BY id",
		"SELECT count(*), total(length(a)) FROM v{few}",
		"SELECT changes(), total_changes(), last_insert_rowid()",
		"PRAGMA page_count", "PRAGMA freelist_count", "PRAGMA schema_version", "PRAGMA user_version", "PRAGMA quick_check",
	}},
	{3, []string{
		"VACUUM", "VACUUM", "PRAGMA incremental_vacuum({key})", "PRAGMA auto_vacuum={few}", "PRAGMA user_version={key}",
		"PRAGMA cache_size={key}", "PRAGMA foreign_keys={switch}", "PRAGMA recursive_triggers={switch}",
		"PRAGMA secure_delete={switch}", "PRAGMA synchronous={switch}", "PRAGMA mmap_size={few}000000",
		"PRAGMA wal_autocheckpoint={key}", "PRAGMA journal_size_limit={key}000", "PRAGMA max_page_count={key}00",
		"PRAGMA page_size={page}", "PRAGMA journal_mode=WAL", "PRAGMA wal_checkpoint({checkpoint})",
	}},
}

var wordChoices = map[string][]string{
	"{table}":      {"t0", "t1", "t2"},
	"{column}":     {"a", "b"},
	"{few}":        {"0", "1", "2"},
	"{switch}":     {"0", "1"},
	"{page}":       {"512", "1024", "4096", "32768"},
	"{constraint}": {"", "", "UNIQUE", "NOT NULL", "CHECK(length(a) < 9000)", "TEXT COLLATE NOCASE"},
	"{conflict}":   {"", "", "OR REPLACE", "OR REPLACE", "OR IGNORE", "OR FAIL", "OR ROLLBACK"},
	"{event}":      {"INSERT", "DELETE", "UPDATE OF a"},
	"{raise}":      {"ABORT", "FAIL", "ROLLBACK"},
	"{checkpoint}": {"PASSIVE", "FULL", "RESTART", "TRUNCATE"},
}

var blank = regexp.MustCompile(`\{\w+\}`)

// generator makes SQL that depends on nothing but its seed.
type generator struct{ random *rand.Rand }

func newGenerator(seed uint64) generator { return generator{rand.New(rand.NewPCG(seed, 0))} }

func (g generator) statement() string {
	var groups [][]string
	for _, group := range statementForms {
		for range group.weight {
			groups = append(groups, group.forms)
		}
	}
	forms := groups[g.random.IntN(len(groups))]
	return g.fill(forms[g.random.IntN(len(forms))])
}

func (g generator) fill(form string) string { return blank.ReplaceAllStringFunc(form, g.word) }

func (g generator) word(blank string) string {
	switch blank {
	case "{key}":
		return fmt.Sprint(1 + g.random.IntN(60))
	case "{value}":
		return g.value()
	}
	choices := wordChoices[blank]
	return choices[g.random.IntN(len(choices))]
}

func (g generator) value() string {
	switch size := g.random.IntN(20000); g.random.IntN(8) {
	case 0:
		return "NULL"
	case 1:
		return fmt.Sprintf("zeroblob(%d)", size)
	case 2:
		return fmt.Sprintf("CAST(printf('%%.*c%x', %d, 'w') AS BLOB)", g.random.Uint32(), size)
	case 3:
		return "'" + strings.Repeat("é", size%40) + "'"
	case 4:
		return fmt.Sprintf("%d.5", size)
	}
	return g.word("{key}")
}
