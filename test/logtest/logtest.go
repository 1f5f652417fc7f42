// Package logtest writes a small log into a directory, with no SQLite and no node. The
// examples and unit tests of the packages that read logs use it.
package logtest

import (
	"bytes"
	"context"
	"os"
	"time"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/dirstore"
)

const (
	// Name is the name of the database.
	Name     = "app.db"
	pageSize = 4096
)

// Start is the time of batch 0. Each later batch comes a minute after the one before.
var Start = time.Date(2026, 1, 31, 9, 0, 0, 0, time.UTC)

// Replica is a temporary directory with the log of one database.
type Replica struct {
	Dir string
	// URL names the replica, and DatabaseURL the database in it.
	URL, DatabaseURL string
	Log              *ltxlog.Log
}

// New writes a log of so many batches, in epoch 1. The caller defers Remove. It panics if
// the disk fails, since an example has no testing.T to tell.
func New(batches int) Replica {
	dir, err := os.MkdirTemp("", "walrust-logtest-")
	must(err)
	r := Replica{Dir: dir, URL: "file://" + dir, DatabaseURL: "file://" + dir + "/" + Name, Log: ltxlog.New(dirstore.New(dir), Name)}
	_, err = r.Log.Create(context.Background(), "logtest")
	must(err)

	var sums batch.Sums
	var at batch.Position
	for n := range batches {
		pageCount := uint32(n + 1)
		header := batch.Header{First: at.Next, Last: at.Next, PageSize: pageSize, PageCount: pageCount,
			UnixMilli: Start.Add(time.Duration(n) * time.Minute).UnixMilli(), Pre: at.Checksum, Epoch: 1, Origin: 1}
		change := sums.Begin(pageCount)
		var body bytes.Buffer
		info, err := batch.Encode(&body, header, "", func(emit batch.PageFunc) (ltx.Checksum, error) {
			change.Put(pageCount, page(n))
			return change.Checksum(), emit(pageCount, page(n))
		})
		must(err)
		change.Commit()
		must(r.Log.Put(context.Background(), at.Next, store.Bytes(body.Bytes())))
		at = info.Position()
	}
	return r
}

// Remove deletes the directory.
func (r Replica) Remove() { must(os.RemoveAll(r.Dir)) }

// page is the one page that batch n adds to the end of the database.
func page(n int) []byte { return bytes.Repeat([]byte{byte(n + 1)}, pageSize) }

// Content returns the database as of batch n.
func Content(n int) (data []byte) {
	for i := range n + 1 {
		data = append(data, page(i)...)
	}
	return data
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
