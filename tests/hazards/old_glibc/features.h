/* Makes this system's glibc pass for 2.33. */
#include_next <features.h>
#undef __GLIBC_MINOR__
#define __GLIBC_MINOR__ 33
