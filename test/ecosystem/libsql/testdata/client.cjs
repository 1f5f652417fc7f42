// Drives walrust with libSQL's TypeScript client: node client.cjs SCENARIO URL
const assert = require("node:assert/strict");
const { createClient } = require("@libsql/client");
const hrana = require("@libsql/hrana-client");

/** @typedef {import("@libsql/client").Client | import("@libsql/client").Transaction} Executor */

const [scenario, url] = process.argv.slice(2);

/** @type {string | null} */
let bookmark = null;

/**
 * Sends back the last write's bookmark, so that a read on any node shows that write.
 * @param {Request} request
 * @returns {Promise<Response>}
 */
async function fetchWithBookmark(request) {
  if (bookmark) request.headers.set("Walrust-Bookmark", bookmark);
  const response = await fetch(request);
  bookmark = response.headers.get("Walrust-Bookmark") ?? bookmark;
  return response;
}

const transport = process.env.BOOKMARKS ? fetchWithBookmark : fetch;
const db = createClient({ url, authToken: "rw", intMode: "bigint", fetch: transport });

/** @type {(on: Executor) => Promise<import("@libsql/client").Value>} */
const count = async (on) => (await on.execute("SELECT count(*) AS n FROM notes")).rows[0].n;

/** @type {(body: string) => import("@libsql/client").InStatement} */
const insert = (body) => ({ sql: "INSERT INTO notes(body) VALUES (?)", args: [body] });

/** @type {(length: number) => ArrayBuffer} */
const blob = (length) => Uint8Array.from({ length }, (_, i) => 255 - i).buffer;

/** @type {import("@libsql/client").Value[]} */
const samples = [null, 0n, -(2n ** 63n), 2n ** 63n - 1n, 1.5, 3, -1e308, 5e-324, "", 'snow ☃ 𝄞 <\0> "=', ...[0, 1, 2, 3, 100_000].map(blob)];

/** @returns {Promise<void>} */
async function storeSamples() {
  await db.batch(["CREATE TABLE samples(value)", ...samples.map((value) => ({ sql: "INSERT INTO samples VALUES (?)", args: [value] }))], "write");
}

/** @returns {Promise<void>} */
async function checkSamples() {
  const { rows } = await db.execute("SELECT value FROM samples ORDER BY rowid");
  assert.deepEqual(rows.map((row) => row.value), samples);
}

/** @returns {Promise<void>} */
async function statements() {
  await db.executeMultiple(`
    CREATE TABLE notes(id INTEGER PRIMARY KEY, body UNIQUE);
    CREATE TABLE tags(note REFERENCES notes);
    CREATE TRIGGER tag AFTER INSERT ON notes WHEN new.body = 'tagged' BEGIN INSERT INTO tags VALUES (new.id); END;`);
  const added = await db.execute(insert("tagged"));
  assert.deepEqual([added.rowsAffected, added.lastInsertRowid, await count(db)], [1, 1n, 1n]);

  const args = { big: -(2n ** 63n), real: 1.5, text: "snow ☃ <\0>", none: null, blob: blob(2) };
  const { rows } = await db.execute({ sql: "SELECT :big AS big, @real AS real, $text AS text, :none AS none, :blob AS blob", args });
  assert.deepEqual({ ...rows[0] }, args);
  const converted = await db.execute("SELECT ?, ?, 1e999", [true, new Date(86_400_000)]);
  assert.deepEqual(Array.from(converted.rows[0]), [1n, 86_400_000, Infinity]);
  assert.deepEqual((await db.execute("SELECT id FROM notes")).columnTypes, ["INTEGER"]);
  await assert.rejects(db.execute("INSERT INTO tags VALUES (99)"), { code: "SQLITE_CONSTRAINT" });
}

/** @returns {Promise<void>} */
async function batches() {
  await db.batch([insert("a"), insert("b")], "write");
  await assert.rejects(db.batch([insert("c"), insert("a")]), { code: "SQLITE_CONSTRAINT", statementIndex: 1 });
  await assert.rejects(db.batch([insert("d")], "read"), { code: "SQLITE_READONLY" });
  assert.equal(await count(db), 3n);
  // These are more texts than the client stores on a stream at once.
  const numbers = Array.from({ length: 100 }, (_, i) => BigInt(i));
  const results = await db.batch(numbers.map((n) => `SELECT ${n}`), "read");
  assert.deepEqual(results.map((result) => result.rows[0][0]), numbers);
}

/** @returns {Promise<void>} */
async function migrations() {
  // This breaks a foreign key, which a migration may.
  await db.migrate(["DELETE FROM notes WHERE body = 'tagged'", "ALTER TABLE notes ADD COLUMN extra"]);
  assert.equal(await count(db), 2n);
  await assert.rejects(db.migrate(["DROP TABLE tags", "nonsense"]), { code: "SQLITE_ERROR" });
  await assert.rejects(db.execute("INSERT INTO tags VALUES (99)"), { code: "SQLITE_CONSTRAINT" });

  // Requests side by side leave several connections with each old schema.
  await db.execute("CREATE TABLE wide(c0)");
  for (let width = 2; width <= 4; width++) {
    await db.migrate([`ALTER TABLE wide ADD c${width}`]);
    const row = Array(width).fill("1").join();
    await Promise.all([1, 2, 3, 4].map(() => db.execute(`SELECT * FROM wide UNION SELECT ${row}`)));
    await Promise.all([1, 2, 3, 4].map(() => db.execute(`INSERT INTO wide VALUES (${row})`)));
  }
}

/** @returns {Promise<void>} */
async function transactions() {
  for (const mode of /** @type {const} */ (["write", "deferred"])) {
    const before = /** @type {bigint} */ (await count(db));
    const tx = await db.transaction(mode);
    assert.equal(await count(tx), before);
    await tx.execute(insert(mode));
    await assert.rejects(tx.batch([insert(mode)]), { code: "SQLITE_CONSTRAINT" });
    await tx.executeMultiple("SAVEPOINT s; DELETE FROM notes; ROLLBACK TO s");
    assert.deepEqual([await count(tx), await count(db)], [before + 1n, before]);
    await tx.commit();
    assert.equal(await count(db), before + 1n);
  }
  const undone = await db.transaction();
  await undone.execute("DELETE FROM notes");
  await undone.rollback();

  const readers = [await db.transaction("read"), await db.transaction("read")];
  for (const reader of readers) assert.equal(await count(reader), 4n);
  await Promise.all(
    Array.from({ length: 10 }, async (_, i) => {
      const tx = await db.transaction("write");
      await tx.execute(insert(`n${i}`));
      await tx.commit();
    }),
  );
  await db.execute(insert("last")); // whose bookmark covers the others
  for (const reader of readers) {
    assert.deepEqual([await count(reader), await count(reader), await count(db)], [4n, 4n, 15n]);
    await assert.rejects(reader.execute(insert("e")), { code: "SQLITE_READONLY" });
    reader.close();
  }
}

/** @returns {Promise<void>} */
async function tokens() {
  const reader = createClient({ url, authToken: "ro", fetch: transport });
  assert.equal(await count(reader), 15);
  await assert.rejects(reader.execute(insert("e")), { code: "SQLITE_READONLY" });
  await assert.rejects(count(createClient({ url })), { code: "UNAUTHORIZED" });
}

/**
 * The package's version 3 is Protobuf only, so the JSON endpoint is set by hand.
 * @returns {Promise<void>}
 */
async function version3() {
  const client = hrana.openHttp(url, "rw", transport);
  await client.getVersion();
  Object.assign(client, { _endpoint: { versionPath: "v3", pipelinePath: "v3/pipeline", cursorPath: "v3/cursor", version: 3, encoding: "json" } });
  const stream = client.openStream();
  assert.deepEqual((await stream.describe("SELECT id FROM notes WHERE body = :body")).paramNames, [":body"]);
  const batch = stream.batch(true);
  const begun = batch.step().run("BEGIN");
  const deleted = batch.step().condition(hrana.BatchCond.not(hrana.BatchCond.isAutocommit(batch))).query("DELETE FROM notes RETURNING id");
  await Promise.all([batch.execute(), begun]);
  assert.equal((await deleted)?.rows.length, 15);
  assert.equal(await stream.getAutocommit(), false);
  await stream.run("COMMIT");
  client.close();
  assert.equal(await count(db), 0n);
}

/** @returns {Promise<void>} */
async function unsupported() {
  await assert.rejects(createClient({ url: url.replace("http:", "ws:"), authToken: "rw" }).execute("SELECT 1"), /use an http:\/\//);
  for (const offline of [false, true]) {
    const sync = async () => createClient({ url: `file:replica-${offline}.db`, syncUrl: url, authToken: "rw", offline }).sync();
    await assert.rejects(sync, /does not sync libSQL's embedded replicas/);
  }
}

/**
 * The test kills the leader while a transaction is open, and then answers /resume.
 * @returns {Promise<void>}
 */
async function failover() {
  await db.batch(["CREATE TABLE notes(body)", insert("before")], "write");
  const lost = await db.transaction("write");
  await lost.execute(insert("lost"));
  console.error("a transaction is open");
  assert.ok((await fetch(new URL("/resume", url))).ok);
  await assert.rejects(lost.commit(), { code: "STREAM_EXPIRED", message: /node a/ });

  const again = await db.transaction("write");
  await again.execute(insert("after"));
  await again.commit();
}

/** @returns {Promise<void>} */
async function checkNotes() {
  const { rows } = await db.execute("SELECT body FROM notes ORDER BY rowid");
  assert.deepEqual(rows.map((row) => row.body), ["before", "after"]);
}

/** @type {Record<string, (() => Promise<void>)[]>} */
const scenarios = {
  features: [storeSamples, checkSamples, statements, batches, migrations, transactions, tokens, version3],
  unsupported: [unsupported],
  failover: [storeSamples, failover],
  survivors: [checkSamples, checkNotes],
};

(async () => {
  for (const step of scenarios[scenario]) await step();
})();
