# The command is an ordinary program: it uses glibc's malloc and the C++ runtime.

# Each subcommand has its own kHelp and its own parse.
set(CMAKE_UNITY_BUILD OFF)

file(GLOB sources CONFIGURE_DEPENDS *.cpp support/*.cpp)
list(REMOVE_ITEM sources ${CMAKE_CURRENT_SOURCE_DIR}/main.cpp)
add_library(poolalloc_cli_lib STATIC EXCLUDE_FROM_ALL ${sources})
target_link_libraries(poolalloc_cli_lib PUBLIC poolalloc_core ${CMAKE_DL_LIBS})
target_compile_definitions(poolalloc_cli_lib PUBLIC POOLALLOC_VERSION="${PROJECT_VERSION}")
# It only waits for other programs, and std::string code at -O3 is slow to compile.
target_compile_options(poolalloc_cli_lib PRIVATE $<$<NOT:$<CONFIG:Debug>>:-O1>)

include(probe/probe.cmake)
add_subdirectory(inspect)

# A relative path keeps working when the installed tree is moved.
file(RELATIVE_PATH bin_to_lib ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
set(locations
  POOLALLOC_SONAME="libpoolalloc.so.${PROJECT_VERSION_MAJOR}"
  POOLALLOC_BIN_TO_LIB="${bin_to_lib}"
  POOLALLOC_LIBDIR="${CMAKE_INSTALL_FULL_LIBDIR}")
set_source_files_properties(locate.cpp PROPERTIES COMPILE_DEFINITIONS "${locations}")

add_executable(poolalloc_cli main.cpp)
target_link_libraries(poolalloc_cli PRIVATE poolalloc_cli_lib poolalloc_inspect)
# The command needs the library. Besides, to Ninja "poolalloc" means this file, not that target.
add_dependencies(poolalloc_cli poolalloc)
set_target_properties(poolalloc_cli PROPERTIES
  OUTPUT_NAME poolalloc
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
if(NOT PROJECT_IS_TOP_LEVEL AND NOT POOLALLOC_INSTALL)
  set_target_properties(poolalloc_cli PROPERTIES EXCLUDE_FROM_ALL ON)
endif()
