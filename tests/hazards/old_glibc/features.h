/* Makes this system's glibc pass for 2.27. */
#include_next <features.h>
#undef __GLIBC_MINOR__
#define __GLIBC_MINOR__ 27
