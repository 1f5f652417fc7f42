package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/query/feed"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// mostStreams bounds memory and requests, since each stream reads the log for itself.
	mostStreams = 32
	// localPoll is how often a stream looks at the node's boards.
	localPoll = 25 * time.Millisecond
	// keepAlive stops proxies from closing a quiet stream.
	keepAlive = 15 * time.Second
)

// changes speaks https://html.spec.whatwg.org/multipage/server-sent-events.html.
func (a *Routes) changes(w http.ResponseWriter, r *http.Request) error {
	name, err := a.database(r.PathValue("name"))
	if err != nil {
		return err
	}
	// A browser reconnects to the same URL, so the header is the later of the two.
	after, err := feed.ParseAfter(cmp.Or(r.Header.Get("Last-Event-ID"), r.URL.Query().Get("after")))
	if err != nil {
		return refusal.Errorf(refusal.BadRequest, "%v", err)
	}
	defer a.streams.Add(-1)
	if a.streams.Add(1) > mostStreams {
		return refusal.Errorf(refusal.Unavailable, "this node already serves %d feeds: use another node, or walrust changes", mostStreams)
	}

	var follower sync.WaitGroup
	defer follower.Wait()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(a.stopped, cancel)()
	events, ended := make(chan feed.Event), make(chan error, 1)
	config := feed.Config{Store: a.node.Store(), Name: name, After: after, Poll: localPoll,
		Local: func() (election.Lease, uint64, error) { return a.node.Applied(name) }}
	follower.Go(func() {
		ended <- report.Guard(func() error {
			return feed.Follow(ctx, config, func(e feed.Event) bool {
				select {
				case events <- e:
					return true
				case <-ctx.Done():
					return false
				}
			})
		})
	})

	s, ticker := eventStream{w: w}, time.NewTicker(keepAlive)
	defer ticker.Stop()
	for open := true; open; {
		select {
		case e := <-events:
			open = s.send(fmt.Sprintf("id: %d\nevent: %s\n", e.TXID, e.Type), e)
		case <-ticker.C:
			open = !s.begun || s.write(":\n\n")
		case err := <-ended:
			return s.end(err, ctx.Err() != nil)
		}
	}
	return nil
}

type eventStream struct {
	w     http.ResponseWriter
	begun bool
}

// write reports whether the reader is still there, and has kept up.
func (s *eventStream) write(text string) bool {
	if !s.begun {
		s.begun = true
		s.w.Header().Set("Content-Type", "text/event-stream")
		s.w.Header().Set("X-Accel-Buffering", "no") // for nginx
	}
	control := http.NewResponseController(s.w)
	_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
	_, err := fmt.Fprint(s.w, text)
	return err == nil && control.Flush() == nil
}

func (s *eventStream) send(fields string, data any) bool {
	encoded, err := json.Marshal(data)
	return err == nil && s.write(fields+"data: "+string(encoded)+"\n\n")
}

// end tells why the feed has ended. A stop needs no word: the reader reconnects.
func (s *eventStream) end(cause error, stopped bool) error {
	switch {
	case stopped && !s.begun:
		return refusal.Errorf(refusal.Unavailable, "this node is stopping: use another")
	case stopped:
	case s.begun:
		s.send("event: failed\n", map[string]string{"message": cause.Error()})
	case feed.Lost(cause):
		return refusal.Errorf(refusal.BadRequest, "%v", cause)
	default:
		return refusal.Errorf(refusal.Unavailable, "%v", cause)
	}
	return nil
}
