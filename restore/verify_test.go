package restore_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/test/logtest"
	"github.com/walrust-go/walrust/test/require"
)

func TestVerifyReportsDamageAsProblems(t *testing.T) {
	for name, harm := range map[string]func(path string){
		"damaged": func(path string) { damage(t, path) },
		"missing": func(path string) { require.OK(t, os.Remove(path)) },
	} {
		r := newReplica(t, 3)
		harm(batchPath(r, 1))
		got, err := restore.Verify(t.Context(), r.DatabaseURL, restore.VerifyOptions{
			Check: func(context.Context, string) error {
				t.Errorf("%s: Check ran with no restored state", name)
				return nil
			}})
		require.OK(t, err)
		require.Mentions(t, strings.Join(got.Problems, "\n"), r.Log.Key(1), "cannot be restored")
		require.Equal(t, name+": TXID", got.TXID, 0)
	}
}

func TestVerifyGivesCheckACopyAndRemovesIt(t *testing.T) {
	r, temp := newReplica(t, 3), t.TempDir()
	t.Setenv("TMPDIR", temp)
	got, err := restore.Verify(t.Context(), r.DatabaseURL, restore.VerifyOptions{
		Check: func(_ context.Context, path string) error {
			requireContent(t, path, logtest.Content(2))
			return errors.New("an order has no customer")
		}})
	require.OK(t, err)
	require.Equal(t, "problems", strings.Join(got.Problems, "\n"), "an order has no customer")
	requireEmptyDir(t, temp)
}

func TestVerifyFailsWhenItCannotFinish(t *testing.T) {
	r := newReplica(t, 2)
	_, err := restore.Verify(t.Context(), r.URL, restore.VerifyOptions{})
	require.Error(t, err, "is a replica, not a database")

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	interrupted := restore.VerifyOptions{Check: func(ctx context.Context, _ string) error {
		cancel()
		return ctx.Err()
	}}
	_, err = restore.Verify(ctx, r.DatabaseURL, interrupted)
	require.Equal(t, "cancelled", errors.Is(err, context.Canceled), true)

	t.Setenv("TMPDIR", filepath.Join(r.Dir, "missing"))
	_, err = restore.Verify(t.Context(), r.DatabaseURL, interrupted)
	require.Error(t, err, "TMPDIR")
}

func TestVerifyDoesNotPassALogWithNoFiles(t *testing.T) {
	r := newReplica(t, 1)
	require.OK(t, os.Remove(batchPath(r, 0)))
	got, err := restore.Verify(t.Context(), r.DatabaseURL, restore.VerifyOptions{})
	require.Equal(t, "matches ErrEmpty", errors.Is(err, restore.ErrEmpty), true)
	require.Mentions(t, strings.Join(got.Problems, "\n"), "nothing to restore")
}
