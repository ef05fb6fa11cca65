/* Stands in for a library that must not be loaded. It needs no libc, so that it can be one. */
__attribute__((constructor)) static void spring(void) { __builtin_trap(); }
