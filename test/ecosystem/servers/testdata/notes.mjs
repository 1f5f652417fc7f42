// Saves a note for each POST, and answers with the count of notes and the pid.
import { createServer } from 'node:http';
import { DatabaseSync } from 'node:sqlite';
import { register } from 'walrust';

const SQLITE_READONLY = 8;

const db = new DatabaseSync(register(DatabaseSync, 'app.db'));
db.exec('CREATE TABLE IF NOT EXISTS notes(body TEXT)');

/** @returns {string} */
function save() {
  try {
    db.exec("INSERT INTO notes VALUES ('note')");
    return 'saved';
  } catch (error) {
    if (error.errcode !== SQLITE_READONLY) throw error;
    return 'refused';
  }
}

const [host, port] = process.argv[2].split(':');
createServer((request, response) => {
  const outcome = request.method === 'POST' ? save() : 'read';
  response.end(`${outcome} ${db.prepare('SELECT count(*) AS n FROM notes').get().n} ${process.pid}`);
}).listen(Number(port), host);
