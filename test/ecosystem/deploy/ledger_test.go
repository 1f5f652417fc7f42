package deploy

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// ledger records the notes that a site has acknowledged.
type ledger struct {
	port    int  // where clients reach the application
	overSQL bool // the application is `walrust serve`, not notes.py

	mu           sync.Mutex // guards the rest
	sent         int
	acknowledged []string
}

func (s *site) overSQL() *site {
	s.notes.overSQL = true
	return s
}

// trySave sends a new note to the host, once. It may be called from any goroutine.
func (h *host) trySave() error {
	l := &h.notes
	l.mu.Lock()
	l.sent++
	note := fmt.Sprint("note-", l.sent)
	l.mu.Unlock()

	path, body := "/", note
	if l.overSQL {
		path, body = "/v2/pipeline", `{"requests": [{"type": "sequence", "sql":
			"CREATE TABLE IF NOT EXISTS notes(body); INSERT INTO notes VALUES ('`+note+`')"}, {"type": "close"}]}`
	}
	answer, err := h.request(http.MethodPost, l.port, path, body)
	if err != nil {
		return err
	}
	if strings.Contains(answer, `"error"`) {
		return fmt.Errorf("%s answers %s", h.name, answer)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.acknowledged = append(l.acknowledged, note)
	return nil
}

// save requires the host to take a note at the first try.
func (h *host) save() {
	h.t.Helper()
	require.OK(h.t, h.trySave())
}

// startTraffic calls send in a loop. The function that it returns ends the loop, and returns its failures.
func (s *site) startTraffic(send func() error) (end func() []error) {
	var failures []error
	var sender sync.WaitGroup
	ended := make(chan struct{})
	sender.Go(func() {
		for {
			if err := send(); err != nil {
				failures = append(failures, err)
			}
			select {
			case <-ended:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	})
	end = sync.OnceValue(func() []error {
		close(ended)
		sender.Wait()
		return failures
	})
	s.t.Cleanup(func() { end() })
	return end
}

// missingFrom returns an error unless every acknowledged note is a line of the text.
func (l *ledger) missingFrom(where, text string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	lines := strings.Fields(text)
	missing := slices.DeleteFunc(slices.Clone(l.acknowledged), func(note string) bool { return slices.Contains(lines, note) })
	if len(missing) > 0 || len(l.acknowledged) == 0 {
		return fmt.Errorf("of %d acknowledged notes, %s lacks %q", len(l.acknowledged), where, missing)
	}
	return nil
}

// requireServesAll requires notes.py on the host to list every acknowledged note, and to take another.
func (h *host) requireServesAll() {
	h.t.Helper()
	listed, err := h.request(http.MethodGet, h.notes.port, "/", "")
	require.OK(h.t, err)
	require.OK(h.t, h.notes.missingFrom(h.name, listed))
	h.save()
}

// checkBucket returns an error unless a restore has every acknowledged note.
func (s *site) checkBucket() error {
	database, operator := "notes.db", s.cluster.Operator
	if s.notes.overSQL {
		database = "app.db"
	}
	if result := operator.Walrust("restore", "--force", "-o", "copy.db", s.cluster.URL(database)); result.Exit != (harness.Exit{}) {
		return fmt.Errorf("restore: %v", result)
	}
	return s.notes.missingFrom("the bucket", operator.Run("sqlite3", "copy.db", "SELECT body FROM notes").Stdout)
}

// awaitBucket waits for the uploads that `async` commits do not wait for.
func (s *site) awaitBucket() {
	s.t.Helper()
	harness.Eventually(s.t, s.checkBucket)
}
