// An assertion for fuzz targets, which holds in every build type.
#pragma once

#include <cstdio>
#include <cstdlib>

inline void require(bool condition, const char* property) {
  if (condition) return;
  std::fprintf(stderr, "violated: %s\n", property);
  std::abort();
}
