/* Holds 1000 blocks of 1000 bytes and prints the report that its argument names. */
#include <malloc.h>
#include <poolalloc/poolalloc.h>
#include <string.h>

#include "require.h"

int main(int count, char** arguments) {
  static void* blocks[1000];
  static char text[1 << 16];
  REQUIRE(count == 2);
  for (size_t index = 0; index < 1000; ++index) blocks[index] = malloc(1000);
  REQUIRE(blocks[999] != NULL);
  if (strcmp(arguments[1], "text") == 0) poolalloc_stats_text(text, sizeof text);
  if (strcmp(arguments[1], "json") == 0) poolalloc_stats_json(text, sizeof text);
  if (strcmp(arguments[1], "malloc_info") == 0) REQUIRE(malloc_info(0, stdout) == 0);
  if (strcmp(arguments[1], "malloc_stats") == 0) malloc_stats();
  fputs(text, stdout);
  return 0;
}
