package s3test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Match picks the requests that suffer a fault. The zero value picks all.
type Match struct {
	Method string // "GET", "PUT", "POST", "DELETE" or "LIST"; a listing is no GET
	Key    string // a part of the key, or of a listing's prefix
	Query  string // a part of the query, such as "partNumber=2" or "uploadId"
	Skip   int    // let this many matching requests pass first
	Times  int    // then affect only this many; 0 means no limit
}

func (m Match) covers(r Request) bool {
	return (m.Method == "" || m.Method == r.Method) && strings.Contains(r.Key, m.Key)
}

// Rule is a fault in force on a proxy.
type Rule struct {
	proxy   *Proxy
	match   Match
	fault   Fault
	removed chan struct{}
	active  sync.WaitGroup // requests that the rule took and that have not ended

	// Proxy.mu guards these.
	seen, hits int
	nextHit    chan struct{} // closed and replaced at each hit
}

// maxReadWait bounds the wait in Add, in case the server is stalled.
const maxReadWait = 10 * time.Second

// Add puts a fault in force. A request suffers every rule that matches it, in
// the order they were added, until one of them ends it. Add waits for the server to
// answer the matching reads that are under way, or such a read could see a later write.
func (p *Proxy) Add(match Match, fault Fault) *Rule {
	rule := &Rule{proxy: p, match: match, fault: fault, removed: make(chan struct{}), nextHit: make(chan struct{})}
	p.mu.Lock()
	p.rules = append(p.rules, rule)
	reads := maps.Clone(p.reads)
	p.mu.Unlock()
	ctx, cancel := context.WithTimeout(p.ctx, maxReadWait)
	defer cancel()
	for answered, request := range reads {
		if match.covers(request) {
			select {
			case <-answered:
			case <-ctx.Done():
			}
		}
	}
	return rule
}

// Partition refuses every request until the rule is removed.
func (p *Proxy) Partition() *Rule { return p.Add(Match{}, Refuse()) }

// Heal removes all rules, and waits as Remove does.
func (p *Proxy) Heal() {
	p.mu.Lock()
	rules := p.rules
	p.rules = nil
	p.mu.Unlock()
	for _, rule := range rules {
		close(rule.removed)
	}
	for _, rule := range rules {
		rule.active.Wait()
	}
}

// Remove lifts the fault, and waits for the requests that it affected to end.
// So when it returns, the server has answered whatever Hold kept back.
func (r *Rule) Remove() {
	p := r.proxy
	p.mu.Lock()
	if i := slices.Index(p.rules, r); i >= 0 {
		p.rules = slices.Delete(p.rules, i, i+1)
		close(r.removed)
	}
	p.mu.Unlock()
	r.active.Wait()
}

// Hits returns how many requests the rule has taken.
func (r *Rule) Hits() int {
	r.proxy.mu.Lock()
	defer r.proxy.mu.Unlock()
	return r.hits
}

// Wait returns once the rule has taken n requests.
func (r *Rule) Wait(ctx context.Context, n int) error {
	for {
		r.proxy.mu.Lock()
		hits, next := r.hits, r.nextHit
		r.proxy.mu.Unlock()
		if hits >= n {
			return nil
		}
		select {
		case <-next:
		case <-ctx.Done():
			return fmt.Errorf("%d of %d requests matched %+v: %w", hits, n, r.match, ctx.Err())
		}
	}
}

// take decides whether the rule applies to a request. The caller holds the
// proxy's lock, and must call active.Done if the result is true.
func (r *Rule) take(request Request, query string) bool {
	if !r.match.covers(request) || !strings.Contains(query, r.match.Query) {
		return false
	}
	r.seen++
	if r.seen <= r.match.Skip || (r.match.Times > 0 && r.hits >= r.match.Times) {
		return false
	}
	r.hits++
	r.active.Add(1)
	close(r.nextHit)
	r.nextHit = make(chan struct{})
	return true
}
