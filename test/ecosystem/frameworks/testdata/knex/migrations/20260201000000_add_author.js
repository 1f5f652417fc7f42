/** @type {(knex: import('knex').Knex) => Promise<void>} */
exports.up = async (knex) => {
  await knex.schema.alterTable('notes', (table) => table.text('author'));
  await knex('notes').insert({ body: 'migrated', author: 'release 2' });
};

/** @type {(knex: import('knex').Knex) => Promise<void>} */
exports.down = (knex) => knex.schema.alterTable('notes', (table) => table.dropColumn('author'));
