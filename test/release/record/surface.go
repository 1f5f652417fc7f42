package main

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/release"
)

// routes are those in the docs, which no build lists. Add a new release's.
var routes = []string{
	"GET /healthz", "GET /readyz", "GET /status", "GET /metrics", "GET /topology", "GET /ui", "GET /changes", "GET /db/app.db/changes",
	"GET /v2", "GET /v3", "POST /v2/pipeline", "POST /v3/pipeline", "POST /v3/cursor",
	"GET /db/app.db/v2", "GET /db/app.db/v3", "POST /db/app.db/v2/pipeline", "POST /db/app.db/v3/pipeline", "POST /db/app.db/v3/cursor",
}

// listSurface returns the text of surface.txt.
func listSurface(t harness.T, build release.Build) string {
	candidates := listCandidates(t, build)
	surface := build.Surface(t, candidates)
	for _, line := range candidates {
		if !slices.Contains(surface, line) {
			t.Fatalf("%s lists %q, and then refuses it", build.Name, line)
		}
	}
	return strings.Join(surface, "\n") + "\n"
}

// listCandidates returns the names that Surface can only try. The build lists them when it refuses a wrong one.
func listCandidates(t harness.T, build release.Build) (lines []string) {
	node := harness.NewCluster(t, harness.Directory).Node("a")
	shell := build.StartShell(t, node)
	conn := shell.Open(release.DB)
	conn.Exec("CREATE TABLE t(x); PRAGMA walrust_sync")
	register := func(options string) error {
		return conn.TryExec("SELECT walrust_register('other.db', '" + options + "')")
	}
	add := func(kind string, names []string) {
		if len(names) == 0 {
			t.Fatalf("%s lists no %s", build.Name, kind)
		}
		for _, name := range names {
			lines = append(lines, kind+" "+name)
		}
	}

	options := wordsAfter(register("wrong=1"), "the options are ")
	add("option", options)
	for _, name := range options {
		err := register("replica=store&" + name + "=wrong")
		for _, value := range append(wordsAfter(err, "use one of "), wordsAfter(err, "use on or ")...) {
			add("option", []string{name + "=" + value})
			if value == "off" {
				add("option", []string{name + "=on"})
			}
		}
	}
	add("store-parameter", wordsAfter(register("replica=s3://bucket/prefix?wrong=1"), "it takes only "))
	add("pragma", wordsAfter(conn.TryExec("PRAGMA walrust_wrong"), "walrust has "))
	add("remote-pragma", wordsAfter(shell.Open(release.DB, "vfs=walrust-remote").TryExec("PRAGMA walrust_wrong"), "it has "))

	if _, err := shell.TryOpen(release.DB, "vfs=walrust-remote&wrong=1"); err == nil {
		t.Fatalf("%s takes a wrong remote option", build.Name)
	}
	remote := wordsAfter(conn.Text("SELECT walrust_last_error()"), "the options are ")
	add("remote-option", slices.DeleteFunc(remote, func(name string) bool { return slices.Contains(options, name) }))
	add("route", routes)
	return lines
}

// wordsAfter returns the names in the list that ends a message, if intro is there.
func wordsAfter(message any, intro string) []string {
	_, list, _ := strings.Cut(fmt.Sprint(message), intro)
	list, _, _ = strings.Cut(list, "(code ")
	return slices.DeleteFunc(regexp.MustCompile(`\w+`).FindAllString(list, -1), func(word string) bool { return word == "and" })
}
