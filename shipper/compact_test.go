package shipper_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/shipper"
	"github.com/walrust-go/walrust/test/logtest"
	"github.com/walrust-go/walrust/test/require"
)

const century = 100 * 365 * 24 * time.Hour

func TestCompactTakesRetentionFromItsOptionsThenFromTheLeader(t *testing.T) {
	for name, c := range map[string]struct {
		recorded, option, applied time.Duration
		expires                   bool
	}{
		"neither":    {0, 0, 0, false},
		"the leader": {time.Hour, 0, time.Hour, true},
		"both":       {time.Hour, century, century, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := logtest.New(3)
			defer r.Remove()
			if c.recorded != 0 {
				require.OK(t, shipper.RecordPolicy(t.Context(), r.Log, shipper.Policy{Retention: c.recorded, BatchRetention: time.Hour}))
			}
			got, err := shipper.Compact(t.Context(), r.DatabaseURL, shipper.CompactOptions{Retention: c.option})
			require.OK(t, err)
			require.Equal(t, "retention", got.Retention, c.applied)
			require.Equal(t, "snapshots", got.SnapshotsWritten, 1)

			_, err = restore.ToFile(t.Context(), r.DatabaseURL, "", restore.ToFileOptions{DryRun: true, TXID: r.Log.TXID(0)})
			require.Equal(t, "the first point has expired", errors.Is(err, restore.ErrTooEarly), c.expires)
			path := filepath.Join(t.TempDir(), "copy.db")
			_, err = restore.ToFile(t.Context(), r.DatabaseURL, path, restore.ToFileOptions{})
			require.OK(t, err)
			data, err := os.ReadFile(path)
			require.OK(t, err)
			require.Equal(t, "the newest state is whole", bytes.Equal(data, logtest.Content(2)), true)

			got, err = shipper.Compact(t.Context(), r.DatabaseURL, shipper.CompactOptions{Retention: c.option})
			require.OK(t, err)
			require.Equal(t, "a second pass", *got, shipper.CompactResult{Retention: c.applied})
		})
	}
}

func TestCompactOfBadInputNeverBegins(t *testing.T) {
	r := logtest.New(3)
	defer r.Remove()
	require.OK(t, os.WriteFile(filepath.Join(r.Dir, logtest.Name, "retention.json"), []byte(`{"format":2}`), 0o600))
	for text, c := range map[string]struct {
		url     string
		options shipper.CompactOptions
	}{
		"a Retention of 30ns is too short":     {r.DatabaseURL, shipper.CompactOptions{Retention: 30, BatchRetention: time.Hour}},
		"a BatchRetention of -1s is too short": {r.DatabaseURL, shipper.CompactOptions{Retention: time.Hour, BatchRetention: -time.Second}},
		"is a replica, not a database":         {r.URL, shipper.CompactOptions{}},
		"retention.json is damaged":            {r.DatabaseURL, shipper.CompactOptions{Retention: time.Hour}},
	} {
		got, err := shipper.Compact(t.Context(), c.url, c.options)
		require.Error(t, err, text)
		require.Equal(t, text+": result", got, nil)
	}
	files, err := r.Log.All(t.Context())
	require.OK(t, err)
	require.Equal(t, "files", len(files), 3)

	_, err = shipper.Compact(t.Context(), r.DatabaseURL, shipper.CompactOptions{Retention: time.Hour, BatchRetention: time.Hour})
	require.OK(t, err) // with both options, the damaged record is not needed
}

func TestCompactPrunesNothingBehindAHole(t *testing.T) {
	r := logtest.New(4)
	defer r.Remove()
	require.OK(t, os.Remove(filepath.Join(r.Dir, r.Log.Key(2))))
	got, err := shipper.Compact(t.Context(), r.DatabaseURL, shipper.CompactOptions{Retention: time.Hour})
	require.Error(t, err, r.Log.Key(2))
	require.Equal(t, "matches ErrHole", errors.Is(err, restore.ErrHole), true)
	require.Equal(t, "result", *got, shipper.CompactResult{Retention: time.Hour})
}

func TestCompactRefusesARetentionWithNoUnit(t *testing.T) {
	r := logtest.New(3)
	defer r.Remove()
	const daySecs = 24 * 60 * 60
	for _, bare := range []time.Duration{30, 30 * daySecs, 1_000_000, 30 * daySecs * 1000, 3650 * daySecs * 1000} {
		for _, options := range []shipper.CompactOptions{{Retention: bare}, {BatchRetention: bare}} {
			got, err := shipper.Compact(t.Context(), r.DatabaseURL, options)
			require.Error(t, err, "lacks its unit")
			require.Equal(t, "result", got, nil)
		}
	}
	_, err := shipper.Compact(t.Context(), r.DatabaseURL, shipper.CompactOptions{Retention: 24*time.Hour + 1, BatchRetention: time.Second})
	require.OK(t, err)
}

func TestOnlyAMissingDatabaseMatchesErrNoDatabase(t *testing.T) {
	r, damaged := logtest.New(1), logtest.New(1)
	defer r.Remove()
	defer damaged.Remove()
	require.OK(t, os.WriteFile(filepath.Join(damaged.Dir, logtest.Name, "meta.json"), []byte("{"), 0o600))
	for url, missing := range map[string]bool{r.URL + "/other.db": true, t.TempDir() + "/app.db": true, r.URL: false, damaged.DatabaseURL: false} {
		_, toFileErr := restore.ToFile(t.Context(), url, filepath.Join(t.TempDir(), "copy.db"), restore.ToFileOptions{})
		_, pointsErr := restore.Points(t.Context(), url, restore.PointsOptions{})
		_, verifyErr := restore.Verify(t.Context(), url, restore.VerifyOptions{})
		_, compactErr := shipper.Compact(t.Context(), url, shipper.CompactOptions{})
		for _, err := range []error{toFileErr, pointsErr, verifyErr, compactErr} {
			require.Error(t, err)
			require.Equal(t, err.Error()+" matches ErrNoDatabase", errors.Is(err, restore.ErrNoDatabase), missing)
			require.Equal(t, err.Error()+" matches ErrNotExist", errors.Is(err, os.ErrNotExist), false)
		}
	}
	_, err := restore.ToFile(t.Context(), r.DatabaseURL, filepath.Join(r.Dir, "missing", "copy.db"), restore.ToFileOptions{})
	require.Error(t, err, "write beside")
	require.Equal(t, "a missing destination matches ErrNoDatabase", errors.Is(err, restore.ErrNoDatabase), false)
}
