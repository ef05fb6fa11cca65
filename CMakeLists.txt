cmake_minimum_required(VERSION 3.21)
project(poolalloc VERSION 0.3.0 LANGUAGES C CXX
  DESCRIPTION "A malloc replacement for Linux with per-CPU pools and an epoch reclaimer")

option(POOLALLOC_BUILD_TESTS "Build the tests (needs GoogleTest)" OFF)
option(POOLALLOC_BUILD_BENCHMARKS "Build the benchmarks" OFF)
option(POOLALLOC_ASSERTIONS "Check the invariants and the lock rules; on with tests and in Debug" OFF)
option(POOLALLOC_INSTALL "Generate install rules" ${PROJECT_IS_TOP_LEVEL})

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
if(PROJECT_IS_TOP_LEVEL)
  set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
endif()
add_compile_options(-Wall -Wextra)
# A parent project's empty build type is not ours to change, but must not cost it a slow malloc.
separate_arguments(release_flags UNIX_COMMAND "${CMAKE_CXX_FLAGS_RELEASE}")
add_compile_options("$<$<CONFIG:>:${release_flags}>")

include(CheckCSourceCompiles)
check_c_source_compiles("
  #include <features.h>
  #if defined(__GLIBC__) && __GLIBC_MINOR__ < 28
  #error
  #endif
  int main(void) { return 0; }" POOLALLOC_GLIBC_IS_SUPPORTED)
if(NOT POOLALLOC_GLIBC_IS_SUPPORTED)
  unset(POOLALLOC_GLIBC_IS_SUPPORTED CACHE)
  message(FATAL_ERROR "poolalloc needs glibc 2.28 or later, as in RHEL 8, Debian 10 and "
    "Ubuntu 20.04, or musl. This compiler targets an older glibc.")
endif()

include(GNUInstallDirs)
# Before glibc 2.34 these are libraries of their own. Later and in musl they are empty.
set(POOLALLOC_SYSTEM_LIBRARIES pthread dl)

add_subdirectory(src)
add_subdirectory(preload)
add_subdirectory(src/cli)
add_subdirectory(scripts/packaging)

# The tests run the suite, except those for other C libraries.
if(POOLALLOC_BUILD_BENCHMARKS OR (POOLALLOC_BUILD_TESTS AND NOT POOLALLOC_TEST_LIBC))
  add_subdirectory(bench)
endif()

if(POOLALLOC_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
