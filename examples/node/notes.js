const readline = require('node:readline');
const Database = require('better-sqlite3');
const walrust = require('walrust');

const path = walrust.register(Database, 'app.db', { replica: process.argv[2], durability: 'bucket' });
const db = new Database(path);
db.exec('CREATE TABLE IF NOT EXISTS notes(body TEXT)');
const insert = db.prepare('INSERT INTO notes VALUES (?)');
const count = db.prepare('SELECT count(*) FROM notes').pluck();

readline.createInterface({ input: process.stdin }).on('line', (line) => {
  let outcome = 'saved';
  try {
    insert.run(line);
  } catch (error) {
    if (error.code !== 'SQLITE_READONLY') throw error;
    outcome = 'not the leader';
  }
  console.log(`${outcome}, ${count.get()} in all`);
});
