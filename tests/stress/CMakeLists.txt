# Without -fno-builtin the compiler may remove a malloc and free, or assume what calloc returns.
add_library(stress_workload STATIC stamped_block.cpp workload.cpp)
target_include_directories(stress_workload PUBLIC
  ${PROJECT_SOURCE_DIR}/tests ${PROJECT_SOURCE_DIR}/include)
target_compile_options(stress_workload PUBLIC -fno-builtin)
target_link_libraries(stress_workload PUBLIC Threads::Threads)
set_target_properties(stress_workload PROPERTIES POSITION_INDEPENDENT_CODE ON)

add_executable(stress main.cpp)
target_link_libraries(stress PRIVATE stress_workload)

# It forwards to glibc's own names.
if(NOT CMAKE_CROSSCOMPILING AND NOT POOLALLOC_TEST_LIBC STREQUAL musl)
  add_library(faulty_malloc MODULE faulty_malloc.c)
  # The shell turns the expected abort into an exit status.
  add_test(NAME stress.notices_a_block_handed_out_twice
    COMMAND sh -c "LD_PRELOAD=./$0 \"$1\" --seconds 60 --threads 1 --no-fork || exit"
      $<TARGET_FILE_NAME:faulty_malloc> $<TARGET_FILE:stress>)
  set_tests_properties(stress.notices_a_block_handed_out_twice PROPERTIES LABELS stress
    PASS_REGULAR_EXPRESSION "corrupt block")
endif()

if(NOT TARGET poolalloc)
  return()
endif()

# Under qemu-user, LD_PRELOAD itself would apply to the emulator.
if(CMAKE_CROSSCOMPILING)
  set(preload QEMU_SET_ENV=LD_PRELOAD=$<TARGET_FILE:poolalloc>)
  # qemu-user 7.2 fails an assertion when the child of a threaded process starts a thread.
  set(forks --no-fork)
else()
  set(preload
    LD_LIBRARY_PATH=$<TARGET_FILE_DIR:poolalloc> LD_PRELOAD=$<TARGET_FILE_NAME:poolalloc>)
endif()

function(stress_test name mode)
  add_test(NAME stress.${name} COMMAND stress --seconds 2 --threads 32 ${forks})
  set_tests_properties(stress.${name} PROPERTIES LABELS stress TIMEOUT 240
    ENVIRONMENT "${preload};POOLALLOC_EPOCH_MS=1;${ARGN}"
    PASS_REGULAR_EXPRESSION "passed on poolalloc, mode ${mode}")
endfunction()

stress_test(default "(rseq|thread-cache)")
stress_test(no_rseq thread-cache GLIBC_TUNABLES=glibc.pthread.rseq=0)
stress_test(no_thread_tight_limit "(rseq|thread-cache)"
  POOLALLOC_THREAD=0 POOLALLOC_MEMORY_LIMIT=16M)
