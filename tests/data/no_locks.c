/* With LD_PRELOAD: every lock on a file fails with $LOCK_ERRNO, as on a filesystem that has none.
 * With $ONLY_FLOCK, the record locks that SQLite takes still work. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>

static int refuse(void) {
    errno = atoi(getenv("LOCK_ERRNO"));
    return -1;
}

int flock(int file, int operation) { return refuse(); }

int fcntl64(int file, int command, ...) {
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    if ((command == F_GETLK || command == F_SETLK || command == F_SETLKW) && !getenv("ONLY_FLOCK")) return refuse();
    int (*real)(int, int, ...) = dlsym(RTLD_NEXT, "fcntl64");
    return real(file, command, argument);
}
