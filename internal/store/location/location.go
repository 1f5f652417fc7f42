// Package location parses a replica URL, and opens the store that it names. Everything
// that takes a replica from a user goes through it.
package location

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/dirstore"
	"github.com/walrust-go/walrust/internal/store/s3store"
)

// Location is a prefix in a bucket, or a directory. Spellings of one URL parse
// to equal values, so it can key a map. Printing it never shows a secret.
type Location struct {
	dir string // absolute; empty for a bucket
	s3  s3store.Config
}

// escape covers only what Parse would trim or read as syntax, and what a
// terminal would not show, so that names in any script stay readable.
func escape(text string) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		char := text[:size]
		if r == utf8.RuneError || !unicode.IsPrint(r) || strings.ContainsRune("%?# ", r) {
			char = url.PathEscape(char)
		}
		out.WriteString(char)
		text = text[size:]
	}
	return out.String()
}

// String returns the canonical URL, without its parameters.
func (l Location) String() string {
	switch {
	case l.dir != "":
		return "file://" + escape(filepath.ToSlash(l.dir))
	case l.s3.Bucket != "":
		return "s3://" + path.Join(l.s3.Bucket, escape(l.s3.Prefix))
	}
	return ""
}

// Dir returns the directory of a file:// replica, and "" for a bucket.
func (l Location) Dir() string { return l.dir }

// Split takes URL/DB apart into the replica and the name of the database.
func (l Location) Split() (parent Location, last string, err error) {
	parent = l
	if l.dir != "" {
		parent.dir = filepath.Dir(l.dir)
		_, last = filepath.Split(l.dir)
	} else {
		var prefix string
		prefix, last = path.Split(l.s3.Prefix)
		parent.s3.Prefix = strings.TrimSuffix(prefix, "/")
	}
	if last == "" {
		return Location{}, "", fmt.Errorf("%s names no database; add its name, as in %s/app.db", l, strings.TrimSuffix(l.String(), "/"))
	}
	return parent, last, nil
}

// WithAWS makes a bucket use a program's own configuration in place of the environment's.
// Two locations are then equal only if they hold the same pointer. A directory ignores cfg.
func (l Location) WithAWS(cfg *aws.Config) Location {
	if l.s3.Bucket != "" {
		l.s3.AWS = cfg
	}
	return l
}

// Open returns the store, which is also a store.Streamer. It does not use the
// network and creates nothing.
func (l Location) Open(ctx context.Context) (store.Store, error) {
	switch {
	case l.dir != "":
		return dirstore.New(l.dir), nil
	case l.s3.Bucket != "":
		return s3store.New(ctx, l.s3)
	}
	return nil, errors.New("no replica is set")
}
