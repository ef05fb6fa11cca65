/* Linked with -static or -static-pie. That it links at all shows that glibc's malloc stayed out. */
#include <malloc.h>
#include <pthread.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "require.h"

static void* copy_name(void* name) { return strdup(name); }

int main(void) {
  REQUIRE(mallopt(M_ARENA_MAX, 1) == 1);
  pthread_t thread;
  void* copy = NULL;
  REQUIRE(pthread_create(&thread, NULL, copy_name, "static") == 0);
  REQUIRE(pthread_join(thread, &copy) == 0 && strcmp(copy, "static") == 0);
  REQUIRE(mallinfo2().uordblks >= malloc_usable_size(copy));

  const pid_t child = fork();
  free(copy);
  if (child == 0) _exit(malloc(100000) == NULL);
  int status = -1;
  REQUIRE(waitpid(child, &status, 0) == child && status == 0);
  return 0;
}
