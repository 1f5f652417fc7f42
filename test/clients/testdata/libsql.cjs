// Drives the database at the URL in the first argument with libSQL's own clients.
const assert = require("node:assert/strict");
const { createClient } = require("@libsql/client/http");
const hrana = require("@libsql/hrana-client");

const url = process.argv[2];
const db = createClient({ url, authToken: "rw", intMode: "bigint" });
const count = async (on) => (await on.execute("SELECT count(*) AS n FROM notes")).rows[0].n;
const insert = (body) => ({ sql: "INSERT INTO notes(body) VALUES (?)", args: [body] });

async function statements() {
  await db.executeMultiple(`
    CREATE TABLE notes(id INTEGER PRIMARY KEY, body UNIQUE);
    CREATE TABLE tags(note REFERENCES notes);
    CREATE TRIGGER tag AFTER INSERT ON notes WHEN new.body = 'tagged' BEGIN INSERT INTO tags VALUES (new.id); END;`);
  const added = await db.execute(insert("tagged"));
  assert.deepEqual([added.rowsAffected, added.lastInsertRowid, await count(db)], [1, 1n, 1n]);

  const args = { big: -(2n ** 63n), real: 1.5, text: "snow ☃ <\0>", none: null, blob: new Uint8Array([0, 255]).buffer };
  const { rows } = await db.execute({ sql: "SELECT :big AS big, @real AS real, $text AS text, :none AS none, :blob AS blob", args });
  assert.deepEqual({ ...rows[0] }, args);
  assert.deepEqual((await db.execute("SELECT id FROM notes")).columnTypes, ["INTEGER"]);
  await assert.rejects(db.execute("INSERT INTO tags VALUES (99)"), { code: "SQLITE_CONSTRAINT" });
}

async function batches() {
  await db.batch([insert("a"), insert("b")], "write");
  await assert.rejects(db.batch([insert("c"), insert("a")]), { code: "SQLITE_CONSTRAINT", statementIndex: 1 });
  await assert.rejects(db.batch([insert("d")], "read"), { code: "SQLITE_READONLY" });
  assert.equal(await count(db), 3n);
  // This breaks a foreign key, which a migration may.
  await db.migrate(["DELETE FROM notes WHERE body = 'tagged'", "ALTER TABLE notes ADD COLUMN extra"]);
  assert.equal(await count(db), 2n);
}

async function transactions() {
  for (const mode of ["write", "deferred"]) {
    const before = await count(db);
    const tx = await db.transaction(mode);
    assert.equal(await count(tx), before);
    await tx.execute(insert(mode));
    assert.deepEqual([await count(tx), await count(db)], [before + 1n, before]);
    await tx.commit();
    assert.equal(await count(db), before + 1n);
  }
  const undone = await db.transaction();
  await undone.execute("DELETE FROM notes");
  await undone.rollback();

  const reader = await db.transaction("read");
  assert.equal(await count(reader), 4n);
  await Promise.all(Array.from({ length: 20 }, (_, i) => db.execute(insert(`n${i}`))));
  assert.deepEqual([await count(reader), await count(db)], [4n, 24n]);
  reader.close();
}

async function tokens() {
  const reader = createClient({ url, authToken: "ro" });
  assert.equal(await count(reader), 24);
  await assert.rejects(reader.execute(insert("e")), { code: "SQLITE_READONLY" });
  await assert.rejects(count(createClient({ url })), { code: "UNAUTHORIZED" });
}

// The package's version 3 is Protobuf only, so the JSON endpoint is set by hand.
async function version3() {
  const client = hrana.openHttp(url, "rw");
  await client.getVersion();
  client._endpoint = { versionPath: "v3", pipelinePath: "v3/pipeline", cursorPath: "v3/cursor", version: 3, encoding: "json" };
  const stream = client.openStream();
  assert.deepEqual((await stream.describe("SELECT id FROM notes WHERE body = :body")).paramNames, [":body"]);
  const batch = stream.batch(true);
  const begun = batch.step().run("BEGIN");
  const deleted = batch.step().condition(hrana.BatchCond.not(hrana.BatchCond.isAutocommit(batch))).query("DELETE FROM notes RETURNING id");
  await Promise.all([batch.execute(), begun]);
  assert.equal((await deleted).rows.length, 24);
  assert.equal(await stream.getAutocommit(), false);
  await stream.run("COMMIT");
  client.close();
  assert.equal(await count(db), 0n);
}

(async () => {
  for (const check of [statements, batches, transactions, tokens, version3]) await check();
  console.log("checked");
})();
