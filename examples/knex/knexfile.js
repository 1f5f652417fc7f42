const Database = require('better-sqlite3');
const walrust = require('walrust');

/** @type {import('knex').Knex.Config} */
module.exports = {
  client: 'better-sqlite3',
  connection: { filename: walrust.register(Database, process.env.DATABASE_PATH ?? 'app.db') },
  useNullAsDefault: true,
  // A node of the old release must be able to restart after the new one has migrated.
  migrations: { disableMigrationsListValidation: true },
};
