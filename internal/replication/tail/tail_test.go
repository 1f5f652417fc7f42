package tail

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

var (
	start = batch.Position{Next: 5, Checksum: ltx.ChecksumFlag, PageSize: 512, PageCount: 3, Epoch: 2, Origin: 2}
	roomy = Bound{Bytes: 1 << 20, Batches: 4}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newRecord fills each page with the byte given for it.
func newRecord(index, pageCount uint32, fills map[uint32]byte) Record {
	var body bytes.Buffer
	header := batch.Header{First: 5, Last: 5, PageSize: 512, PageCount: pageCount, Pre: ltx.ChecksumFlag | ltx.Checksum(index),
		Epoch: 2, Origin: 2, Serial: uint64(index + 1)}
	info := must(batch.Encode(&body, header, "", func(emit batch.PageFunc) (sum ltx.Checksum, err error) {
		for _, pgno := range slices.Sorted(maps.Keys(fills)) {
			err = errors.Join(err, emit(pgno, bytes.Repeat([]byte{fills[pgno]}, 512)))
		}
		return header.Pre + 1, err
	}))
	return Record{Meta{Info: info, Index: index, After: start}, body.Bytes()}
}

var records = []Record{newRecord(0, 5, map[uint32]byte{1: 1, 4: 1, 5: 1}), newRecord(1, 3, map[uint32]byte{1: 2}), newRecord(2, 4, map[uint32]byte{2: 3, 4: 3})}

func filled(t *testing.T) (Dir, *Log) {
	dir := Dir(t.TempDir())
	log := must(Open(dir, roomy))
	t.Cleanup(log.Close)
	for _, record := range records {
		must(0, log.Append(record.Meta, record.Encode()))
	}
	return dir, log
}

func TestRunBecomesOneBatch(t *testing.T) {
	_, log := filled(t)
	run, _ := Beyond(start, log)
	got := map[uint32]byte{}
	must(0, run.Send(run.Last.Header, func(body *io.SectionReader) error {
		_, err := must(batch.NewReader(body)).Pages(func(pgno uint32, page []byte) error {
			got[pgno] = page[0]
			return nil
		})
		return err
	}))
	if want := (map[uint32]byte{1: 2, 2: 3, 4: 3}); !maps.Equal(got, want) {
		t.Errorf("the batch holds %v, want %v", got, want)
	}
	other := start
	other.Serial++
	if _, ok := Beyond(other, log); ok {
		t.Error("the run also continues another history")
	}
}

func TestTornFileKeepsItsWholeRecords(t *testing.T) {
	dir, _ := filled(t)
	path := filepath.Join(string(dir), nameOf(records[0].Offset()))
	whole := must(os.ReadFile(path))
	for length, end, want := 0, 0, uint32(0); length < len(whole); length += 7 {
		if next := end + frameHeaderBytes + len(records[want].Encode()); length >= next {
			end, want = next, want+1
		}
		must(0, os.WriteFile(path, whole[:length], 0o600))
		log := must(Open(dir, roomy))
		if got := log.Holdings().From.Index; got != want {
			t.Fatalf("cut to %d bytes, it has %d records, want %d", length, got, want)
		}
		log.Close()
	}
}

func TestReceiverRefusesGapsDamageAndOldEpochs(t *testing.T) {
	store := must(OpenStore(t.TempDir(), new(atomic.Uint64)))
	log := must(Open(store.Own().Of("db"), Bound{Bytes: int64(len(records[0].Encode()) + len(records[1].Encode()) + 100), Batches: 1}))
	defer log.Close()
	receiver, _ := NewReceiver(log, store)
	must(0, receiver.ReceiveStatus(Status{Epoch: 2, ShippedNext: 5}))
	damaged := records[0].Encode()
	damaged[len(damaged)-1] ^= 1
	if receiver.ReceiveRecord(records[1].Encode()) == nil || !errors.Is(receiver.ReceiveRecord(damaged), ErrDamaged) {
		t.Fatal("a gap or damage was taken")
	}
	must(0, errors.Join(receiver.ReceiveRecord(records[0].Encode()), receiver.ReceiveRecord(records[1].Encode())))
	if err := receiver.ReceiveRecord(records[2].Encode()); !errors.Is(err, ErrFull) {
		t.Fatalf("past the bound: %v", err)
	}
	if at := must(receiver.Acknowledge()); at != records[1].End() {
		t.Fatalf("it acknowledges %v", at)
	}

	must(0, store.Raise(3))
	restarted := must(OpenStore(store.dir, new(atomic.Uint64)))
	again, _ := NewReceiver(log, restarted)
	if _, err := receiver.Acknowledge(); !errors.Is(err, ErrDeposed) || !errors.Is(again.ReceiveStatus(Status{Epoch: 2}), ErrDeposed) || restarted.Disk() != store.Disk() {
		t.Fatal("the promise did not hold")
	}
	must(0, os.RemoveAll(store.dir))
	if must(store.RaiseOnDisk(0)) == store.Disk() {
		t.Fatal("a store that was lost has kept its identity")
	}
}

func FuzzRecord(f *testing.F) {
	for _, record := range records {
		f.Add(record.Encode())
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		record, err := Check(encoded)
		if err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		if err == nil && must(Decode(record.Encode())).Meta != record.Meta {
			t.Fatalf("%+v does not survive encoding", record.Meta)
		}
	})
}
