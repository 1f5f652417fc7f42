/** @type {(knex: import('knex').Knex) => Promise<void>} */
exports.up = (knex) =>
  knex.schema.createTable('notes', (table) => {
    table.increments();
    table.text('body').notNullable();
  });

/** @type {(knex: import('knex').Knex) => Promise<void>} */
exports.down = (knex) => knex.schema.dropTable('notes');
