/**
 * Says whether a write failed because this node does not lead.
 * @param {unknown} error
 * @returns {boolean}
 */
module.exports = (error) => error instanceof Error && 'code' in error && error.code === 'SQLITE_READONLY';
