const { createServer } = require('node:http');
const { text } = require('node:stream/consumers');
const db = require('knex').knex(require('./knexfile'));
const refused = require('./refused');

const address = new URL('http://127.0.0.1:3000');

createServer(async (request, response) => {
  try {
    if (request.method === 'POST') {
      await db('notes').insert({ body: new URLSearchParams(await text(request)).get('body') });
      response.writeHead(201).end();
    } else {
      response.end(JSON.stringify(await db('notes').orderBy('id').pluck('body')));
    }
  } catch (error) {
    if (!refused(error)) console.error(error);
    // walrust proxy takes a request that is answered with 421 to the leader.
    response.writeHead(refused(error) ? 421 : 500).end();
  }
}).listen(Number(address.port), address.hostname);
