/* Checks for the test programs that do without GoogleTest. */
#ifndef POOLALLOC_TESTS_API_REQUIRE_H
#define POOLALLOC_TESTS_API_REQUIRE_H

#include <stdio.h>
#include <stdlib.h>

#define REQUIRE(condition) \
  ((condition)             \
       ? (void)0           \
       : (fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition), abort()))

#endif
