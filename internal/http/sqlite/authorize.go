package sqlite

// #include "sqlite.h"
import "C"

import "runtime/cgo"

// Action is something that a statement being compiled would do. A Read is reported only if its
// table's name starts with "_". https://sqlite.org/c3ref/c_alter_table.html says what First
// and Second hold for each Kind.
type Action struct {
	Kind          int
	First, Second string
	HasSecond     bool
	Schema        string
}

// The kinds of Action that callers tell apart.
const (
	Insert      = 18
	Pragma      = 19
	Read        = 20
	Transaction = 22
	Attach      = 24
	Detach      = 25
	Reindex     = 27
	Analyze     = 28
	Function    = 31
	Savepoint   = 32
)

// Verdict answers an Action.
type Verdict int

// The verdicts. Ignore turns a pragma into a statement that does nothing.
const (
	Allow Verdict = iota
	Deny
	Ignore
)

// SetAuthorizer makes SQLite call authorize for the actions of each statement that it
// compiles. Call it at most once.
func (c *Conn) SetAuthorizer(authorize func(Action) Verdict) error {
	c.authorizer = cgo.NewHandle(authorize)
	return c.check(C.wrs_set_authorizer(c.db, C.uintptr_t(c.authorizer)))
}

//export walrustAuthorize
func walrustAuthorize(handle C.uintptr_t, kind C.int, first, second, schema *C.char) C.int {
	authorize := cgo.Handle(handle).Value().(func(Action) Verdict)
	return C.int(authorize(Action{Kind: int(kind), First: C.GoString(first), Second: C.GoString(second),
		HasSecond: second != nil, Schema: C.GoString(schema)}))
}
