package gateway_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/mattn/go-sqlite3"

	"github.com/walrust-go/walrust/gateway"
	"github.com/walrust-go/walrust/vfs"
)

func Example() {
	dir, err := os.MkdirTemp("", "walrust-example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	defer func() { _ = vfs.Shutdown(context.Background()) }()

	// In a cluster the replica is a bucket, and each node adds address=URL, at which
	// the other nodes reach its gateway.
	uri := "file:" + dir + "/app.db?vfs=walrust&replica=" + dir + "/replica"
	db, err := sql.Open("sqlite3", uri)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	mux := http.NewServeMux()
	mux.HandleFunc("POST /setup", func(w http.ResponseWriter, r *http.Request) {
		_, err := db.ExecContext(r.Context(), "CREATE TABLE notes(body TEXT)")
		switch failure, _ := errors.AsType[sqlite3.Error](err); {
		case failure.Code == sqlite3.ErrReadonly: // the lease has just moved: try the next leader
			w.WriteHeader(http.StatusMisdirectedRequest)
		case err != nil:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		default:
			w.WriteHeader(http.StatusCreated)
		}
	})
	g, err := gateway.New(uri, mux, gateway.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer g.Close()

	// A program would call http.ListenAndServe(addr, g).
	response := httptest.NewRecorder()
	g.ServeHTTP(response, httptest.NewRequest(http.MethodPost, "/setup", nil))
	fmt.Println("status:", response.Code)
	fmt.Println("has a bookmark:", response.Header().Get("Walrust-Bookmark") != "")
	// Output:
	// status: 201
	// has a bookmark: true
}
