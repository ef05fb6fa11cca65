# The interface as programs see it. Most programs here also run on glibc, as the control.

# Calls must reach the library, however pointless or wrong the compiler finds them.
add_compile_options(-fno-builtin -O1 $<$<COMPILE_LANGUAGE:CXX>:-fsized-deallocation>
  $<$<CXX_COMPILER_ID:GNU>:-Wno-alloc-size-larger-than>)
include_directories(${PROJECT_SOURCE_DIR}/include)
link_libraries(Threads::Threads)

set(preload LD_PRELOAD=$<TARGET_FILE:poolalloc>)
if(CMAKE_CROSSCOMPILING)
  set(preload QEMU_SET_ENV=${preload})
endif()
set(environment_glibc TEST_ALLOCATOR=glibc)
set(environment_linked TEST_ALLOCATOR=poolalloc)
set(environment_preloaded ${environment_linked} ${preload})
set(environment_no_rseq ${environment_preloaded} GLIBC_TUNABLES=glibc.pthread.rseq=0)
set(environment_checking ${environment_preloaded} POOLALLOC_CHECK=1)

# api_test(NAME ON environment... COMMAND word...)
function(api_test name)
  cmake_parse_arguments(PARSE_ARGV 1 test "" "" "ON;COMMAND")
  foreach(setting IN LISTS test_ON)
    add_test(NAME api.${name}.${setting} COMMAND ${test_COMMAND})
    set_tests_properties(api.${name}.${setting} PROPERTIES
      ENVIRONMENT "${environment_${setting}}" LABELS api TIMEOUT 120)
  endforeach()
endfunction()

add_library(expected_allocator OBJECT expected_allocator.c)
set_target_properties(expected_allocator PROPERTIES POSITION_INDEPENDENT_CODE ON)

function(api_program name)
  add_executable(${name} ${ARGN} $<TARGET_OBJECTS:expected_allocator>)
  add_dependencies(${name} poolalloc)
endfunction()

# musl's malloc lacks some of the functions, so it cannot be their control.
if(NOT POOLALLOC_TEST_LIBC STREQUAL musl)
  set(control glibc)
endif()

api_program(libc_contract libc_contract.cpp)
api_test(libc_contract ON preloaded no_rseq checking COMMAND libc_contract)
# Once glibc has asked for an impossible size, qemu-user 7.2 fails every mmap.
if(NOT CMAKE_CROSSCOMPILING)
  api_test(libc_contract ON ${control} COMMAND libc_contract)
endif()

add_library(shadow_model OBJECT shadow_model.cpp)
api_program(shadow_libc shadow_libc.cpp $<TARGET_OBJECTS:shadow_model>)
api_test(shadow_libc ON ${control} preloaded no_rseq checking COMMAND shadow_libc 1 4 20000)

add_executable(shadow_prefixed shadow_prefixed.cpp $<TARGET_OBJECTS:shadow_model>)
target_link_libraries(shadow_prefixed PRIVATE poolalloc_core)
add_test(NAME api.shadow_prefixed COMMAND shadow_prefixed 2 4 10000)
set_tests_properties(api.shadow_prefixed PROPERTIES LABELS api TIMEOUT 120)

foreach(pair RANGE 3)
  add_library(replaced_${pair} OBJECT replaced_operators.cpp)
  target_compile_definitions(replaced_${pair} PRIVATE REPLACED=${pair})
  api_program(replaced_pair_${pair} $<TARGET_OBJECTS:replaced_${pair}>)
  api_test(replaced_pair_${pair} ON glibc preloaded COMMAND replaced_pair_${pair})
endforeach()
api_program(replaced_pair_static $<TARGET_OBJECTS:replaced_0>)
target_link_libraries(replaced_pair_static PRIVATE poolalloc_static)
api_test(replaced_pair_static ON linked COMMAND replaced_pair_static)

# The rest needs the real kernel's limits and page tables, or this machine's own tools.
if(CMAKE_CROSSCOMPILING)
  return()
endif()

add_library(out_of_memory_checks OBJECT out_of_memory.cpp)
set_target_properties(out_of_memory_checks PROPERTIES POSITION_INDEPENDENT_CODE ON)
set(checks $<TARGET_OBJECTS:out_of_memory_checks>)

api_program(out_of_memory out_of_memory_main.c ${checks})
api_test(out_of_memory ON glibc preloaded no_rseq COMMAND out_of_memory)

api_program(out_of_memory_own_runtime out_of_memory_main.c ${checks})
target_link_libraries(out_of_memory_own_runtime PRIVATE poolalloc -static-libstdc++)
api_test(out_of_memory_own_runtime ON linked COMMAND out_of_memory_own_runtime)

api_program(out_of_memory_static out_of_memory_main.c ${checks})
target_link_libraries(out_of_memory_static PRIVATE poolalloc_static -static)
api_test(out_of_memory_static ON linked COMMAND out_of_memory_static)

api_program(plugin_host out_of_memory_host.c)
target_link_libraries(plugin_host PRIVATE ${CMAKE_DL_LIBS})
add_library(plugin_libstdcxx MODULE ${checks})
add_library(plugin_own_runtime MODULE ${checks})
target_link_libraries(plugin_own_runtime PRIVATE -static-libstdc++)
set(plugins libstdcxx own_runtime)

# The checks use only what both runtimes export under the same names, so they need no second build.
find_library(LIBCXX NAMES libc++.so.1)
find_library(LIBCXXABI NAMES libc++abi.so.1)
if(LIBCXX AND LIBCXXABI)
  add_library(plugin_libcxx MODULE ${checks})
  target_link_libraries(plugin_libcxx PRIVATE -nodefaultlibs ${LIBCXX} ${LIBCXXABI} gcc_s c)
  list(APPEND plugins libcxx)
else()
  message(STATUS "libc++ not found: operator new is tested with libstdc++ only")
endif()

set(plugin_files)
foreach(plugin IN LISTS plugins)
  api_test(plugin_${plugin} ON glibc preloaded COMMAND plugin_host $<TARGET_FILE:plugin_${plugin}>)
  list(APPEND plugin_files $<TARGET_FILE:plugin_${plugin}>)
endforeach()
api_test(plugins_side_by_side ON preloaded COMMAND plugin_host ${plugin_files})

foreach(kind IN ITEMS static static-pie)
  api_program(program_${kind} static_program.c)
  set_target_properties(program_${kind} PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_link_libraries(program_${kind} PRIVATE poolalloc_static -${kind})
  api_test(${kind} ON linked COMMAND program_${kind})
  # The summary shows that the library's constructor and destructor were linked and ran.
  set(environment_summary POOLALLOC_STATS=1)
  api_test(${kind} ON summary COMMAND program_${kind})
  set_tests_properties(api.${kind}.summary PROPERTIES PASS_REGULAR_EXPRESSION "batches: head")
endforeach()

# Long epochs, so that nothing moves between two readings.
add_executable(stats_test stats_test.cpp)
target_link_libraries(stats_test PRIVATE poolalloc GTest::gtest_main)
gtest_discover_tests(stats_test DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 TEST_PREFIX api.
  PROPERTIES LABELS api TIMEOUT 120 ENVIRONMENT POOLALLOC_EPOCH_MS=60000)
set(environment_linked_no_rseq POOLALLOC_EPOCH_MS=60000 GLIBC_TUNABLES=glibc.pthread.rseq=0)
api_test(stats ON linked_no_rseq COMMAND stats_test --gtest_filter=Stats.*:Mallinfo.*)
api_test(steals ON linked_no_rseq COMMAND stats_test --gtest_filter=ProducerAndConsumer.*)

find_package(Python3 REQUIRED COMPONENTS Interpreter)
add_executable(reports reports.c)
target_link_libraries(reports PRIVATE poolalloc)
api_test(reports ON linked
  COMMAND Python3::Interpreter ${CMAKE_CURRENT_SOURCE_DIR}/reports_test.py $<TARGET_FILE:reports>)
api_test(binary ON linked
  COMMAND Python3::Interpreter ${CMAKE_CURRENT_SOURCE_DIR}/binary_test.py ${CMAKE_OBJDUMP}
    $<TARGET_FILE:poolalloc> $<TARGET_FILE:poolalloc_prefixed> ${PROJECT_SOURCE_DIR}/include
    "$<CONFIG>")
