#if __has_include_next(<gnu/libc-version.h>)
#include_next <gnu/libc-version.h>
#else
#include <string.h>
/* Like glibc's, the text lies inside libc. */
#define gnu_get_libc_version() strerror(0)
#endif
