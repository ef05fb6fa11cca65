# The three libraries: the allocator's layers, with or without the libc and C++ symbols.

# Some of these files declare functions of libc differently from headers that others include.
set(CMAKE_UNITY_BUILD OFF)

# src/rust/build/sources.rs reads these three lists too, so they hold plain names only.
add_library(poolalloc_symbols OBJECT
  jemalloc.cpp malloc.cpp malloc_control.cpp operators.cpp cxx_catch.cpp
  popen.cpp system_calls.cpp vfork.cpp)
add_library(poolalloc_symbols_shared OBJECT
  cxx_runtime_found.cpp exit.cpp fork_order.cpp next_found.cpp selinux.cpp thread_count.cpp
  threads.cpp)
add_library(poolalloc_symbols_static OBJECT cxx_runtime_linked.cpp next_none.cpp)
foreach(objects IN ITEMS poolalloc_symbols poolalloc_symbols_shared poolalloc_symbols_static)
  target_link_libraries(${objects} PRIVATE poolalloc_flags)
  # Without -fno-builtin the compiler would treat our malloc as the one it knows. GCC wants each
  # alias to repeat the attributes from libc's headers, which matter only to callers.
  target_compile_options(${objects} PRIVATE -fno-builtin -fsized-deallocation
    $<$<CXX_COMPILER_ID:GNU>:-Wno-missing-attributes>)
endforeach()
set_source_files_properties(cxx_catch.cpp cxx_runtime_linked.cpp
  PROPERTIES COMPILE_OPTIONS "-fexceptions;-frtti")

# Link as C and leave the C++ runtime off the command line, so that any use of it fails the link.
set(CMAKE_CXX_IMPLICIT_LINK_LIBRARIES "")

function(poolalloc_shared_library name exports)
  add_library(${name} SHARED ${POOLALLOC_CORE_OBJECTS} ${ARGN})
  set_target_properties(${name} PROPERTIES
    LINKER_LANGUAGE C
    LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/${exports}
    LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}
    VERSION ${PROJECT_VERSION}
    SOVERSION ${PROJECT_VERSION_MAJOR})
  target_link_libraries(${name} PRIVATE ${POOLALLOC_SYSTEM_LIBRARIES})
  target_link_options(${name} PRIVATE
    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/${exports}
    LINKER:-z,defs
    # Blocks and the reclaimer's thread outlive a dlclose.
    LINKER:-z,nodelete
    # Lazy binding would enter the loader from inside malloc.
    LINKER:-z,now,-z,relro
    # Every process pays for each segment and page at start-up.
    LINKER:-z,noseparate-code,--gc-sections,--hash-style=gnu,-O1,--as-needed)
endfunction()

# No -Bsymbolic: the operators must see a program's replacements. Other calls are to hidden symbols.
poolalloc_shared_library(poolalloc exports.map
  $<TARGET_OBJECTS:poolalloc_symbols> $<TARGET_OBJECTS:poolalloc_symbols_shared>)
target_link_options(poolalloc PRIVATE
  # The first atfork handlers to be registered are the last to prepare, so others may allocate.
  LINKER:-z,initfirst
  # See cxx_runtime_found.cpp.
  LINKER:--wrap=__gxx_personality_v0,--wrap=__cxa_begin_catch,--wrap=__cxa_end_catch)

set(marked_files)
foreach(folder IN ITEMS ${PROJECT_SOURCE_DIR}/src ${CMAKE_CURRENT_SOURCE_DIR})
  file(GLOB_RECURSE sources RELATIVE ${folder} ${folder}/*.cpp)
  foreach(source IN LISTS sources)
    file(STRINGS ${folder}/${source} mark REGEX "^// Rare code" LIMIT_COUNT 1)
    if(mark)
      string(APPEND marked_files "*/${source}.o(.text .text.*)\n    ")
    endif()
  endforeach()
endforeach()
set(rare_code ${CMAKE_CURRENT_BINARY_DIR}/rare_code.ld)
configure_file(rare_code.ld ${rare_code} @ONLY)

# gold and mold do not know INSERT.
include(CheckLinkerFlag)
check_linker_flag(C "LINKER:-T,${rare_code}" POOLALLOC_LINKER_INSERTS)
if(POOLALLOC_LINKER_INSERTS)
  target_link_options(poolalloc PRIVATE LINKER:-T,${rare_code})
  set_property(TARGET poolalloc APPEND PROPERTY LINK_DEPENDS ${rare_code})
endif()

poolalloc_shared_library(poolalloc_prefixed exports_prefixed.map)
set_target_properties(poolalloc_prefixed PROPERTIES OUTPUT_NAME poolalloc-prefixed)

add_library(poolalloc_static STATIC ${POOLALLOC_CORE_OBJECTS}
  $<TARGET_OBJECTS:poolalloc_symbols> $<TARGET_OBJECTS:poolalloc_symbols_static>)
target_link_libraries(poolalloc_static INTERFACE ${POOLALLOC_SYSTEM_LIBRARIES})
set_target_properties(poolalloc_static PROPERTIES
  OUTPUT_NAME poolalloc
  ARCHIVE_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
