"""Checks the wheel's helper with awkward names, a forked child and bad options."""

import base64
import hashlib
import importlib.metadata
import os
import pathlib
import sqlite3
from contextlib import closing

import walrust


def fails(error, call, *args, **options):
    try:
        call(*args, **options)
    except error as caught:
        return str(caught)
    raise AssertionError(f"{call.__name__} accepted {args} {options}")


for file in importlib.metadata.files("walrust"):
    if file.hash:
        digest = base64.urlsafe_b64encode(hashlib.sha256(file.read_binary()).digest())
        assert digest.decode().rstrip("=") == file.hash.value, file

walrust.load()
walrust.load()
assert walrust.last_error() == ""
fails(sqlite3.OperationalError, sqlite3.connect, "file:lost.db?vfs=walrust", uri=True)
assert "replica" in walrust.last_error()
assert "durabilty" in fails(sqlite3.OperationalError, walrust.register, "x.db", replica="r", durabilty="bucket")

store = pathlib.Path("a b+c&d=é").absolute()
path = walrust.register(pathlib.Path("my 100%.db"), replica=store, name="app.db", durability="bucket", role=None)
assert path == os.path.abspath("my 100%.db")
with closing(sqlite3.connect(path)) as db:
    db.execute("CREATE TABLE t(x)")
assert list(store.glob("app.db/0000/*.ltx"))

if os.fork() == 0:
    with closing(sqlite3.connect(walrust.register("child.db", replica=store, durability="bucket"))) as db:
        db.execute("CREATE TABLE t(x)")
    os._exit(0)
assert os.wait()[1] == 0
assert list(store.glob("child.db/0000/*.ltx"))
print("checked")
