package session

import (
	"slices"
	"strings"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

// effect is what a pragma does.
type effect int

const (
	reads     effect = iota
	describes        // this node, and not the data
	sets             // the connection
	writes
	forbidden
)

// Pragmas are allowed by name, so one that SQLite or walrust adds starts out forbidden.
var (
	inspections = strings.Fields(`table_info table_xinfo table_list index_info index_xinfo index_list
		foreign_key_list foreign_key_check integrity_check quick_check`)
	readings = strings.Fields(`auto_vacuum busy_timeout cache_size collation_list compile_options data_version
		database_list encoding freelist_count function_list journal_mode locking_mode module_list page_count
		page_size pragma_list query_only read_uncommitted schema_version synchronous`)
	settings    = strings.Fields(`foreign_keys defer_foreign_keys recursive_triggers legacy_alter_table case_sensitive_like`)
	headers     = strings.Fields(`user_version application_id`)
	maintenance = strings.Fields(`optimize incremental_vacuum`)
	ofTheNode   = strings.Fields(`walrust_role walrust_status walrust_bookmark walrust_wait walrust_sync`)
)

func pragmaEffect(name, value string, hasValue bool) effect {
	in := func(names []string) bool { return slices.Contains(names, name) }
	switch {
	case in(ofTheNode):
		return describes
	case in(inspections), !hasValue && (in(readings) || in(settings) || in(headers)):
		return reads
	case in(settings):
		return sets
	case in(headers), in(maintenance), name == "journal_mode" && strings.EqualFold(value, "wal"):
		return writes
	}
	return forbidden
}

// forbiddenFunction names those that reach files, the process or its memory.
func forbiddenFunction(name string) bool {
	name = strings.ToLower(name)
	return strings.HasPrefix(name, "walrust") || name == "load_extension" || name == "fts3_tokenizer"
}

const recordsAreReserved = recordTable + " keeps requests from running twice, and cannot be changed or named in a definition over HTTP"

// definesOnRecords reports whether a statement could tie the caller's schema to the
// records. The authorizer is told neither a table's new name nor a foreign key's parent.
func definesOnRecords(statement string) bool {
	keyword := hrana.Keyword(statement)
	return (keyword == "CREATE" || keyword == "ALTER") && strings.Contains(strings.ToLower(statement), recordTable)
}

// facts is what compiling a statement has shown of it.
type facts struct {
	transaction string // BEGIN, COMMIT or ROLLBACK
	savepoint   bool
	pragma      string
	value       string // of the pragma
	effect      effect
	refusal     string
}

// guard is a connection's authorizer.
type guard struct {
	// trusted is on while the server runs SQL of its own.
	trusted bool
	// dry keeps pragmas from acting when they are compiled.
	dry bool
	// marked says that the connection has state that the next stream must not inherit.
	marked bool
	facts
}

func (g *guard) authorize(a sqlite.Action) sqlite.Verdict {
	if g.trusted {
		return sqlite.Allow
	}
	switch a.Kind {
	case sqlite.Attach, sqlite.Detach:
		return g.deny("ATTACH, DETACH and VACUUM INTO are not allowed over HTTP: for a copy, use `walrust restore`")
	case sqlite.Function:
		if forbiddenFunction(a.Second) {
			return g.deny(a.Second + "() is not allowed over HTTP")
		}
	case sqlite.Pragma:
		g.pragma, g.value = strings.ToLower(a.First), strings.ToLower(a.Second)
		switch g.effect = pragmaEffect(g.pragma, a.Second, a.HasSecond); {
		case g.effect == forbidden:
			return g.deny("this use of PRAGMA " + g.pragma + " is not allowed over HTTP: run it on the node's own machine")
		case g.dry:
			return sqlite.Ignore
		}
		g.marked = g.marked || g.effect == sets
	case sqlite.Transaction:
		g.transaction = a.First
	case sqlite.Savepoint:
		g.savepoint = true
	case sqlite.Analyze, sqlite.Reindex:
	case sqlite.Read:
		// A client's UUID is all that it takes to use up its numbers.
		if strings.EqualFold(a.First, recordTable) && (a.Second == "client" || a.Second == "result") {
			return g.deny("the columns client and result of " + recordTable + " belong to other callers, and cannot be read over HTTP")
		}
	default:
		if strings.EqualFold(a.First, recordTable) || strings.EqualFold(a.Second, recordTable) {
			return g.deny(recordsAreReserved)
		}
		g.marked = g.marked || (!g.dry && a.Kind == sqlite.Insert && a.Schema == "temp")
	}
	return sqlite.Allow
}

func (g *guard) deny(reason string) sqlite.Verdict {
	g.refusal = reason
	return sqlite.Deny
}
