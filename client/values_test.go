package client

import (
	"database/sql"
	"reflect"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

func TestArgumentsBecomeSQLiteValues(t *testing.T) {
	for _, c := range []struct{ arg, want any }{
		{nil, nil}, {true, int64(1)}, {false, int64(0)}, {uint8(7), int64(7)}, {float32(0.5), 0.5}, {new("text"), "text"},
		{[]byte(nil), nil}, {[]byte{}, []byte{}}, {sql.NullInt64{}, nil},
		{time.Date(2026, 1, 2, 3, 4, 5, 6, time.FixedZone("", 3600)), "2026-01-02 03:04:05.000000006+01:00"},
	} {
		stmt, err := statement("SELECT ?, :n", []any{c.arg, sql.Named("n", c.arg)})
		require.OK(t, err)
		if got := []any{stmt.Args[0].V, stmt.NamedArgs[0].Value.V}; !reflect.DeepEqual(got, []any{c.want, c.want}) {
			t.Errorf("%#v became %#v, want %#v", c.arg, got, c.want)
		}
	}
}

func TestArgumentsThatWouldBeAlteredAreRefused(t *testing.T) {
	for _, arg := range []any{"\xff", uint64(1 << 63), struct{}{}} {
		_, err := statement("SELECT ?, ?", []any{1, arg})
		require.Contains(t, "the error", codeOf(err), "argument 2")
	}
}

func TestOnlyColumnsDeclaredAsTimesAreParsed(t *testing.T) {
	day := time.Date(2026, 1, 2, 0, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		value    any
		declared string
		want     any
	}{
		{"2026-01-02", "DATE", day}, {"2026-01-02 00:00:00", "DATETIME", day}, {"2026-01-02T00:00:00Z", "TIMESTAMP", day},
		{"2026-01-02", "TEXT", "2026-01-02"}, {"soon", "DATE", "soon"}, {int64(5), "DATE", int64(5)},
	} {
		require.Equal(t, c.declared, any(driverValue(c.value, c.declared)), c.want)
	}
}
