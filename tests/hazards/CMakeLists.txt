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

add_library(hazard_harness OBJECT harness.cpp activity.cpp confinement.cpp)
target_link_libraries(hazard_harness PUBLIC stress_workload ${CMAKE_DL_LIBS})

# Registers each HAZARD and PROMISE of AREA_test.cpp as the tests hazards.GROUP.CASE.VARIANT.
function(add_hazard_tests program area group)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${area}_test.cpp)
  file(READ ${area}_test.cpp source)
  string(REGEX MATCHALL "\n(HAZARD|PROMISE)\\([a-z0-9_]+\\)" declarations "${source}")
  set(default_settings POOLALLOC_EPOCH_MS=10 ${ARGN})
  set(no_rseq_settings ${default_settings} GLIBC_TUNABLES=glibc.pthread.rseq=0)
  set(glibc_settings POOLALLOC_EPOCH_MS=10)
  foreach(declaration IN LISTS declarations)
    string(REGEX REPLACE ".*\\((.*)\\)" "\\1" case "${declaration}")
    set(variants default no_rseq)
    if(declaration MATCHES HAZARD)
      list(APPEND variants glibc)
    endif()
    foreach(variant IN LISTS variants)
      set(test hazards.${group}.${case}.${variant})
      add_test(NAME ${test} COMMAND ${program} ${case})
      set_tests_properties(${test} PROPERTIES LABELS hazards TIMEOUT 120 SKIP_RETURN_CODE 77
        FAIL_REGULAR_EXPRESSION "." ENVIRONMENT "HAZARD_VARIANT=${variant};${${variant}_settings}")
    endforeach()
  endforeach()
endfunction()

# What is preloaded goes by a short name: LD_PRELOAD cannot hold a path with spaces.
add_executable(hazards)
target_link_libraries(hazards PRIVATE hazard_harness)
target_compile_definitions(hazards PRIVATE
  LIBRARY="$<TARGET_FILE:poolalloc>"
  PREFIXED_LIBRARY="$<TARGET_FILE:poolalloc_prefixed>"
  ALLOCATING_SHIM="./$<TARGET_FILE_NAME:hazard_allocating_shim>"
  PLUGIN="$<TARGET_FILE:hazard_plugin>"
  HUGE_TLS_PLUGIN="./$<TARGET_FILE_NAME:hazard_huge_tls_plugin>"
  THREADED_PLUGIN="$<TARGET_FILE:hazard_threaded_plugin>"
  QEMU_USER="qemu-${CMAKE_SYSTEM_PROCESSOR}")
add_dependencies(hazards poolalloc poolalloc_prefixed
  hazard_allocating_shim hazard_plugin hazard_huge_tls_plugin hazard_threaded_plugin)
foreach(area address_space cpus exit fork loader pages reclaimer rseq sandbox startup threads)
  target_sources(hazards PRIVATE ${area}_test.cpp)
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
