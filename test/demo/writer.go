package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

const (
	maxWait    = 30 * time.Second
	retryPause = 10 * time.Millisecond
)

// writer inserts numbered rows on whichever node the lease names.
type writer struct {
	bucket string
	lease  struct {
		InstanceID string `json:"instance_id"`
		Address    string `json:"address"`
		Epoch      uint64 `json:"epoch"`
	}
	acknowledged int
	lastAck      time.Time
	longestGap   time.Duration
}

func (w *writer) write(rows int) error {
	for range rows {
		if err := w.writeOne(); err != nil {
			return err
		}
		w.acknowledged++
		w.longestGap, w.lastAck = max(w.longestGap, time.Since(w.lastAck)), time.Now()
	}
	return nil
}

// writeOne may send a row twice, which the node ignores.
func (w *writer) writeOne() (err error) {
	for began := time.Now(); time.Since(began) < maxWait; time.Sleep(retryPause) {
		if w.lease.Address != "" {
			_, err = call(http.MethodPut, fmt.Sprintf("%s/rows/%d", w.lease.Address, w.acknowledged+1))
			if err == nil {
				return nil
			}
		}
		if err := w.findLeader(); err != nil {
			return err
		}
	}
	return fmt.Errorf("no leader took a write in %s: %w", maxWait, err)
}

func (w *writer) findLeader() error {
	data, err := os.ReadFile(filepath.Join(w.bucket, "leader.json"))
	if err != nil {
		return err
	}
	known := w.lease.Epoch
	if err := json.Unmarshal(data, &w.lease); err != nil {
		return err
	}
	if w.lease.Epoch != known {
		fmt.Printf("   leader.json: epoch %d, node %s, at %s\n", w.lease.Epoch, w.lease.InstanceID, w.lease.Address)
	}
	return nil
}

func call(method, url string) (string, error) {
	request, err := http.NewRequest(method, url, nil)
	if err != nil {
		return "", err
	}
	response, err := (&http.Client{Timeout: maxWait}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = errors.New(string(body))
	}
	return string(body), err
}
