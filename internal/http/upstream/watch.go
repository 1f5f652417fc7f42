package upstream

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
)

const (
	stepInterval = 50 * time.Millisecond
	// maxStepTime is the most that one step counts for. After a longer pause the proxy was not
	// running, and could not have seen an answer.
	maxStepTime = 500 * time.Millisecond
	// surveyInterval is the pause between looks at the other nodes, listInterval the pause after
	// one that lists them in the bucket, and surveyTimeout bounds one.
	listInterval   = 2 * time.Second
	surveyInterval = 500 * time.Millisecond
	surveyTimeout  = 5 * time.Second
)

// watcher has three goroutines, so that neither a hung application nor a slow bucket holds up
// the decisions.
type watcher struct {
	app       *Application
	candidacy node.Candidacy

	failure atomic.Pointer[error] // of the latest check, or nil
	others  atomic.Pointer[node.Others]
	// overdue says that the start has taken so long that a rival would end it.
	overdue atomic.Bool

	// Only the goroutine that steps uses the rest.
	state                 state
	steppedAt, answeredAt time.Duration
	// newAfter is the time after which a process must have joined to count as new.
	newAfter time.Duration
	reported bool // that the application is down
}

// Watch checks the application until stop is called, and keeps this process's node from leading
// while it does not answer. It must come before the process opens the database.
func (a *Application) Watch() (stop func()) {
	w := &watcher{app: a, candidacy: node.NewCandidacy(), steppedAt: local.Now()}
	w.others.Store(&node.Others{})
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	// With the first check's result, the open can tell whether the node leads.
	checked := make(chan struct{})
	workers.Go(func() { w.keepChecking(ctx, sync.OnceFunc(func() { close(checked) })) })
	task.Sleep(ctx, checked, checkInterval)
	w.step()
	workers.Go(func() {
		for task.Sleep(ctx, nil, stepInterval) {
			w.step()
		}
	})
	workers.Go(func() {
		for pause := surveyInterval; task.Sleep(ctx, nil, pause); {
			pause = w.survey(ctx)
		}
	})
	return func() {
		cancel()
		workers.Wait()
	}
}

func (w *watcher) keepChecking(ctx context.Context, checked func()) {
	for pause := time.Duration(0); task.Sleep(ctx, nil, pause); checked() {
		// A request that was answered is as good as a check.
		pause = time.Duration(w.app.answeredAt.Load()) + w.app.pauseAfterAnswer() - local.Now()
		if pause > 0 {
			w.failure.Store(nil)
			continue
		}
		// A refusal is old news once the application accepts connections, and keeps a check waiting.
		stale := time.AfterFunc(checkInterval/2, func() { w.failure.Store(nil) })
		err := w.app.check(ctx)
		stale.Stop()
		switch {
		case err == nil:
			w.failure.Store(nil)
			w.app.noteAnswer()
		case !errors.Is(err, errSilent):
			w.failure.Store(&err)
			pause = recheckInterval
		}
	}
}

// pauseAfterAnswer leaves a check most of the hang timeout to be answered in.
func (a *Application) pauseAfterAnswer() time.Duration { return min(checkInterval, a.checks.Hang/4) }

func (w *watcher) survey(ctx context.Context) (pause time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	list := w.overdue.Load()
	others, _ := w.candidacy.Survey(ctx, list) // the node reports an outage, in which no rival could claim
	w.others.Store(&others)
	if list {
		return listInterval
	}
	return surveyInterval
}

func (w *watcher) step() {
	now, answeredAt := local.Now(), time.Duration(w.app.answeredAt.Load())
	limit, failure, others := w.app.checks.Timeouts, w.failure.Load(), w.others.Load()
	if w.state.startingFor == 0 {
		w.newAfter = max(answeredAt, now-limit.Start)
	}
	w.state = w.state.step(observation{
		elapsed: min(now-w.steppedAt, maxStepTime), answered: answeredAt != w.answeredAt, failed: failure != nil,
		newProcess: w.candidacy.JoinedAfter(w.newAfter), rival: others.CanLead,
	}, limit)
	w.steppedAt, w.answeredAt = now, answeredAt

	w.overdue.Store(w.state.startingFor >= limit.Start)
	w.candidacy.Withdraw(w.state.withdrawn())
	switch w.state.phase {
	case up:
		w.app.bypassed.Store(false)
		w.report(false, "answers again")
	case down:
		w.app.bypassed.Store(true)
		w.candidacy.StepDown()
		cause := errSilent
		if failure != nil {
			cause = *failure
		}
		w.report(true, fmt.Sprintf("is down, so this node leaves the lease to others: %v", cause))
	case failing, starting:
	}
	// With no other leader, a slow answer is the best that a read can get.
	if w.app.bypassed.Load() && others.Lead {
		w.app.abandonReads()
	}
}

// report logs a change between down and up.
func (w *watcher) report(isDown bool, text string) {
	if isDown != w.reported {
		w.reported = isDown
		fmt.Fprintf(os.Stderr, "walrust: the application at %s %s\n", w.app.target, text)
	}
}
