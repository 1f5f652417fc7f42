// Package check validates the arguments of store calls, so that every store
// refuses the same arguments. The stores and package location call it.
package check

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/walrust-go/walrust/internal/store"
)

// Key refuses keys that could leave the prefix or that have two spellings.
func Key(key string) error {
	if !fs.ValidPath(key) || key == "." || strings.ContainsRune(key, 0) {
		return fmt.Errorf(`invalid key %q: it must be UTF-8 with no empty, "." or ".." part`, key)
	}
	return nil
}

// Dir accepts the root, which is empty, or a key followed by "/".
func Dir(dir string) error {
	if dir == "" {
		return nil
	}
	key, ok := strings.CutSuffix(dir, "/")
	if !ok {
		return fmt.Errorf(`invalid directory %q: it must end in "/"`, dir)
	}
	return Key(key)
}

// Range validates the arguments of GetRange.
func Range(key string, offset, n int64) error {
	if offset < 0 || n < 0 {
		return fmt.Errorf("invalid range of %d bytes at offset %d", n, offset)
	}
	return Key(key)
}

// Put validates the arguments of Put.
func Put(key string, cond store.Condition) error {
	if cond.Absent && cond.ETag != "" {
		return errors.New("invalid condition: an absent object has no ETag")
	}
	return Key(key)
}
