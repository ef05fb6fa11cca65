# The probe is embedded in the command, so there is no further file to install or to find.
add_library(poolalloc_probe MODULE EXCLUDE_FROM_ALL probe/probe.c)
set(probe_file ${CMAKE_CURRENT_BINARY_DIR}/probe.so)
set_target_properties(poolalloc_probe PROPERTIES PREFIX "" OUTPUT_NAME probe
  LIBRARY_OUTPUT_DIRECTORY $<1:${CMAKE_CURRENT_BINARY_DIR}>)
target_include_directories(poolalloc_probe PRIVATE ${PROJECT_SOURCE_DIR}/include)
target_compile_options(poolalloc_probe PRIVATE -fno-sanitize=all)
target_link_options(poolalloc_probe PRIVATE -fno-sanitize=all -s)
target_link_libraries(poolalloc_probe PRIVATE ${CMAKE_DL_LIBS})
add_dependencies(poolalloc_cli_lib poolalloc_probe)
set_source_files_properties(load_check.cpp PROPERTIES
  COMPILE_DEFINITIONS POOLALLOC_PROBE_FILE="${probe_file}" OBJECT_DEPENDS ${probe_file})
