'use strict';

const libraryPath = require('node:path').join(__dirname, 'libwalrust.so');

function select(Database, expression, ...parameters) {
  if (typeof Database !== 'function') {
    throw new TypeError("walrust takes the driver first: pass require('better-sqlite3') or require('node:sqlite').DatabaseSync");
  }
  // node:sqlite needs the option, and better-sqlite3 ignores it.
  const db = new Database(':memory:', { allowExtension: true });
  try {
    db.loadExtension(libraryPath);
    return db.prepare(`SELECT ${expression} AS result`).get(...parameters).result ?? '';
  } finally {
    db.close();
  }
}

function load(Database) {
  select(Database, 'NULL');
}

function register(Database, path, options = {}) {
  // SQLite does not read "+" as a space, which is how URLSearchParams would write one.
  const query = Object.entries(options)
    .filter(([, value]) => value !== undefined && value !== null)
    .map((pair) => pair.map(encodeURIComponent).join('='))
    .join('&');
  return select(Database, 'walrust_register(?, ?)', path, query);
}

function lastError(Database) {
  return select(Database, 'walrust_last_error()');
}

module.exports = { libraryPath, load, register, lastError };
