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
	readsData      effect = iota
	describesNode         // so it can run on a follower that is behind
	setsConnection        // changes a setting of the connection
	writesData
	forbidden
)

// Pragmas are allowed by name, so one that SQLite or walrust adds starts out forbidden.
var (
	schemaPragmas = strings.Fields(`table_info table_xinfo table_list index_info index_xinfo index_list
		foreign_key_list foreign_key_check integrity_check quick_check`)
	readOnlyPragmas = strings.Fields(`auto_vacuum busy_timeout cache_size collation_list compile_options data_version
		database_list encoding freelist_count function_list journal_mode locking_mode module_list page_count
		page_size pragma_list query_only read_uncommitted schema_version synchronous`)
	settingPragmas     = strings.Fields(`foreign_keys defer_foreign_keys recursive_triggers legacy_alter_table case_sensitive_like`)
	headerPragmas      = strings.Fields(`user_version application_id`)
	maintenancePragmas = strings.Fields(`optimize incremental_vacuum`)
	nodePragmas        = strings.Fields(`walrust_role walrust_status walrust_bookmark walrust_wait walrust_sync`)
)

func pragmaEffect(name, value string, hasValue bool) effect {
	in := func(names []string) bool { return slices.Contains(names, name) }
	switch {
	case in(nodePragmas):
		return describesNode
	case in(schemaPragmas), !hasValue && (in(readOnlyPragmas) || in(settingPragmas) || in(headerPragmas)):
		return readsData
	case in(settingPragmas):
		return setsConnection
	case in(headerPragmas), in(maintenancePragmas), name == "journal_mode" && strings.EqualFold(value, "wal"):
		return writesData
	}
	return forbidden
}

// forbiddenFunction reports whether a SQL function can reach files, the process or its memory.
func forbiddenFunction(name string) bool {
	name = strings.ToLower(name)
	return strings.HasPrefix(name, "walrust") || name == "load_extension" || name == "fts3_tokenizer"
}

const requestsTableIsReserved = requestsTable + " keeps requests from running twice, and cannot be changed or named in a definition over HTTP"

// definesOnRequestsTable reports whether a statement could tie the caller's schema to
// requestsTable. It reads the text, because the authorizer is given neither a table's new name
// nor a foreign key's parent.
func definesOnRequestsTable(statement string) bool {
	keyword := hrana.Keyword(statement)
	return (keyword == "CREATE" || keyword == "ALTER") && strings.Contains(strings.ToLower(statement), requestsTable)
}

// facts is what the authorizer learned of a statement while SQLite compiled it.
type facts struct {
	transaction string // BEGIN, COMMIT or ROLLBACK
	savepoint   bool
	pragma      string
	value       string // of the pragma
	effect      effect
	refusal     string // why the statement was denied
}

// authorizer keeps a connection's SQL inside its database, and collects the facts of each
// statement.
type authorizer struct {
	// trusted is on while the server runs SQL of its own.
	trusted bool
	// inspectOnly keeps pragmas from acting when they are compiled.
	inspectOnly bool
	// hasState says that the connection has settings or temporary tables, which the next
	// stream must not inherit.
	hasState bool
	facts
}

func (auth *authorizer) authorize(a sqlite.Action) sqlite.Verdict {
	if auth.trusted {
		return sqlite.Allow
	}
	switch a.Kind {
	case sqlite.Attach, sqlite.Detach:
		return auth.deny("ATTACH, DETACH and VACUUM INTO are not allowed over HTTP: for a copy, use `walrust restore`")
	case sqlite.Function:
		if forbiddenFunction(a.Second) {
			return auth.deny(a.Second + "() is not allowed over HTTP")
		}
	case sqlite.Pragma:
		auth.pragma, auth.value = strings.ToLower(a.First), strings.ToLower(a.Second)
		auth.effect = pragmaEffect(auth.pragma, a.Second, a.HasSecond)
		switch {
		case auth.effect == forbidden:
			return auth.deny("this use of PRAGMA " + auth.pragma + " is not allowed over HTTP: run it on the node's own machine")
		case auth.inspectOnly:
			return sqlite.Ignore
		}
		auth.hasState = auth.hasState || auth.effect == setsConnection
	case sqlite.Transaction:
		auth.transaction = a.First
	case sqlite.Savepoint:
		auth.savepoint = true
	case sqlite.Analyze, sqlite.Reindex:
	case sqlite.Read:
		// Whoever knows a client's UUID can use up its sequence numbers.
		if strings.EqualFold(a.First, requestsTable) && (a.Second == "client" || a.Second == "result") {
			return auth.deny("the columns client and result of " + requestsTable + " belong to other callers, and cannot be read over HTTP")
		}
	default:
		if strings.EqualFold(a.First, requestsTable) || strings.EqualFold(a.Second, requestsTable) {
			return auth.deny(requestsTableIsReserved)
		}
		auth.hasState = auth.hasState || (!auth.inspectOnly && a.Kind == sqlite.Insert && a.Schema == "temp")
	}
	return sqlite.Allow
}

func (auth *authorizer) deny(reason string) sqlite.Verdict {
	auth.refusal = reason
	return sqlite.Deny
}
