# poolalloc stats, top and profile. Only the last needs libraries, and it can be left out.
file(GLOB sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *.cpp)
file(GLOB profile_sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} names/*.cpp)
list(APPEND profile_sources heap_profile.cpp pprof.cpp profile_command.cpp recording.cpp)
list(REMOVE_ITEM sources ${profile_sources})

add_library(poolalloc_inspect STATIC EXCLUDE_FROM_ALL ${sources})
target_link_libraries(poolalloc_inspect PUBLIC poolalloc_cli_lib)
target_compile_options(poolalloc_inspect PRIVATE $<$<NOT:$<CONFIG:Debug>>:-O1>)

find_package(ZLIB)
# Only the headers: the library is loaded when it is needed.
find_path(POOLALLOC_LIBDW_HEADERS elfutils/libdwfl.h)
set(missing)
if(NOT POOLALLOC_LIBDW_HEADERS)
  list(APPEND missing "elfutils (libdw-dev)")
endif()
if(NOT ZLIB_FOUND)
  list(APPEND missing "zlib (zlib1g-dev)")
endif()

if(missing)
  list(JOIN missing " and " missing)
  message(STATUS "Without ${missing}, there will be no 'poolalloc profile'")
  set_source_files_properties(profile_missing.cpp
    PROPERTIES COMPILE_DEFINITIONS "POOLALLOC_MISSING=\"${missing}\"")
else()
  target_sources(poolalloc_inspect PRIVATE ${profile_sources})
  target_include_directories(poolalloc_inspect SYSTEM PRIVATE ${POOLALLOC_LIBDW_HEADERS})
  target_link_libraries(poolalloc_inspect PRIVATE ZLIB::ZLIB)
endif()
