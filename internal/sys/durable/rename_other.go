//go:build !linux

package durable

import "errors"

func renameNoReplace(int, string, string) error { return errors.ErrUnsupported }
