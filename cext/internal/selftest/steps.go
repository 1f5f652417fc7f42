package selftest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/walrust-go/walrust/internal/ltx/wal"
)

// SQLite's primary result codes.
const (
	codeError    = 1
	codeBusy     = 5
	codeNoMemory = 7
	codeReadOnly = 8
	codeIO       = 10
	codeFull     = 13
	codeCantOpen = 14
)

// LacksResources reports whether a failure of Run may come from a limit on the process, and not from SQLite.
func LacksResources(err error) bool {
	_, fromSystem := errors.AsType[syscall.Errno](err)
	return (fromSystem && !errors.Is(err, fs.ErrNotExist)) ||
		hasCode(err, codeNoMemory) || hasCode(err, codeIO) || hasCode(err, codeFull) || hasCode(err, codeCantOpen)
}

// all runs steps in order, up to the first failure.
func all(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *Scratch) exec(sql string) error {
	_, err := s.conn.Query(sql)
	if err != nil {
		return fmt.Errorf("%.40s: %w", sql, err)
	}
	return nil
}

func (s *Scratch) expect(sql, want string) error {
	got, err := s.conn.Query(sql)
	if err == nil && got != want {
		err = fmt.Errorf("it gave %q, and not %q", got, want)
	}
	if err != nil {
		return fmt.Errorf("%.40s: %w", sql, err)
	}
	return nil
}

func hasCode(err error, code int) bool {
	cause, ok := errors.AsType[Error](err)
	return ok && cause.Code == code
}

func (s *Scratch) expectFailure(sql string, code int) error {
	_, err := s.conn.Query(sql)
	switch {
	case err == nil:
		return fmt.Errorf("%.40s succeeded", sql)
	case !hasCode(err, code):
		return fmt.Errorf("%.40s: %w, and not code %d", sql, err, code)
	}
	return nil
}

// commit runs a script that commits once. The commit must be counted, and whole in
// the WAL, when the shim waits for it; the wait then ends with waitResult.
func (s *Scratch) commit(sql string, waitResult error) error {
	before, err := s.db.Header()
	if err != nil {
		return err
	}
	want, outcome := s.control.Commits.Load()+1, errors.New("the commit did not wait")
	s.onCommit = func(serial uint64) error {
		outcome = s.db.Read(func(v wal.View) error {
			if v.Cursor == before.Cursor || serial != want || s.control.Committing.Load() != 0 {
				return errors.New("the commit waited before it was published and counted")
			}
			return v.Verify()
		})
		return waitResult
	}
	defer func() { s.onCommit = nil }()
	if waitResult != nil {
		err = s.expectFailure(sql, codeIO)
	} else {
		err = s.exec(sql)
	}
	if err != nil {
		return err
	}
	return outcome
}

// applyUserVersion changes the database as a follower applies a batch.
func (s *Scratch) applyUserVersion(version uint32) error {
	const userVersionOffset = 60
	return s.db.Write(func(tx *wal.Tx) error {
		page := make([]byte, s.db.PageSize())
		if err := tx.Before.ReadPage(1, page); err != nil {
			return err
		}
		binary.BigEndian.PutUint32(page[userVersionOffset:], version)
		if err := tx.Put(1, page); err != nil {
			return err
		}
		_, err := tx.Commit(tx.Before.PageCount)
		return err
	})
}
