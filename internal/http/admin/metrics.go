package admin

import (
	"bytes"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/store/counted"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// exposition writes https://prometheus.io/docs/instrumenting/exposition_formats/.
type exposition struct {
	bytes.Buffer
	name string // of the family being written
}

// family starts a metric, whose name gives its type.
func (e *exposition) family(name, help string) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	e.typed(name, kind, help)
}

func (e *exposition) typed(name, kind, help string) {
	e.name = "walrust_" + name
	fmt.Fprintf(e, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", e.name, help, kind)
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// sample takes the labels' names and values in turn.
func (e *exposition) sample(suffix string, value any, labels ...string) {
	var pairs []string
	for i := 0; i < len(labels); i += 2 {
		pairs = append(pairs, labels[i]+`="`+labelEscapes.Replace(strings.ToValidUTF8(labels[i+1], "\uFFFD"))+`"`)
	}
	e.WriteString(e.name + suffix)
	if len(pairs) > 0 {
		e.WriteString("{" + strings.Join(pairs, ",") + "}")
	}
	switch v := value.(type) {
	case time.Duration:
		value = seconds(v)
	case bool:
		value = 0
		if v {
			value = 1
		}
	}
	fmt.Fprintf(e, " %v\n", value)
}

func seconds(d time.Duration) string { return strconv.FormatFloat(d.Seconds(), 'f', -1, 64) }

func (e *exposition) single(name, help string, value any) {
	e.family(name, help)
	e.sample("", value)
}

func (a *Routes) metrics(w http.ResponseWriter, _ *http.Request) error {
	var e exposition
	r := a.node.Report()
	e.node(r)
	e.databases(r.Databases)
	w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
	_, _ = e.WriteTo(w) // fails only if the caller has gone
	return nil
}

func (e *exposition) node(r Report) {
	c := r.Counts
	e.single("epoch", "The epoch of the lease, as last seen.", r.Lease.Epoch)
	e.single("leader", "1 if this node holds the lease, else 0.", r.Leading)
	e.single("required_replicas", "The fewest followers that make a commit safe without the bucket.", r.Lease.Acks)
	e.family("sent_records_total", "Batches shipped to the store, and records streamed on the link.")
	e.sample("", r.Batches, "to", "store")
	e.sample("", c.RecordsSent.Load(), "to", "link")
	e.family("sent_bytes_total", "Bytes put in the store, and streamed on the link.")
	e.sample("", c.Store.BytesPut.Load(), "to", "store")
	e.sample("", c.BytesSent.Load(), "to", "link")
	e.family("fencing_rejections_total", "Times that the log refused this node's epoch, or this node a deposed leader's stream.")
	e.sample("", c.Yields.Load(), "source", "log")
	e.sample("", c.StreamsRejected.Load(), "source", "link")
	e.family("store_requests_total", "Requests to the store.")
	for i, verb := range counted.Verbs {
		e.sample("", c.Store.Requests[i].Load(), "verb", verb)
	}
	e.family("store_failures_total", "Requests to the store that failed.")
	for i, verb := range counted.Verbs {
		e.sample("", c.Store.Failures[i].Load(), "verb", verb)
	}
}

func (e *exposition) databases(all []Database) {
	each := func(name, help string, value func(Database) any) {
		e.family(name, help)
		for _, d := range all {
			if v := value(d); v != nil {
				e.sample("", v, "database", d.Name)
			}
		}
	}
	each("txid", "The latest commit on this node.", func(d Database) any { return d.TXID })
	each("lag_seconds", "The age of the oldest unshipped batch, or the time since a follower was current.", func(d Database) any { return d.Lag })
	each("lag_bytes", "The size of the batches that wait for the store.", func(d Database) any { return d.UnshippedBytes })
	each("in_sync_replicas", "Followers that could acknowledge a commit now.", func(d Database) any { return d.InSync })
	each("failing", "1 while the status has a last_error, else 0.", func(d Database) any { return d.Failing })
	each("rescued_files", "Rescued copies that wait for an operator.", func(d Database) any { return d.Rescued })
	each("commits_total", "Commits made on this node.", func(d Database) any { return d.Commits })
	each("snapshot_age_seconds", "The age of the newest snapshot. Only the leader has it.", func(d Database) any {
		if d.SnapshotAt.IsZero() {
			return nil
		}
		return max(time.Since(d.SnapshotAt), 0).Round(time.Millisecond)
	})
	e.family("refused_appends_total", "Attempts to write that the gate refused.")
	for _, d := range all {
		e.sample("", d.RefusedNotLeader, "database", d.Name, "reason", "not_leader")
		e.sample("", d.RefusedBacklog, "database", d.Name, "reason", "backlog")
	}
	e.typed("ack_seconds", "histogram", "How long commits waited for their durability. An async commit does not wait.")
	for _, d := range all {
		var count uint64
		for i, n := range d.Acks {
			count += n
			bound := "+Inf"
			if i < len(shm.LatencyBounds) {
				bound = seconds(shm.LatencyBounds[i])
			}
			e.sample("_bucket", count, "database", d.Name, "le", bound)
		}
		e.sample("_sum", time.Duration(d.AckMicros)*time.Microsecond, "database", d.Name)
		e.sample("_count", count, "database", d.Name)
	}
}
