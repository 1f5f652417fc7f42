package client

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"net/url"
	"strings"
)

func init() { sql.Register("walrust", sqlDriver{}) }

type sqlDriver struct{}

var (
	_ driver.DriverContext = sqlDriver{}
	_ io.Closer            = owningConnector{}
	_ interface {
		driver.ConnBeginTx
		driver.ExecerContext
		driver.QueryerContext
		driver.Pinger
	} = (*conn)(nil)
	_ interface {
		driver.StmtExecContext
		driver.StmtQueryContext
	} = prepared{}
	_ driver.RowsColumnTypeDatabaseTypeName = (*rows)(nil)
)

func openSource(source string) (*Client, error) {
	replica, query, _ := strings.Cut(source, "?")
	var options Options
	var others []string
	for param := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(param, "=")
		if plain, err := url.PathUnescape(value); err == nil {
			value = plain
		}
		switch name {
		case "name":
			options.Name = value
		case "token":
			options.Token = value
		case "":
		default:
			others = append(others, param)
		}
	}
	if len(others) > 0 {
		// One may be a token under another name, and a directory's path is quoted in errors.
		if !strings.Contains(replica, "://") {
			return nil, errors.New("the data source has an unknown parameter: a directory takes only name and token")
		}
		replica += "?" + strings.Join(others, "&")
	}
	return Open(replica, options)
}

func (sqlDriver) OpenConnector(source string) (driver.Connector, error) {
	c, err := openSource(source)
	if err != nil {
		return nil, err
	}
	return owningConnector{connector{c}}, nil
}

func (sqlDriver) Open(source string) (driver.Conn, error) {
	c, err := openSource(source)
	if err != nil {
		return nil, err
	}
	return &conn{client: c, ownsClient: true}, nil
}

// connector gives all connections one client, so that each reads the others' writes.
type connector struct{ client *Client }

func (c connector) Connect(context.Context) (driver.Conn, error) { return &conn{client: c.client}, nil }
func (connector) Driver() driver.Driver                          { return sqlDriver{} }

// owningConnector is a connector whose client ends with its sql.DB.
type owningConnector struct{ connector }

func (o owningConnector) Close() error { return o.client.Close() }

// conn has no state on any node, except in a transaction.
type conn struct {
	client     *Client
	ownsClient bool
	tx         *transaction
}

func (c *conn) Close() (err error) {
	if c.tx != nil {
		err = c.tx.Rollback()
	}
	if c.ownsClient {
		err = errors.Join(err, c.client.Close())
	}
	return err
}

func (c *conn) Ping(ctx context.Context) error {
	_, err := c.run(ctx, "SELECT 1", nil, false)
	return err
}

func (c *conn) run(ctx context.Context, query string, values []driver.NamedValue, exec bool) (Result, error) {
	args := make([]any, len(values))
	for i, value := range values {
		args[i] = sql.Named(value.Name, value.Value)
	}
	if c.tx != nil {
		return c.tx.run(ctx, query, args, exec)
	}
	return c.client.run(ctx, query, args, exec)
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.run(ctx, query, args, true)
	if err != nil {
		return nil, err
	}
	return execResult{result.LastInsertID, result.RowsAffected}, nil
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	result, err := c.run(ctx, query, args, false)
	if err != nil {
		return nil, err
	}
	return &rows{result}, nil
}

func (c *conn) Prepare(query string) (driver.Stmt, error) { return prepared{c, query}, nil }

func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

// prepared holds only the statement's text, since each call may go to another node.
type prepared struct {
	conn  *conn
	query string
}

func (prepared) Close() error  { return nil }
func (prepared) NumInput() int { return -1 }

func (p prepared) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return p.conn.ExecContext(ctx, p.query, args)
}

func (p prepared) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return p.conn.QueryContext(ctx, p.query, args)
}

func (p prepared) Exec(args []driver.Value) (driver.Result, error) {
	return p.ExecContext(context.Background(), positional(args))
}

func (p prepared) Query(args []driver.Value) (driver.Rows, error) {
	return p.QueryContext(context.Background(), positional(args))
}

func positional(args []driver.Value) []driver.NamedValue {
	values := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		values[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	return values
}

type execResult struct{ lastInsertID, rowsAffected int64 }

func (e execResult) LastInsertId() (int64, error) { return e.lastInsertID, nil }
func (e execResult) RowsAffected() (int64, error) { return e.rowsAffected, nil }

type rows struct{ remaining Result }

func (r *rows) Columns() []string                       { return r.remaining.Columns }
func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.remaining.types[i] }
func (r *rows) Close() error                            { return nil }

func (r *rows) Next(into []driver.Value) error {
	if len(r.remaining.Rows) == 0 {
		return io.EOF
	}
	for i, value := range r.remaining.Rows[0] {
		into[i] = driverValue(value, r.remaining.types[i])
	}
	r.remaining.Rows = r.remaining.Rows[1:]
	return nil
}
