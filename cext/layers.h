/* Checks for codecs and other VFS shims. */
#ifndef WALRUST_LAYERS_H
#define WALRUST_LAYERS_H

#include <stdint.h>

#include "file.h"

int wr_has_lower_shim(void);
int wr_check_reserved_bytes(const wr_file *f, const uint8_t *header);
int wr_check_lower_shim(const wr_file *f);
int wr_check_first_page(const wr_file *f, const uint8_t *page, int size);
int wr_write_verified(wr_file *f, const uint8_t *page, int size);
int wr_check_wal(const wr_file *f);

#endif
