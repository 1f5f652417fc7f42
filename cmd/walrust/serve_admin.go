package main

import (
	"context"
	"net/http"
	"sync"

	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/admin"
	"github.com/walrust-go/walrust/internal/node"
)

// mountAdmin adds the operators' routes for the node of an open database. When ctx
// ends, or at stop, the node turns unready and its feeds close.
func mountAdmin(ctx context.Context, mux *http.ServeMux, database string, tokens access.Tokens) (stop func(), err error) {
	watched, err := node.Watch(database)
	if err != nil {
		return nil, err
	}
	routes := admin.New(watched, tokens)
	routes.Mount(mux)
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { routes.Run(ctx) })
	return func() { cancel(); running.Wait() }, nil
}
