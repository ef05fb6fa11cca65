#include_next <ucontext.h>

/* musl declares these but does not define them. The case that calls them skips itself first. */
#ifdef TESTS_ON_MUSL
#pragma weak getcontext
#pragma weak makecontext
#pragma weak swapcontext
#endif
