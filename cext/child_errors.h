/* Errors in a forked child. */
#ifndef WALRUST_CHILD_ERRORS_H
#define WALRUST_CHILD_ERRORS_H

void wr_report_in_child(const char *subject, const char *problem);
char *wr_child_error(void);
void wr_clear_child_error(void);
int wr_refuse_inherited(const char *path);
void wr_reset_child_error_mutex(void);

#endif
