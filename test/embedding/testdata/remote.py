"""A Python application that runs whatever code the tests send it.

It dials the loopback port in its first argument, sends its process id, and then
answers one line of JSON with another. A forked child dials again, so the tests
drive every process alike. It exits when the tests hang up.
"""

import ast
import json
import os
import signal
import socket
import sqlite3
import sys
import traceback
from typing import Any, Iterator

PORT = int(sys.argv[1])
LIBRARY = sys.argv[2]
# Ends a process that hangs after the tests themselves have been killed.
LIFETIME_SECONDS = 900


class Forked(Exception):
    """Takes a new child out of the request that its parent will answer."""


def fork() -> int:
    pid = os.fork()
    if pid == 0:
        raise Forked
    return pid


def load(library: str = LIBRARY) -> None:
    loader = sqlite3.connect(":memory:")
    loader.enable_load_extension(True)
    loader.load_extension(library)
    loader.close()


def connect(name: str, timeout: float = 60) -> sqlite3.Connection:
    return sqlite3.connect(
        name,
        uri=name.startswith("file:"),
        timeout=timeout,
        isolation_level=None,
        check_same_thread=False,
        # walrust's pragmas act when they are prepared.
        cached_statements=0,
    )


def statements(script: str) -> Iterator[str]:
    """Splits a script, because executescript commits any open transaction."""
    pending = ""
    for piece in script.split(";"):
        pending += piece + ";"
        if sqlite3.complete_statement(pending):
            yield pending
            pending = ""
    if pending:
        yield pending


def run(db: sqlite3.Connection, script: str) -> list[list[str]]:
    rows = [row for statement in statements(script) for row in db.execute(statement)]
    return [["" if value is None else str(value) for value in row] for row in rows]


def evaluate(code: str) -> Any:
    """Runs code, and returns the value of its last line if that is an expression."""
    module = ast.parse(code)
    last = module.body[-1]
    if not isinstance(last, ast.Expr):
        exec(compile(module, "<test>", "exec"), globals())
        return None
    module.body.pop()
    exec(compile(module, "<test>", "exec"), globals())
    return eval(compile(ast.Expression(last.value), "<test>", "eval"), globals())


def answer(code: str) -> dict[str, Any]:
    try:
        return {"value": evaluate(code)}
    except Forked:
        raise
    except Exception as error:
        if hasattr(error, "sqlite_errorcode"):
            return {"error": str(error), "code": error.sqlite_errorcode}
        return {"error": traceback.format_exc()}


def serve() -> None:
    signal.alarm(LIFETIME_SECONDS)
    with socket.create_connection(("127.0.0.1", PORT)) as link, link.makefile("rb") as requests:
        link.sendall(json.dumps({"value": os.getpid()}).encode() + b"\n")
        for request in requests:
            reply = answer(json.loads(request))
            link.sendall(json.dumps(reply, default=repr).encode() + b"\n")


while True:
    try:
        serve()
        break
    except Forked:
        continue
