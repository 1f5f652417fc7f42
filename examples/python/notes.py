import sqlite3
import sys

import walrust

db = sqlite3.connect(walrust.register("app.db", replica=sys.argv[1], durability="bucket"))
db.execute("CREATE TABLE IF NOT EXISTS notes(body TEXT)")

for line in sys.stdin:
    outcome = "saved"
    try:
        with db:
            db.execute("INSERT INTO notes VALUES (?)", [line.rstrip("\n")])
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY:
            raise
        outcome = "not the leader"
    (count,) = db.execute("SELECT count(*) FROM notes").fetchone()
    print(f"{outcome}, {count} in all", flush=True)
