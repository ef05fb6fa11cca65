/* A library with TLS_BYTES of thread-local data. */
static _Thread_local volatile char data[TLS_BYTES];

int count_calls_on_this_thread(void) { return ++data[TLS_BYTES - 1]; }
