package sidefile

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/wal"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/test/require"
)

// newFiles opens the side files of a new database, whose content does not matter.
func newFiles(t *testing.T) *Files {
	database := filepath.Join(t.TempDir(), "app.db")
	require.OK(t, errors.Join(os.WriteFile(database, []byte("main"), 0o600), os.WriteFile(database+"-wal", nil, 0o600), MakeDir(database)))
	f, _ := reopen(t, database)
	return f
}

func reopen(t *testing.T, database string) (*Files, Identity) {
	f, identity, err := Open(database, new(shm.Database))
	require.OK(t, err)
	t.Cleanup(func() { _ = f.Cache.Close() })
	return f, identity
}

func read(t *testing.T, path string) []byte {
	data, err := os.ReadFile(path)
	require.OK(t, err)
	return data
}

func flipLastByte(t *testing.T, path string) {
	data := read(t, path)
	data[len(data)-1] ^= 1
	require.OK(t, os.WriteFile(path, data, 0o600))
}

// replaceDatabase gives the main file another inode.
func replaceDatabase(t *testing.T, f *Files) {
	require.OK(t, errors.Join(os.WriteFile(f.Dir.database+".new", []byte("main"), 0o600), os.Rename(f.Dir.database+".new", f.Dir.database)))
}

func TestFrameFormatAndDamage(t *testing.T) {
	framed := frame([]byte("123456789"))
	if got := hex.EncodeToString(framed); got != "00000009"+"cbf43926"+"313233343536373839" {
		t.Errorf("the frame is %s", got)
	}
	if string(unframe(bytes.NewReader(framed), 9)) != "123456789" || unframe(bytes.NewReader(framed), 8) != nil {
		t.Error("a whole frame is not read, or one over the limit is")
	}
	for i := range framed {
		damaged := bytes.Clone(framed)
		damaged[i] ^= 1
		if unframe(bytes.NewReader(damaged), 99) != nil || unframe(bytes.NewReader(framed[:i]), 99) != nil {
			t.Errorf("a frame that is damaged or torn at byte %d is read", i)
		}
	}
}

func TestStateKeepsItsStoredNames(t *testing.T) {
	f := newFiles(t)
	f.Cache.stateBirth = Birth{Inode: 11, Born: 12}
	f.SaveState(State{ID: "log", Shipped: batch.Position{Next: 1}, Cursor: wal.Cursor{Salt: 2, Frame: 3}, ChangeCounter: 4, SealedCommits: 5,
		OutsideWrite: true, Ahead: Ahead{Progress: tail.Progress{Offset: tail.Offset{Epoch: 6}}}, Inode: 7, Clean: &CleanStop{},
		Baseline: Baseline{Salt: 8, FirstPage: 9, Start: 10}}, nil)
	want := `{"Format":1,"ID":"log",` +
		`"Shipped":{"Next":1,"Checksum":"0000000000000000","PageSize":0,"PageCount":0,"Epoch":0,"Origin":0,"Serial":0},` +
		`"Sealed":{"Next":0,"Checksum":"0000000000000000","PageSize":0,"PageCount":0,"Epoch":0,"Origin":0,"Serial":0},` +
		`"Cursor":{"Salt":2,"Frame":3},"Sum":{"CRC":"8000000000000000","Hash":0},"Counter":4,"Commits":5,"Doubtful":true,"Unconfirmed":false,` +
		`"Ahead":{"Epoch":6,"Batch":0,"Index":0,"Serial":0,"Commits":0,"PageCount":0},"Inode":7,` +
		`"Clean":{"Database":{"Inode":0,"Size":0,"Modified":0},"WAL":{"Inode":0,"Size":0,"Modified":0}},` +
		`"Baseline":{"Salt":8,"FirstPage":9,"Start":10},"SavedIn":{"Inode":11,"Born":12},` + fmt.Sprintf(`"Boot":%q}`, bootID())
	stored := read(t, f.Dir.path("state"))
	if got := bytes.TrimRight(stored, "\x00"); !bytes.Equal(got, frame([]byte(want))) {
		t.Errorf("the state is\n%s\nwant\n%s", got[frameHeaderBytes:], want)
	}
	require.Equal(t, "the size, which a longer state must not change", len(stored), minStateBytes)
}

func TestLastRunComparesTheFilesWithTheState(t *testing.T) {
	appendTo := func(suffix string) func(*testing.T, *Files) {
		return func(t *testing.T, f *Files) {
			require.OK(t, os.WriteFile(f.Dir.database+suffix, []byte("longer"), 0o600))
		}
	}
	for _, c := range []struct {
		name  string
		clean bool
		then  func(*testing.T, *Files)
		want  LastRun
	}{
		{"after a crash", false, appendTo(""), LastRun{Valid: true}},
		{"replaced after a crash", false, replaceDatabase, LastRun{Valid: true, NotBySQLite: true}},
		{"untouched", true, func(*testing.T, *Files) {}, LastRun{Valid: true, Unchanged: true, NotBySQLite: true}},
		{"overwritten", true, appendTo(""), LastRun{Valid: true, NotBySQLite: true}},
		{"opened by SQLite", true, appendTo("-wal"), LastRun{Valid: true}},
		{"of another log", true, func(_ *testing.T, f *Files) { f.SaveState(State{ID: "other"}, nil) }, LastRun{}},
		{"damaged", true, func(t *testing.T, f *Files) {
			require.OK(t, os.Truncate(f.Dir.path("state"), int64(len(bytes.TrimRight(read(t, f.Dir.path("state")), "\x00")))))
			flipLastByte(t, f.Dir.path("state"))
		}, LastRun{}},
		{"dropped", true, func(t *testing.T, f *Files) { require.OK(t, f.DropState()) }, LastRun{}},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newFiles(t)
			stamps := StampsOf(f.Dir.database)
			state := State{ID: "log", Inode: stamps.Database.Inode}
			if c.clean {
				state.Clean = &stamps
			}
			f.SaveState(state, nil)
			c.then(t, f)
			got := f.LastRun("log")
			got.State = State{}
			if got != c.want {
				t.Errorf("valid %t, unchanged %t, not by SQLite %t", got.Valid, got.Unchanged, got.NotBySQLite)
			}
		})
	}
}

func TestSumsFormat(t *testing.T) {
	f := newFiles(t)
	f.Cache.Sums.Set(1, batch.Sum{CRC: 1, Hash: 2})
	f.Cache.Sums.Set(2, batch.Sum{CRC: 3, Hash: 4})
	f.SaveState(State{}, nil)
	f.Cache.Sums.Set(1, batch.Sum{CRC: 5, Hash: 6})
	f.SaveState(State{}, []uint32{1})
	const want = "0000000000000005" + "0000000000000006" + "0000000000000003" + "0000000000000004"
	if got := hex.EncodeToString(read(t, f.Dir.path("sums"))); got != want {
		t.Errorf("the sums are %s", got)
	}
}

func TestIdentity(t *testing.T) {
	f := newFiles(t)
	path := f.Dir.path("identity.json")
	require.OK(t, f.SaveIdentity(Identity{ID: "log", Epochs: []uint64{3, 5}}))
	if got := strings.Join(strings.Fields(string(read(t, path))), ""); got != `{"format":1,"database_id":"log","epochs":[3,5]}` {
		t.Errorf("the identity is %s", got)
	}
	if _, identity := reopen(t, f.Dir.database); identity.ID != "log" || !slices.Equal(identity.Epochs, []uint64{3, 5}) {
		t.Errorf("it loads as %+v", identity)
	}
	require.OK(t, os.WriteFile(path, []byte(`{"format":1,"database_id":"log","epochs":3}`), 0o600))
	if _, identity := reopen(t, f.Dir.database); identity.ID != "" {
		t.Errorf("a damaged identity loads as %+v", identity)
	}
	require.OK(t, os.WriteFile(path, []byte(`{"format":2}`), 0o600))
	if _, _, err := Open(f.Dir.database, new(shm.Database)); err == nil || !strings.Contains(err.Error(), "upgrade walrust") {
		t.Errorf("a later format gives %v", err)
	}
}

func TestFloor(t *testing.T) {
	f := newFiles(t)
	raise := func(batches uint64, want Floor) {
		t.Helper()
		f.control.Batches.Store(batches)
		require.OK(t, RaiseFloor(f.Dir.database, f.control))
		if f.Floor() != want || f.control.Floor.Load() != uint64(want) {
			t.Fatalf("the floor is %d on disk and %d in memory, want %d", f.Floor(), f.control.Floor.Load(), want)
		}
	}
	raise(0, 0)
	raise(7, 7)
	raise(5, 7)
	if payload := read(t, f.Dir.path("floor"))[frameHeaderBytes:]; len(payload) != 16 || hex.EncodeToString(payload[:8]) != "0000000000000007" {
		t.Errorf("the payload is %x", payload)
	}
	require.OK(t, f.DropFloor())
	raise(f.control.Batches.Load(), 0)
	raise(3, 3)
	replaceDatabase(t, f)
	if f.Floor() != 0 {
		t.Error("the floor holds for another main file")
	}

	head := func(last batch.Number, frame uint32) batch.Info {
		return batch.Info{Header: batch.Header{Last: last, WALFrame: frame}}
	}
	if !Floor(7).Holds(head(6, 1)) || Floor(7).Holds(head(7, 1)) || !Floor(7).Holds(head(9, 0)) || Floor(0).Holds(head(0, 0)) {
		t.Error("Holds is wrong at a boundary")
	}
}

func TestDownloadLeavesNoFile(t *testing.T) {
	f := newFiles(t)
	for _, size := range []int{0, maxMemoryBytes, maxMemoryBytes + 2} {
		want := bytes.Repeat([]byte("abc"), size/3+1)[:size]
		r, err := f.Dir.Download(bytes.NewReader(want))
		require.OK(t, err)
		got, err := io.ReadAll(r)
		left, _ := os.ReadDir(f.Dir.path("tmp"))
		require.OK(t, errors.Join(err, r.Close()))
		if !bytes.Equal(got, want) || len(left) > 0 {
			t.Errorf("%d bytes came back as %d, and left %v", size, len(got), left)
		}
	}
}
