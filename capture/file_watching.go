package capture

// This file has what the node calls about writers that do not load the shim.

// NoticeOutsideWriters reports whether such writers are expected, or have lately been at work
// on a leader's file. While it does, the node is to call WatchWAL.
func (f *File) NoticeOutsideWriters() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.watcher.Notice()
	return f.watcher.Wanted()
}

// WatchWAL lets the WAL be checkpointed and restarted as far as that loses no page number, and
// restarts a long one. It reports whether the WAL has changed since the last call. With count,
// it adds the commits of expected writers to the control block's Commits.
//
// A late call loses nothing. It only lets the WAL grow, and keeps an application's checkpoint waiting.
func (f *File) WatchWAL(count bool) (moved bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	moved, err = f.watcher.Look()
	if count {
		f.watcher.Count()
	}
	return moved, err
}
