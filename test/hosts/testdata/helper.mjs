// Checks the npm package's helper with awkward names and bad options, as an ES module.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import Database from 'better-sqlite3';
import { lastError, libraryPath, load, register } from 'walrust';

assert.ok(fs.existsSync(libraryPath));
assert.ok(fs.existsSync(path.join(path.dirname(libraryPath), 'index.d.ts')));
assert.throws(() => register('app.db', {}), /driver first/);
load(Database);
load(Database);
assert.equal(lastError(Database), '');
assert.throws(() => register(Database, 'x.db', { replica: 'r', durabilty: 'bucket' }), /durabilty/);

const replica = path.resolve('a b+c&d=é');
fs.writeFileSync('junk.db', 'not a database'.repeat(100));
assert.throws(() => new Database(register(Database, 'junk.db', { replica })).exec('SELECT * FROM sqlite_master'));
assert.match(lastError(Database), /junk\.db/);

const file = register(Database, 'my 100%.db', { replica, name: 'app.db', durability: 'bucket', role: undefined });
assert.equal(file, path.resolve('my 100%.db'));
new Database(file).exec('CREATE TABLE t(x)').close();
assert.ok(fs.readdirSync(path.join(replica, 'app.db/0000')).some((name) => name.endsWith('.ltx')));
console.log('checked');
