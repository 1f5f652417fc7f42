// Command loadvfs is built with -buildmode=c-shared into libwalrust, the
// loadable SQLite extension. It must never import a SQLite of its own: two copies
// in one process drop each other's file locks.
package main

/*
#cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter

#include "../../cext/extension.h"

int sqlite3_walrust_init(sq_connection *db, char **error, const sq_function *api) { return wr_load(db, error, api); }
*/
import "C"

import _ "github.com/walrust-go/walrust/cext"

func main() {}
