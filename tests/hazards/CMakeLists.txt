# The cases re-execute themselves and install seccomp filters, which an emulator cannot follow.
if(CMAKE_CROSSCOMPILING OR NOT TARGET poolalloc)
  return()
endif()

add_compile_options(-fno-builtin -O1)

add_library(hazard_allocating_shim MODULE allocating_shim.c)
target_compile_definitions(hazard_allocating_shim PRIVATE _GNU_SOURCE)
add_library(hazard_plugin MODULE tls_plugin.c)
target_compile_definitions(hazard_plugin PRIVATE TLS_BYTES=3000)
add_library(hazard_huge_tls_plugin MODULE tls_plugin.c)
target_compile_definitions(hazard_huge_tls_plugin PRIVATE TLS_BYTES=3000000)
add_library(hazard_threaded_plugin MODULE threaded_plugin.c)
target_link_libraries(hazard_threaded_plugin PRIVATE Threads::Threads)

add_library(hazard_growing_plugin MODULE growing_plugin.c)
target_compile_options(hazard_growing_plugin PRIVATE -fno-plt)
add_library(hazard_trap_library MODULE trap_library.c)
target_link_options(hazard_trap_library PRIVATE -nostdlib)
add_library(hazard_selinux SHARED fake_selinux.c)
set_target_properties(hazard_selinux PROPERTIES OUTPUT_NAME selinux SOVERSION 1
  LIBRARY_OUTPUT_DIRECTORY fake_selinux)
target_compile_options(hazard_selinux PRIVATE -O0)  # its calls to itself must stay calls
add_executable(locked_room locked_room.c)

# Measures what docs/compatibility.md reports; not a test.
add_executable(side_effects side_effects.c)

if(NOT TARGET as_service)
  find_library(SECCOMP_LIBRARY seccomp REQUIRED)
  add_executable(as_service as_service.cpp)
  target_link_libraries(as_service PRIVATE ${SECCOMP_LIBRARY})
endif()

set(POOLALLOC_OTHER_GLIBC "" CACHE PATH "The folder of a newer libc.so.6 to run the hazards on too")
file(GLOB other_loader "${POOLALLOC_OTHER_GLIBC}/ld-linux-*.so.?")
if(NOT other_loader AND NOT POOLALLOC_TEST_LIBC)
  add_test(NAME hazards.other_glibc COMMAND echo "skipped: POOLALLOC_OTHER_GLIBC names no glibc")
  set_tests_properties(hazards.other_glibc PROPERTIES LABELS hazards SKIP_REGULAR_EXPRESSION skipped)
endif()

# The second door to the kernel is one that no hook sees.
add_library(hazard_harness OBJECT harness.cpp activity.cpp confinement.cpp
  ${PROJECT_SOURCE_DIR}/src/base/system_call.cpp)
target_include_directories(hazard_harness PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_compile_definitions(hazard_harness PRIVATE poolalloc_system_call=unseen_system_call)
target_link_libraries(hazard_harness PUBLIC stress_workload ${CMAKE_DL_LIBS})

# Registers each HAZARD and PROMISE of AREA_test.cpp as the tests hazards.GROUP.CASE.VARIANT.
function(add_hazard_tests program area group)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${area}_test.cpp)
  file(READ ${area}_test.cpp source)
  string(REGEX MATCHALL "\n(HAZARD|PROMISE)\\([a-z0-9_]+\\)" declarations "${source}")
  set(default_settings POOLALLOC_EPOCH_MS=10 ${ARGN})
  set(no_rseq_settings ${default_settings} GLIBC_TUNABLES=glibc.pthread.rseq=0)
  set(service_settings ${default_settings})
  set(other_glibc_settings ${default_settings})
  set(glibc_settings POOLALLOC_EPOCH_MS=10)
  foreach(declaration IN LISTS declarations)
    string(REGEX REPLACE ".*\\((.*)\\)" "\\1" case "${declaration}")
    set(variants default no_rseq)
    # These take long, and only repeat on a larger scale what their neighbours do.
    if(NOT case MATCHES "with_many_free_pages|in_50000_threads")
      list(APPEND variants service)
      if(TARGET ${program}_other_glibc)
        list(APPEND variants other_glibc)
      endif()
    endif()
    if(declaration MATCHES HAZARD)
      list(APPEND variants glibc)
    endif()
    foreach(variant IN LISTS variants)
      set(test hazards.${group}.${case}.${variant})
      set(command ${program})
      if(variant STREQUAL service)
        set(command as_service ${CMAKE_CURRENT_SOURCE_DIR}/service_calls.txt
          $<TARGET_FILE:${program}>)
      elseif(variant STREQUAL other_glibc)
        set(command ${program}_other_glibc)
      endif()
      add_test(NAME ${test} COMMAND ${command} ${case})
      set_tests_properties(${test} PROPERTIES LABELS hazards TIMEOUT 120 SKIP_RETURN_CODE 77
        FAIL_REGULAR_EXPRESSION "." ENVIRONMENT "HAZARD_VARIANT=${variant};${${variant}_settings}")
    endforeach()
  endforeach()
endfunction()

# What is preloaded goes by a short name: LD_PRELOAD cannot hold a path with spaces.
add_library(hazard_libraries OBJECT libraries.cpp)
target_link_libraries(hazard_libraries PUBLIC stress_workload)
target_compile_definitions(hazard_libraries PUBLIC
  PLUGIN="$<TARGET_FILE:hazard_plugin>" GROWING_PLUGIN="$<TARGET_FILE:hazard_growing_plugin>")

add_library(hazard_cases OBJECT)
target_link_libraries(hazard_cases PRIVATE hazard_libraries)
target_compile_definitions(hazard_cases PRIVATE
  LIBRARY="$<TARGET_FILE:poolalloc>"
  PREFIXED_LIBRARY="$<TARGET_FILE:poolalloc_prefixed>"
  ALLOCATING_SHIM="./$<TARGET_FILE_NAME:hazard_allocating_shim>"
  FAKE_SELINUX="$<TARGET_FILE:hazard_selinux>"
  LOCKED_ROOM="$<TARGET_FILE:locked_room>"
  TRAP_LIBRARY="$<TARGET_FILE:hazard_trap_library>"
  HUGE_TLS_PLUGIN="./$<TARGET_FILE_NAME:hazard_huge_tls_plugin>"
  THREADED_PLUGIN="$<TARGET_FILE:hazard_threaded_plugin>"
  QEMU_USER="qemu-${CMAKE_SYSTEM_PROCESSOR}")

function(add_preloaded_program name)
  add_executable(${name})
  target_link_libraries(${name} PRIVATE hazard_cases hazard_harness hazard_libraries ${ARGN}
    $<TARGET_NAME_IF_EXISTS:preinit_array>)
  add_dependencies(${name} poolalloc poolalloc_prefixed as_service locked_room
    hazard_plugin hazard_growing_plugin hazard_selinux
    hazard_allocating_shim hazard_huge_tls_plugin hazard_threaded_plugin hazard_trap_library)
endfunction()

add_preloaded_program(hazards)
if(other_loader)
  # The old kind of search path also serves the libraries that the program loads.
  add_preloaded_program(hazards_other_glibc)
  target_link_options(hazards_other_glibc PRIVATE "LINKER:--dynamic-linker=${other_loader}"
    "LINKER:--disable-new-dtags,-rpath=${POOLALLOC_OTHER_GLIBC}")
endif()
foreach(area address_space all_threads cpus exit fork loader own_area pages reclaimer reports rseq
    sandbox scheduling startup threads)
  target_sources(hazard_cases PRIVATE ${area}_test.cpp)
  add_hazard_tests(hazards ${area} ${area}
    LD_LIBRARY_PATH=$<TARGET_FILE_DIR:poolalloc> LD_PRELOAD=$<TARGET_FILE_NAME:poolalloc>)
endforeach()

file(TOUCH ${CMAKE_CURRENT_BINARY_DIR}/watched.xml)
add_library(hazard_linking OBJECT linking_test.cpp)
target_link_libraries(hazard_linking PUBLIC stress_workload)
target_compile_definitions(hazard_linking PRIVATE
  WATCHED_FILE="${CMAKE_CURRENT_BINARY_DIR}/watched.xml")
set_target_properties(hazard_harness hazard_linking PROPERTIES
  POSITION_INDEPENDENT_CODE ON)

function(add_linked_program kind)
  add_executable(hazards_${kind})
  target_link_libraries(hazards_${kind} PRIVATE hazard_harness hazard_linking ${ARGN})
  add_hazard_tests(hazards_${kind} linking ${kind})
endfunction()

add_linked_program(dynamic poolalloc)
add_linked_program(static poolalloc_static -static)
add_linked_program(static_pie poolalloc_static -static-pie)

add_executable(hazards_archive archive_test.cpp)
target_link_libraries(hazards_archive PRIVATE hazard_harness hazard_libraries poolalloc_static)
add_dependencies(hazards_archive as_service hazard_plugin hazard_growing_plugin)
add_hazard_tests(hazards_archive archive archive)

add_test(NAME hazards.documented_system_calls
  COMMAND python3 ${CMAKE_CURRENT_SOURCE_DIR}/system_calls_test.py ${PROJECT_SOURCE_DIR})
add_test(NAME hazards.loader.gdb_keeps_its_breakpoints
  COMMAND gdb -nx -batch -ex "set startup-with-shell off"
    -ex "set environment LD_PRELOAD=./$<TARGET_FILE_NAME:poolalloc>"
    -ex "set breakpoint pending on" -ex "break _exit" -ex run
    --args $<TARGET_FILE:hazards> started_by_thrd_create
  WORKING_DIRECTORY $<TARGET_FILE_DIR:poolalloc>)
set_tests_properties(hazards.loader.gdb_keeps_its_breakpoints PROPERTIES
  PASS_REGULAR_EXPRESSION "Breakpoint 1[.0-9]*, "
  FAIL_REGULAR_EXPRESSION "disabling breakpoints|failed:" SKIP_REGULAR_EXPRESSION "Could not trace")
# It is about the second libc that hwloc gets, which musl cannot load.
if(POOLALLOC_TEST_LIBC STREQUAL musl)
  set_tests_properties(hazards.loader.gdb_keeps_its_breakpoints PROPERTIES DISABLED ON)
endif()
add_test(NAME hazards.old_glibc_is_refused
  COMMAND ${CMAKE_COMMAND} -S ${PROJECT_SOURCE_DIR} -B old_glibc -G ${CMAKE_GENERATOR}
    "-DCMAKE_C_FLAGS=-isystem '${CMAKE_CURRENT_SOURCE_DIR}/old_glibc'")
set_tests_properties(hazards.old_glibc_is_refused PROPERTIES
  PASS_REGULAR_EXPRESSION "needs glibc 2.28 or later")
set_tests_properties(hazards.documented_system_calls hazards.loader.gdb_keeps_its_breakpoints
  hazards.old_glibc_is_refused PROPERTIES LABELS hazards TIMEOUT 120)

# `wanted` shows that nm has listed the right symbols.
function(add_symbol_test name wanted unwanted)
  add_test(NAME hazards.${name} COMMAND ${CMAKE_NM} ${ARGN})
  set_tests_properties(hazards.${name} PROPERTIES LABELS hazards
    PASS_REGULAR_EXPRESSION ${wanted} FAIL_REGULAR_EXPRESSION ${unwanted})
endfunction()

add_symbol_test(loader.library_never_calls_tls_get_addr poolalloc_version __tls_get_addr
  --dynamic $<TARGET_FILE:poolalloc>)
foreach(kind static static_pie)
  add_symbol_test(${kind}.glibc_malloc_is_not_linked poolalloc_get_stats "_int_malloc|main_arena"
    $<TARGET_FILE:hazards_${kind}>)
endforeach()
