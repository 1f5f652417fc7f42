import os
import sqlite3
from contextlib import closing

import walrust

# With --preload this runs before the fork, so it leaves no connection open.
PATH = walrust.register("app.db", durability="bucket")
with closing(sqlite3.connect(PATH)) as setup:
    setup.execute("CREATE TABLE IF NOT EXISTS notes(body TEXT, worker INTEGER)")


def app(environ, start_response):
    status = "200 OK"
    with closing(sqlite3.connect(PATH)) as db:
        if environ["REQUEST_METHOD"] == "POST":
            body = environ["wsgi.input"].read().decode()
            try:
                with db:
                    db.execute("INSERT INTO notes VALUES (?, ?)", [body, os.getpid()])
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_READONLY:
                    raise
                status = "503 Not The Leader"
        (count,) = db.execute("SELECT count(*) FROM notes").fetchone()
    start_response(status, [("Content-Type", "text/plain")])
    return [f"{count} in all\n".encode()]
