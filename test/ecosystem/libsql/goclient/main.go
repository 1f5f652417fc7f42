// Command goclient drives walrust with libSQL's Go client: goclient SCENARIO URL.
// It is a module of its own, so that walrust's users do not depend on that client.
package main

import (
	"context"
	"database/sql"
	"log"
	"net/http"
	"os"
	"reflect"
	"strings"
	"sync/atomic"

	"github.com/tursodatabase/libsql-client-go/libsql"
)

var scenarios = map[string][]func(db *sql.DB, url string){
	"features":    {storeSamples, checkSamples, statements, scripts, migrations, transactions, readOnly, refusals},
	"unsupported": {unsupported},
	"failover":    {storeSamples, failover},
	"survivors":   {checkSamples, checkNotes},
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 || scenarios[os.Args[1]] == nil {
		log.Fatal("usage: goclient features|unsupported|failover|survivors URL")
	}
	if os.Getenv("BOOKMARKS") != "" {
		http.DefaultClient.Transport = &bookmarks{} // the client has no option for a transport
	}
	db := open(os.Args[2], "rw")
	for _, step := range scenarios[os.Args[1]] {
		step(db, os.Args[2])
	}
}

// bookmarks sends back the last write's bookmark, so that a read on any node shows that write.
type bookmarks struct{ last atomic.Pointer[string] }

func (b *bookmarks) RoundTrip(request *http.Request) (*http.Response, error) {
	if last := b.last.Load(); last != nil {
		request = request.Clone(request.Context())
		request.Header.Set("Walrust-Bookmark", *last)
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	if err == nil && response.Header.Get("Walrust-Bookmark") != "" {
		b.last.Store(new(response.Header.Get("Walrust-Bookmark")))
	}
	return response, err
}

func open(url, token string) *sql.DB {
	return sql.OpenDB(must(libsql.NewConnector(url, libsql.WithAuthToken(token))))
}

// executor is a DB, a Conn or a Tx.
type executor interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

func try(on executor, query string, args ...any) error {
	_, err := on.ExecContext(context.Background(), query, args...)
	return err
}

func exec(on executor, query string, args ...any) { check(try(on, query, args...)) }

// column returns the values of a query that has one column.
func column(on executor, query string, args ...any) (values []any) {
	rows := must(on.QueryContext(context.Background(), query, args...))
	defer rows.Close()
	for rows.Next() {
		var value any
		check(rows.Scan(&value))
		values = append(values, value)
	}
	check(rows.Err())
	return values
}

// The checks panic, so that a failure shows its line.

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[V any](value V, err error) V {
	check(err)
	return value
}

func equal(got []any, want ...any) {
	if !reflect.DeepEqual(got, want) {
		log.Panicf("got %#.40v, want %#.40v", got, want)
	}
}

func fails(err error, part string) {
	if err == nil || !strings.Contains(err.Error(), part) {
		log.Panicf("got the error %v, want one with %q", err, part)
	}
}
