# Failing system calls and aborted restartable sequences.

if(CMAKE_CXX_FLAGS MATCHES "-fsanitize=thread")
  # An object file on the command line keeps the archive's own definition out of every test.
  add_library(visible_kernel OBJECT visible_kernel.cpp)
  target_link_libraries(visible_kernel PRIVATE poolalloc_flags)
  target_sources(poolalloc_core INTERFACE $<TARGET_OBJECTS:visible_kernel>)
endif()

foreach(program IN ITEMS failing_calls rseq_aborts)
  add_executable(${program} ${program}.cpp)
  target_include_directories(${program} PRIVATE ${PROJECT_SOURCE_DIR}/tests)
  target_link_libraries(${program} PRIVATE poolalloc_core Threads::Threads)
endforeach()
target_link_options(failing_calls PRIVATE LINKER:--wrap=poolalloc_system_call,--wrap=pthread_create)

# Emulators have no rseq, and run hundreds of processes too slowly.
if(CMAKE_CROSSCOMPILING)
  return()
endif()

# The tests run the epochs themselves, so that the heap stands still while it is checked.
function(fault_test name environment)
  add_test(NAME faults.${name} COMMAND ${ARGN})
  set_tests_properties(faults.${name} PROPERTIES LABELS faults TIMEOUT 300 SKIP_RETURN_CODE 77
    ENVIRONMENT "POOLALLOC_EPOCH_MS=600000;POOLALLOC_TOPOLOGY=0;${environment}")
endfunction()

foreach(call IN ITEMS mmap mremap munmap madvise membarrier pthread_create)
  fault_test(${call} "" failing_calls ${call} 1)
endforeach()
foreach(call IN ITEMS mmap mbind)
  fault_test(${call}.two_nodes "" failing_calls ${call} 2)
endforeach()
foreach(call IN ITEMS mmap membarrier)
  fault_test(${call}.no_rseq GLIBC_TUNABLES=glibc.pthread.rseq=0 failing_calls ${call} 1)
endforeach()
fault_test(rseq_aborts "" rseq_aborts ${CMAKE_OBJDUMP})
