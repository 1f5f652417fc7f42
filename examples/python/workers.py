import multiprocessing
import sqlite3
import sys
from contextlib import closing

import walrust

# A worker skips the exit handlers, so each commit waits for the bucket instead.
PATH = walrust.register("app.db", replica=sys.argv[1], durability="bucket")


def execute(statement, *parameters):
    with closing(sqlite3.connect(PATH)) as db, db:
        return db.execute(statement, parameters).fetchone()


def save(number):
    execute("INSERT INTO notes VALUES (?)", f"note {number}")


execute("CREATE TABLE IF NOT EXISTS notes(body TEXT)")
with multiprocessing.get_context("fork").Pool(4) as pool:
    pool.map(save, range(40))
print(execute("SELECT count(*) FROM notes")[0], "in all")
