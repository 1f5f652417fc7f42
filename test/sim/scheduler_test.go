package sim

import (
	"container/heap"
	"fmt"
	"iter"
	"math/rand/v2"
	"runtime/debug"
	"time"
)

// scheduler runs events and coroutines one at a time, in simulated time.
type scheduler struct {
	rand    *rand.Rand
	now     time.Duration
	queue   eventQueue
	planned int
	running *task // nil inside a plain event
	tasks   []*task

	failure *failure // the first
	tracing bool
	trace   []string
}

// failure is a broken promise.
type failure struct {
	check  check
	detail string
}

func (f *failure) String() string { return fmt.Sprintf("[%s] %s", f.check, f.detail) }

func (s *scheduler) fail(c check, format string, args ...any) {
	if s.failure == nil {
		s.failure = &failure{c, fmt.Sprintf(format, args...)}
		s.logf("FAILED %s", s.failure)
	}
}

func (s *scheduler) logf(format string, args ...any) {
	if s.tracing {
		s.trace = append(s.trace, fmt.Sprintf("%10.4f ", s.now.Seconds())+fmt.Sprintf(format, args...))
	}
}

func (s *scheduler) chance(p float64) bool { return p > 0 && s.rand.Float64() < p }

func (s *scheduler) between(low, high time.Duration) time.Duration {
	return low + time.Duration(s.rand.Int64N(int64(high-low)+1))
}

func pick[T any](s *scheduler, choices ...T) T { return choices[s.rand.IntN(len(choices))] }

type event struct {
	at    time.Duration
	order int
	run   func()
}

type eventQueue []*event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *eventQueue) Push(e any)   { *q = append(*q, e.(*event)) }

func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || (q[i].at == q[j].at && q[i].order < q[j].order)
}

func (q *eventQueue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}

func (s *scheduler) after(d time.Duration, run func()) {
	s.planned++
	heap.Push(&s.queue, &event{at: s.now + d, order: s.planned, run: run})
}

func (s *scheduler) runNext() {
	e := heap.Pop(&s.queue).(*event)
	s.now = e.at
	e.run()
}

// task is a goroutine of the real program.
type task struct {
	*scheduler
	name string
	// pausedUntil is its machine's, and holds back every resumption.
	pausedUntil *time.Duration

	next       func() (struct{}, bool)
	stop       func()
	yield      func(struct{}) bool
	generation int // voids the resumptions planned before the latest
	dead       bool

	asleep, notified bool
}

// killed unwinds the stack of a task.
type killed struct{}

func (s *scheduler) spawn(name string, pausedUntil *time.Duration, body func()) *task {
	t := &task{scheduler: s, name: name, pausedUntil: pausedUntil}
	t.next, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			t.dead = true
			if cause := recover(); cause != nil && cause != (killed{}) {
				s.fail(noPanic, "%s: %v\n%s", name, cause, debug.Stack())
			}
		}()
		t.yield = yield
		body()
	})
	s.tasks = append(s.tasks, t)
	t.resumeIn(0)
	return t
}

func (t *task) resumeIn(d time.Duration) {
	t.generation++
	turn := t.generation
	t.after(d, func() {
		switch {
		case t.dead || t.generation != turn:
		case t.pausedUntil != nil && *t.pausedUntil > t.now:
			t.resumeIn(*t.pausedUntil - t.now + t.between(0, time.Millisecond))
		default:
			t.running = t
			t.next()
			t.running = nil
		}
	})
}

// suspend gives up the processor for d.
func (t *task) suspend(d time.Duration) {
	t.resumeIn(d)
	if !t.yield(struct{}{}) {
		panic(killed{})
	}
}

// notify ends the task's present or next interruptible wait.
func (t *task) notify() {
	t.notified = true
	t.recheck()
}

// recheck makes a sleeping task look for a notification, and at its clock.
func (t *task) recheck() {
	if t.asleep {
		t.resumeIn(t.between(0, time.Millisecond))
	}
}

// kill ends the task where it stands. Only a plain event may call it.
func (t *task) kill() {
	t.dead = true
	t.stop()
}

func (s *scheduler) killAll() {
	for _, t := range s.tasks {
		t.kill()
	}
}
