"""The same application, with the library loaded before it opens its database."""

import os
import sqlite3
from contextlib import closing
from wsgiref.types import StartResponse, WSGIEnvironment

with closing(sqlite3.connect(":memory:")) as loader:
    loader.enable_load_extension(True)
    loader.load_extension("libwalrust")
    # The options come from the environment.
    loader.execute("SELECT walrust_register(?, '')", [os.environ["DATABASE"]])

# Only now, because it opens the database.
import notes


def app(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
    try:
        return notes.app(environ, start_response)
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY:
            raise
        # Nothing was written. On this status, `walrust proxy` takes the request to the leader.
        start_response("421 Misdirected Request", [("Content-Type", "text/plain")])
        return [b"not the leader\n"]
