package failover

import (
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// access is one operation on a register. A write adds a row with a new id, and
// a read returns the id in the register's last row.
type access struct {
	register string
	id       string // written, or read
	write    bool
	outcome  outcome
	// replaces is the id before this write's in the final table.
	replaces string

	client       int
	began, ended time.Duration
}

// history is every operation of the clients, with its result and times.
type history struct {
	mu       sync.Mutex // guards accesses while clients run
	accesses []access
}

func (h *history) add(a access) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.accesses = append(h.accesses, a)
}

// registers is stricter than a plain register, since writes must also take
// effect in the order of the final table. That keeps the search short, however
// many outcomes are unknown.
var registers = porcupine.Model{
	Partition: func(all []porcupine.Operation) [][]porcupine.Operation {
		byRegister := map[string][]porcupine.Operation{}
		for _, op := range all {
			name := op.Input.(access).register
			byRegister[name] = append(byRegister[name], op)
		}
		return slices.Collect(maps.Values(byRegister))
	},
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		if a.write {
			return a.replaces == state, a.id
		}
		return a.id == state, state
	},
	DescribeOperation: func(input, _ any) string {
		a := input.(access)
		if a.write {
			return fmt.Sprintf("write %s over %q", a.id, a.replaces)
		}
		return fmt.Sprintf("read %q", a.id)
	},
}

// operations decides from the final table whether each write took effect. That
// table's rows are register and id, in commit order.
func (h *history) operations(final harness.Rows) ([]porcupine.Operation, error) {
	replaces, last := map[string]string{}, map[string]string{}
	for _, row := range final {
		if _, twice := replaces[row[1]]; twice {
			return nil, fmt.Errorf("%s was applied twice", row[1])
		}
		replaces[row[1]], last[row[0]] = last[row[0]], row[1]
	}
	var ops []porcupine.Operation
	for _, a := range h.accesses {
		if a.write {
			var kept bool
			a.replaces, kept = replaces[a.id]
			switch {
			case a.outcome == acknowledged && !kept:
				return nil, fmt.Errorf("%s was acknowledged at %v, and is lost", a.id, a.ended)
			case a.outcome == refused && kept:
				return nil, fmt.Errorf("%s was refused at %v, and is in the table", a.id, a.ended)
			case !kept:
				continue
			case a.outcome == unknown:
				a.ended = math.MaxInt64
			}
		}
		ops = append(ops, porcupine.Operation{ClientId: a.client, Input: a, Call: int64(a.began), Return: int64(a.ended)})
	}
	return ops, nil
}

func (h *history) requireLinearizable(t *testing.T, final harness.Rows) {
	t.Helper()
	ops, err := h.operations(final)
	require.OK(t, err)
	if result := porcupine.CheckOperationsTimeout(registers, ops, 5*time.Minute); result != porcupine.Ok {
		_, info := porcupine.CheckOperationsVerbose(registers, ops, time.Minute)
		page, err := os.CreateTemp("", "walrust-history-*.html")
		require.OK(t, err)
		defer page.Close()
		require.OK(t, porcupine.Visualize(registers, info, page))
		t.Fatalf("porcupine's verdict on the history is %s: see %s", result, page.Name())
	}
}

func (h *history) count(write bool, result outcome) (n int) {
	for _, a := range h.accesses {
		if a.write == write && a.outcome == result {
			n++
		}
	}
	return n
}

func TestHistoryCheckTellsGoodFromBad(t *testing.T) {
	t.Parallel()
	wrote := func(id string, result outcome) access { return access{id: id, write: true, outcome: result} }
	read := func(id string) access { return access{id: id} }
	for i, tc := range []struct {
		accesses []access // one after the other
		final    string
		good     bool
	}{
		{[]access{wrote("x", acknowledged), read("x"), wrote("y", refused), wrote("z", unknown), read("x")}, "x", true},
		{[]access{wrote("x", unknown), read(""), read("x")}, "x", true},
		{[]access{wrote("x", acknowledged)}, "", false},
		{[]access{wrote("x", refused)}, "x", false},
		{[]access{wrote("x", acknowledged)}, "x x", false},
		{[]access{wrote("x", acknowledged), read("")}, "x", false},
		{[]access{wrote("x", unknown), read("x")}, "", false},
		{[]access{wrote("x", unknown), read("x"), read("")}, "x", false},
		{[]access{wrote("x", acknowledged), wrote("y", acknowledged)}, "y x", false},
	} {
		var h history
		for at, a := range tc.accesses {
			a.began, a.ended = time.Duration(2*at), time.Duration(2*at+1)
			h.add(a)
		}
		var final harness.Rows
		for id := range strings.FieldsSeq(tc.final) {
			final = append(final, []string{"", id})
		}
		ops, err := h.operations(final)
		require.Equal(t, "the verdict on case "+strconv.Itoa(i), err == nil && porcupine.CheckOperations(registers, ops), tc.good)
	}
}
