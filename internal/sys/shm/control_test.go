package shm

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unsafe"
)

// Processes of different releases map the same control blocks, and the shim reads them from C.
// A field may be renamed. Any other change needs a new layoutVersion.
func TestLayoutOfVersion1(t *testing.T) {
	if layoutVersion != 1 || unsafe.Offsetof(layout[Node]{}.control) != 8 {
		t.Fatal("the version or the header has changed: record the new layout here")
	}
	for _, c := range []struct {
		block   reflect.Type
		bytes   uintptr
		offsets string
	}{
		{reflect.TypeFor[Node](), 42840, `
			Epoch@0 Deadline@8 Draining@16 Commit@24 Promise@32
			CountedVersion@40 Followers@48 Needs@56 LeaderChanges@64 Link@72
			Admin@4192 Counts@4728 RejectedEpoch@4840 Active@4848 ReadLease@4856
			Abdicate@4872 Election@4888 Work@4896 Progress@4904 Status@4912
			Shipped@37704 LeaseHints@39752 Used@41800 UsedCount@42824 ChangesPending@42832`},
		{reflect.TypeFor[Counts](), 112, `
			RecordsSent@0 BytesSent@8 StreamsRejected@16 Yields@24 LoggedEpoch@32
			Store@40`},
		{reflect.TypeFor[Database](), 25048, `
			FencedEpoch@0 Commits@8 Committing@16 Sealed@24 Durable@32
			Pressure@40 Rewinds@48 PositionVerified@56 HoldUntil@64 Fsyncs@72
			Following@80 Safe@88 ShowsUnsafe@96 Watched@104 Lag@112
			RefusedNotLeader@120 RefusedBacklog@128 AckWaits@136 Acked@248 InSync@320
			DurableReaders@328 Examined@332 WantedDurable@336 Waits@344 PollNow@352
			Parked@356 Batches@360 Floor@368 DurableAtRewind@376 Sync@384
			Owner@400 Status@6568 Followers@16832`},
		{reflect.TypeFor[Request](), 16, `Asked@0 Done@8`},
		{reflect.TypeFor[Latencies](), 112, `Buckets@0 Micros@104`},
		{reflect.TypeFor[NotifierWord](), 8, `sequence@0 listeners@4`},
		{reflect.TypeFor[Value[[256]byte]](), 536, `version@0 slots@8`},
		{reflect.TypeOf(&Value[[256]byte]{}).Elem().Field(1).Type.Elem(), 264, `length@0 crc@4 data@8`},
	} {
		var got []string
		for field := range c.block.Fields() {
			got = append(got, fmt.Sprintf("%s@%d", field.Name, field.Offset))
		}
		if want := strings.Fields(c.offsets); c.block.Size() != c.bytes || !slices.Equal(got, want) {
			t.Errorf("%s has %d bytes and the fields\n%v\nwant %d bytes and\n%v", c.block, c.block.Size(), got, c.bytes, want)
		}
	}
}

func TestFlagsKeepTheirBytes(t *testing.T) {
	if got := []Flag{present, Runner, Eligible, Unflushed, departing}; !slices.Equal(got, []Flag{0, 1, 2, 3, 4}) {
		t.Errorf("the flags lock the bytes %v", got)
	}
}
