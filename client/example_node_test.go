//go:build cgo

package client_test

import (
	"context"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/walrust-go/walrust/internal/http/serve"
	"github.com/walrust-go/walrust/vfs"
)

// startServer stands in for `walrust serve --replica DIR app.db`, in this process.
func startServer() (replica string, stop func()) {
	dir, err := os.MkdirTemp("", "walrust-example")
	if err != nil {
		log.Fatal(err)
	}
	replica = dir + "/replica"
	mux := http.NewServeMux()
	listener := httptest.NewServer(mux)
	uri := "file:" + dir + "/app.db?vfs=walrust&replica=" + replica + "&address=" + listener.URL
	server, err := serve.Open(serve.Config{URIs: []string{uri}, Address: listener.URL, Limits: serve.DefaultLimits()})
	if err != nil {
		log.Fatal(err)
	}
	server.Mount(mux)
	return replica, func() {
		listener.Close()
		server.Close()
		if err := vfs.Shutdown(context.Background()); err != nil {
			log.Fatal(err)
		}
		_ = os.RemoveAll(dir)
	}
}
