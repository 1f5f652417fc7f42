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
	// maxFeeds bounds memory and requests to the bucket, since each feed reads the log for
	// itself.
	maxFeeds = 32
	// localPollInterval is how often a feed looks at the node's control blocks.
	localPollInterval = 25 * time.Millisecond
	// keepAliveInterval stops proxies from closing a quiet stream.
	keepAliveInterval = 15 * time.Second
)

// changes speaks https://html.spec.whatwg.org/multipage/server-sent-events.html.
func (a *Routes) changes(w http.ResponseWriter, r *http.Request) error {
	name, err := a.database(r.PathValue("name"))
	if err != nil {
		return err
	}
	// A browser reconnects to the same URL, so its Last-Event-ID is newer than the URL's
	// after.
	after, err := feed.ParseAfter(cmp.Or(r.Header.Get("Last-Event-ID"), r.URL.Query().Get("after")))
	if err != nil {
		return refusal.Errorf(refusal.BadRequest, "%v", err)
	}
	defer a.feeds.Add(-1)
	if a.feeds.Add(1) > maxFeeds {
		return refusal.Errorf(refusal.Unavailable, "this node already serves %d feeds: use another node, or walrust changes", maxFeeds)
	}

	var follower sync.WaitGroup
	defer follower.Wait()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(a.stopped, cancel)()
	events, ended := make(chan feed.Event), make(chan error, 1)
	config := feed.Config{Store: a.node.Store(), Name: name, After: after, Poll: localPollInterval,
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

	s, ticker := eventStream{w: w}, time.NewTicker(keepAliveInterval)
	defer ticker.Stop()
	for open := true; open; {
		select {
		case e := <-events:
			open = s.send(fmt.Sprintf("id: %d\nevent: %s\n", e.TXID, e.Type), e)
		case <-ticker.C:
			open = !s.started || s.write(":\n\n")
		case err := <-ended:
			return s.end(err, ctx.Err() != nil)
		}
	}
	return nil
}

type eventStream struct {
	w       http.ResponseWriter
	started bool
}

// write sends text, and reports whether the reader took it within writeTimeout.
func (s *eventStream) write(text string) bool {
	if !s.started {
		s.started = true
		s.w.Header().Set("Content-Type", "text/event-stream")
		s.w.Header().Set("X-Accel-Buffering", "no") // for nginx
	}
	controller := http.NewResponseController(s.w)
	_ = controller.SetWriteDeadline(time.Now().Add(writeTimeout))
	_, err := fmt.Fprint(s.w, text)
	return err == nil && controller.Flush() == nil
}

func (s *eventStream) send(fields string, data any) bool {
	encoded, err := json.Marshal(data)
	return err == nil && s.write(fields+"data: "+string(encoded)+"\n\n")
}

// end tells the reader why the feed has ended: as an HTTP error if nothing has been sent, and
// else as an event. A stop after the first event sends nothing, since the reader reconnects.
func (s *eventStream) end(cause error, stopped bool) error {
	switch {
	case stopped && !s.started:
		return refusal.Errorf(refusal.Unavailable, "this node is stopping: use another")
	case stopped:
	case s.started:
		s.send("event: failed\n", map[string]string{"message": cause.Error()})
	case feed.Lost(cause):
		return refusal.Errorf(refusal.BadRequest, "%v", cause)
	default:
		return refusal.Errorf(refusal.Unavailable, "%v", cause)
	}
	return nil
}
