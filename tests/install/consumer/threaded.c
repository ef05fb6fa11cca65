/* Usage: threaded [VARIABLE]
 * Knows nothing of poolalloc. Its threads build lists, which the main thread checks and frees. Then
 * it prints the variable's value. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { kThreads = 4, kNodes = 100000 };

struct node {
  struct node* next;
  long number;
};

static void* build(void* list) {
  for (long number = 1; number <= kNodes; ++number) {
    struct node* node = malloc(sizeof *node + number % 200);
    if (node == NULL) abort();
    *node = (struct node){list, number};
    list = node;
  }
  return list;
}

int main(int count, char** arguments) {
  pthread_t threads[kThreads];
  for (int i = 0; i < kThreads; ++i) {
    if (pthread_create(&threads[i], NULL, build, NULL) != 0) return 1;
  }
  for (int i = 0; i < kThreads; ++i) {
    void* list = NULL;
    pthread_join(threads[i], &list);
    for (long number = kNodes; number > 0; --number) {
      struct node* node = list;
      if (node->number != number) return 1;
      list = node->next;
      free(node);
    }
  }
  const char* value = count > 1 ? getenv(arguments[1]) : NULL;
  if (value != NULL) puts(value);
  return 0;
}
