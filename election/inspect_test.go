package election

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/test/require"
)

func TestLeaderTellsAHeldLeaseFromAnExpiredOrReleasedOne(t *testing.T) {
	c := newCluster(t)
	_, err := Leader(t.Context(), c.url, LeaderOptions{})
	require.Equal(t, "with no lease", err, ErrNoLease)

	a := c.leader("a")
	got, err := Leader(t.Context(), c.url, LeaderOptions{})
	require.OK(t, err)
	require.Equal(t, "the leader", [2]string{got.InstanceID, got.Address}, [2]string{"a", "a:8080"})
	require.Equal(t, "held within the TTL", got.HeldAt(got.RenewedAt.Add(testTTL-1)), true)
	require.Equal(t, "held after the TTL", got.HeldAt(got.RenewedAt.Add(testTTL)), false)
	var record Lease
	require.OK(t, json.Unmarshal(got.Record, &record))
	require.Equal(t, "the record's session", record.SessionID, got.SessionID)

	a.elector.Resign("")
	a.step(Watching)
	got, err = Leader(t.Context(), c.url, LeaderOptions{})
	require.OK(t, err)
	require.Equal(t, "held once released", got.HeldAt(got.RenewedAt), false)

	c.leader("b", solo)
	got, err = Leader(t.Context(), c.url, LeaderOptions{})
	require.OK(t, err)
	require.Equal(t, "a solo lease is held long after", got.HeldAt(got.RenewedAt.Add(time.Hour)), true)
}

func TestFollowersLeavesOutStaleRegistrations(t *testing.T) {
	c := newCluster(t)
	c.leader("a")
	c.register("fresh", func(r *Registration) { r.LagMillis, r.Databases = 250, map[string]Progress{"app.db": {TXID: 7}} })
	c.register("silent", func(r *Registration) { r.LastSeen = r.LastSeen.Add(-staleAfter) })
	c.register("of-an-old-leader", func(r *Registration) { r.LeaderSessionID = "old" })
	c.register("stopped")
	require.OK(t, Deregister(t.Context(), c.bucket, "stopped"))

	got, err := Followers(t.Context(), c.url, FollowersOptions{})
	require.OK(t, err)
	require.Equal(t, "followers", len(got), 1)
	require.Equal(t, "id", got[0].InstanceID, "fresh")
	require.Equal(t, "lag", got[0].Lag, 250*time.Millisecond)
	require.Equal(t, "TXID", got[0].TXIDs["app.db"], 7)
}

func TestFollowersOfAGivenLeaderIgnoresALaterHandover(t *testing.T) {
	c := newCluster(t)
	a := c.leader("a")
	before, err := Leader(t.Context(), c.url, LeaderOptions{})
	require.OK(t, err)
	c.register("c")
	a.elector.Resign("")
	a.step(Watching)
	c.leader("b")
	c.register("a")

	got, err := Followers(t.Context(), c.url, FollowersOptions{Leader: &before})
	require.OK(t, err)
	require.Equal(t, "followers", len(got), 1)
	require.Equal(t, "id", got[0].InstanceID, "c")
}

func TestEpochsGivesTheLatestWithTheirFirstFences(t *testing.T) {
	c := newCluster(t)
	for _, id := range []string{"a", "b", "c"} {
		n := c.leader(id)
		n.elector.Resign("")
		n.step(Watching)
	}
	require.OK(t, RecordFence(t.Context(), c.bucket, 2, "app.db", 40))
	require.OK(t, RecordFence(t.Context(), c.bucket, 2, "app.db", 41))

	all, err := Epochs(t.Context(), c.url, EpochsOptions{})
	require.OK(t, err)
	require.Equal(t, "all epochs", len(all), 3)
	latest, err := Epochs(t.Context(), c.url, EpochsOptions{Limit: 2})
	require.OK(t, err)
	require.Equal(t, "the latest epochs", len(latest), 2)
	require.Equal(t, "the nodes of the older", [2]string{latest[0].Previous, latest[0].InstanceID}, [2]string{"a", "b"})
	require.Equal(t, "its fence", latest[0].FromTXID["app.db"], 40)
	text, err := json.Marshal(latest[0])
	require.OK(t, err)
	require.Contains(t, "its JSON", string(text), `{"format":1,"epoch":2,`)

	_, err = Epochs(t.Context(), c.url, EpochsOptions{Limit: -1})
	require.Error(t, err, "0 for all")
}

func TestABadURLOrLeaseIsAnError(t *testing.T) {
	const badURL = "ftp://x/y"
	_, leaderErr := Leader(t.Context(), badURL, LeaderOptions{})
	_, followersErr := Followers(t.Context(), badURL, FollowersOptions{})
	_, epochsErr := Epochs(t.Context(), badURL, EpochsOptions{})
	_, promoteErr := Promote(t.Context(), badURL, "b", PromoteOptions{})
	for _, err := range []error{leaderErr, followersErr, epochsErr, promoteErr} {
		require.Error(t, err, "s3://")
	}
	for lease, text := range map[string]string{`{"format":2}`: "upgrade walrust", `{`: "leader.json is damaged"} {
		c := newCluster(t)
		_, err := c.bucket.Put(t.Context(), leaseKey, store.Bytes([]byte(lease)), store.Condition{})
		require.OK(t, err)
		_, err = Leader(t.Context(), c.url, LeaderOptions{})
		require.Error(t, err, text)
		c.node("a").failStep(Watching, text)
	}
}
