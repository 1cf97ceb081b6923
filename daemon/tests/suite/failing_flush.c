// Preloaded into p3d. Once the file `fail` exists, the next flush of the ledger is made, and is
// then reported as failed.
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    int is_ledger = readlink(link, path, sizeof path - 1) > 0 && strstr(path, "ledger.redb");
    int result = syscall(SYS_fdatasync, file);
    if (is_ledger && unlink("fail") == 0) {
        errno = EIO;
        return -1;
    }
    return result;
}
