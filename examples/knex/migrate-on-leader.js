// Migrates if this node leads, or with --promote. Otherwise waits until no migration is pending.
const { setTimeout } = require('node:timers/promises');
const db = require('knex').knex(require('./knexfile'));
const refused = require('./refused');

/** @returns {Promise<boolean>} */
async function pending() {
  try {
    const [, migrations] = await db.migrate.list();
    return migrations.length > 0;
  } catch (error) {
    if (refused(error)) return true; // Knex tried to create its own tables.
    throw error;
  }
}

/** @returns {Promise<void>} */
async function migrate() {
  const pragma = process.argv.includes('--promote') ? 'walrust_promote' : 'walrust_role';
  for (let attempt = 1; await pending(); attempt++) {
    const [row] = await db.raw(`PRAGMA ${pragma}`);
    if (Object.values(row)[0] === 'leader') return db.migrate.latest();
    if (attempt === 300) throw new Error('the leader has not migrated: run this once with --promote');
    console.error('waiting for the leader to migrate');
    await setTimeout(1000);
  }
}

migrate().finally(() => db.destroy());
