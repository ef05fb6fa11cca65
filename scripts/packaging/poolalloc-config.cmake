# CMake may find this file through the link from /lib to /usr/lib, and would then look for the
# headers in /include.
get_filename_component(_poolalloc_dir "${CMAKE_CURRENT_LIST_DIR}" REALPATH)
include("${_poolalloc_dir}/poolalloc-targets.cmake")
unset(_poolalloc_dir)
