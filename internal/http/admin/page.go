package admin

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.js
	pageScript string
)

// page holds no data, and so needs no token. Its Content-Security-Policy lets only its own
// script run.
func page(w http.ResponseWriter, _ *http.Request) error {
	sum := sha256.Sum256([]byte(pageScript))
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:; "+
		"form-action 'none'; frame-ancestors 'none'; script-src 'sha256-"+base64.StdEncoding.EncodeToString(sum[:])+"'")
	_, _ = io.WriteString(w, strings.Replace(pageHTML, "<script></script>", "<script>"+pageScript+"</script>", 1)) // fails only if the caller has gone
	return nil
}

const (
	sampleInterval = 5 * time.Second
	maxSamples     = int(time.Hour / sampleInterval)
)

// lagHistory is the node's worst lag over the last hour.
type lagHistory struct {
	mu      sync.Mutex // guards samples
	samples [][2]int64 // the time and the lag, in milliseconds
}

func (h *lagHistory) add(at time.Time, lag time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.samples) == maxSamples {
		h.samples = slices.Delete(h.samples, 0, 1)
	}
	h.samples = append(h.samples, [2]int64{at.UnixMilli(), lag.Milliseconds()})
}

func (a *Routes) lag(w http.ResponseWriter, _ *http.Request) error {
	latest := [2]int64{time.Now().UnixMilli(), a.node.Report().worstLag().Milliseconds()}
	a.lags.mu.Lock()
	samples := append(slices.Clone(a.lags.samples), latest)
	a.lags.mu.Unlock()
	return writeJSON(w, http.StatusOK, samples)
}
