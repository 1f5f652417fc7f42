package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
)

// connections holds the open connections by name.
type connections struct {
	mu     sync.Mutex // guards byName
	byName map[string]*connection
}

// connection is exactly one SQLite connection. It is pinned outside its pool so
// that database/sql never replaces it behind a test's back.
type connection struct {
	mu    sync.Mutex // guards conn and stmts, for the length of a request
	pool  *sql.DB
	conn  *sql.Conn
	stmts map[string]*sql.Stmt
}

func (cs *connections) open(name, dsn string) error {
	pool, err := sql.Open("sqlite3", dsn)
	if err != nil {
		return err
	}
	conn, err := pool.Conn(context.Background())
	if err != nil {
		return errors.Join(err, pool.Close())
	}
	opened := &connection{pool: pool, conn: conn, stmts: map[string]*sql.Stmt{}}

	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.byName[name] != nil {
		return errors.Join(fmt.Errorf("connection %q is already open", name), opened.close())
	}
	if cs.byName == nil {
		cs.byName = map[string]*connection{}
	}
	cs.byName[name] = opened
	return nil
}

func (cs *connections) find(name string) (*connection, error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if conn := cs.byName[name]; conn != nil {
		return conn, nil
	}
	return nil, fmt.Errorf("connection %q is not open", name)
}

func (cs *connections) forget(name string) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	delete(cs.byName, name)
}

func (c *connection) close() error {
	var errs []error
	for _, stmt := range c.stmts {
		errs = append(errs, stmt.Close())
	}
	return errors.Join(append(errs, c.conn.Close(), c.pool.Close())...)
}

func (c *connection) exec(script string) error {
	_, err := c.conn.ExecContext(context.Background(), script)
	return err
}

func (c *connection) query(statement string) ([][]string, error) {
	return collect(c.conn.QueryContext(context.Background(), statement))
}

func (c *connection) prepare(name, statement string) error {
	if c.stmts[name] != nil {
		return fmt.Errorf("statement %q is already prepared", name)
	}
	stmt, err := c.conn.PrepareContext(context.Background(), statement)
	if err != nil {
		return err
	}
	c.stmts[name] = stmt
	return nil
}

func (c *connection) run(name string, args []any) ([][]string, error) {
	stmt := c.stmts[name]
	if stmt == nil {
		return nil, fmt.Errorf("statement %q is not prepared", name)
	}
	for i, arg := range args {
		number, ok := arg.(json.Number)
		if !ok {
			continue
		}
		if integer, err := number.Int64(); err == nil {
			args[i] = integer
			continue
		}
		float, err := number.Float64()
		if err != nil {
			return nil, fmt.Errorf("argument %d: %w", i+1, err)
		}
		args[i] = float
	}
	return collect(stmt.Query(args...))
}

func collect(rows *sql.Rows, err error) ([][]string, error) {
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return nil, err
	}
	values := make([]sql.NullString, len(columns))
	targets := make([]any, len(columns))
	for i := range values {
		targets[i] = &values[i]
	}
	var table [][]string
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = value.String
		}
		table = append(table, row)
	}
	return table, rows.Err()
}
