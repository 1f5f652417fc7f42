"""A stand-in for your application, which knows nothing of walrust.

POST saves the request's body as a note. Every request is answered with all notes, one on a line.
"""

import os
import sqlite3
from contextlib import closing
from wsgiref.types import StartResponse, WSGIEnvironment

DATABASE = os.environ["DATABASE"]

with closing(sqlite3.connect(DATABASE)) as setup:
    setup.execute("CREATE TABLE IF NOT EXISTS notes(body TEXT)")


def app(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
    with closing(sqlite3.connect(DATABASE)) as db:
        if environ["REQUEST_METHOD"] == "POST":
            body = environ["wsgi.input"].read().decode()
            with db:
                db.execute("INSERT INTO notes VALUES (?)", [body])
        notes = db.execute("SELECT body FROM notes").fetchall()
    start_response("200 OK", [("Content-Type", "text/plain; charset=utf-8")])
    return [f"{note}\n".encode() for (note,) in notes]
