/* A library that runs a thread while the loader is still loading it. */
#include <pthread.h>
#include <stdlib.h>

int threads_run_by_constructor;

static void* allocate_a_lot(void* unused) {
  static void* blocks[1000];
  for (int i = 0; i < 1000; ++i) blocks[i] = malloc(100 << 10);
  for (int i = 0; i < 1000; ++i) free(blocks[i]);
  ++threads_run_by_constructor;
  return unused;
}

__attribute__((constructor)) static void run_thread(void) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, allocate_a_lot, NULL) == 0) pthread_join(thread, NULL);
}
