// Package sidefile owns the files that walrust keeps beside a database, in the
// directory {database}-walrust. Package capture reads and writes them, the shim's
// callbacks add to the journal and raise the floor, and `walrust restore` forgets
// them. The package has no locks: each type serves one goroutine at a time.
//
//	name           holds                                         synced
//	identity.json  the log's id, and the epochs led (Identity)   always
//	state          the file's position in the log (State)        at a clean stop
//	sums           a checksum of each page (Cache)               at a clean stop
//	spool/         batches sealed and not yet shipped (Spool)    at a clean stop
//	journal        pages written before WAL restarts (Journal)   never
//	floor          batches that the main file holds (Floor)      always
//	rescued/       copies of what left the log's history         always
//	tmp/           scratch files                                 never
//
// Numbers are big-endian, and sizes below are in bytes. The state, the floor and
// each entry of the journal are framed:
//
//	length of the payload (4) | CRC-32 of the payload (4) | payload
//
// A torn or damaged frame reads as missing, which costs a comparison with the log
// and never a commit. The payloads are:
//
//	state:    State as JSON
//	floor:    count of batches (8) | inode of the main file (8)
//	journal:  old salt (8) | new salt (8) | old frame count (4) | count of commits (8) | page numbers (4 each)
//
// The sums file has no frames, since State.Sum checks its total. For each page, in order:
//
//	LTX's CRC-64 (8) | xxHash (8)
//
// A file in spool/ is a batch in LTX format, under the name that it will have in the bucket.
package sidefile
