package restore_test

import (
	"os"
	"testing"

	"github.com/walrust-go/walrust/restore"
	"github.com/walrust-go/walrust/test/require"
)

func TestPointsLimitKeepsTheNewestAndTheSnapshots(t *testing.T) {
	r := newReplica(t, 5)
	got, err := restore.Points(t.Context(), r.DatabaseURL, restore.PointsOptions{Limit: 2})
	require.OK(t, err)
	require.Equal(t, "points", len(got.Points), 3)
	require.Equal(t, "TXIDs", [3]uint64{got.Points[0].TXID, got.Points[1].TXID, got.Points[2].TXID},
		[3]uint64{r.Log.TXID(0), r.Log.TXID(3), r.Log.TXID(4)})
	require.Equal(t, "omitted", got.Omitted, 2)
	require.Equal(t, "objects", got.Objects, 5)
}

func TestPointsEndAtAHole(t *testing.T) {
	r := newReplica(t, 4)
	require.OK(t, os.Remove(batchPath(r, 2)))
	got, err := restore.Points(t.Context(), r.DatabaseURL, restore.PointsOptions{})
	require.OK(t, err)
	require.Equal(t, "points", len(got.Points), 2)
}

func TestPointsOfBadInput(t *testing.T) {
	r := newReplica(t, 2)
	_, err := restore.Points(t.Context(), r.DatabaseURL, restore.PointsOptions{Limit: -1})
	require.Error(t, err, "0 for all")
	_, err = restore.Points(t.Context(), "file://"+t.TempDir()+"/app.db", restore.PointsOptions{})
	require.Error(t, err, "there is no database at")
	write(t, batchPath(r, 1), "not a batch")
	_, err = restore.Points(t.Context(), r.DatabaseURL, restore.PointsOptions{})
	require.Error(t, err, r.Log.Key(1), "walrust verify")
}
