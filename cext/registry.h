/* The paths given to walrust_register. */
#ifndef WALRUST_REGISTRY_H
#define WALRUST_REGISTRY_H

#include "handoff.h"

/* The head of the list. A successor points this at the older copy's list. */
extern wr_registration **wr_registered;

const char *wr_options_for(const char *path);
char *wr_add_registration(const char *path, const char *options);

#endif
