package harness

import (
	"maps"
	"slices"
	"strings"
)

// options holds URI parameters by name, unescaped.
type options map[string]string

// uriEscaper escapes what SQLite, go-sqlite3 or the shell's quoting would
// misread, and leaves the rest as a person would type it.
var uriEscaper = strings.NewReplacer(
	"%", "%25", "?", "%3F", "#", "%23", "&", "%26", ";", "%3B", "'", "%27", " ", "%20")

func (o options) with(changes ...string) options {
	merged := options{}
	maps.Copy(merged, o)
	for _, change := range changes {
		for pair := range strings.SplitSeq(change, "&") {
			if name, value, _ := strings.Cut(pair, "="); value != "" {
				merged[name] = value
			} else {
				delete(merged, name)
			}
		}
	}
	return merged
}

func (o options) uri(path string) string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(o)) {
		pairs = append(pairs, name+"="+uriEscaper.Replace(o[name]))
	}
	return "file:" + uriEscaper.Replace(path) + "?" + strings.Join(pairs, "&")
}

func (o options) environment() []string {
	var env []string
	for name, value := range o {
		env = append(env, "WALRUST_"+strings.ToUpper(name)+"="+value)
	}
	return env
}
