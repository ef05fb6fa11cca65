# What users link with, and how it is installed and packaged.
include(CMakePackageConfigHelpers)

# Public names, the same through find_package and add_subdirectory.
set(libraries poolalloc poolalloc_static poolalloc_prefixed)
foreach(library IN LISTS libraries)
  string(REPLACE poolalloc_ "" name ${library})
  add_library(poolalloc::${name} ALIAS ${library})
  set_target_properties(${library} PROPERTIES EXPORT_NAME ${name})
  target_include_directories(${library} INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
endforeach()

# A program may allocate only through libc or libstdc++ and so name none of our symbols. The linker
# would then drop the shared library under --as-needed, and take nothing from the archive.
set(keep_shared "-Wl,--push-state,--no-as-needed")
set(keep_static "-Wl,--undefined=malloc")
target_link_options(poolalloc INTERFACE
  "SHELL:${keep_shared} \"$<TARGET_LINKER_FILE:poolalloc::poolalloc>\" -Wl,--pop-state")
target_link_options(poolalloc_static INTERFACE ${keep_static})

if(NOT POOLALLOC_INSTALL)
  return()
endif()

install(TARGETS ${libraries} EXPORT poolalloc INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(TARGETS poolalloc_cli)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/poolalloc TYPE INCLUDE)
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE
  DESTINATION ${CMAKE_INSTALL_DATAROOTDIR}/doc/poolalloc RENAME copyright)

configure_file(poolalloc.1.in poolalloc.1 @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/poolalloc.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/poolalloc)
install(EXPORT poolalloc NAMESPACE poolalloc:: FILE poolalloc-targets.cmake
  DESTINATION ${package_dir})
write_basic_package_version_file(poolalloc-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES poolalloc-config.cmake ${CMAKE_CURRENT_BINARY_DIR}/poolalloc-config-version.cmake
  DESTINATION ${package_dir})

# Paths in the .pc files start from their own folder, so the prefix may be chosen at install time.
file(RELATIVE_PATH pc_to_include
  ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})
function(install_pc_file name description libs private_libs)
  configure_file(poolalloc.pc.in ${name}.pc @ONLY)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${name}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()
install_pc_file(poolalloc "${PROJECT_DESCRIPTION}"
  "${keep_shared} -lpoolalloc -Wl,--pop-state" "${keep_static} -pthread -ldl")
install_pc_file(poolalloc-prefixed "The poolalloc_ functions alone; malloc is left as it is"
  -lpoolalloc-prefixed "")

if(PROJECT_IS_TOP_LEVEL)
  set(CPACK_GENERATOR DEB)
  set(CPACK_SOURCE_GENERATOR "")
  set(CPACK_VERBATIM_VARIABLES ON)
  set(CPACK_PACKAGE_CONTACT "The poolalloc authors")
  set(CPACK_PACKAGE_DIRECTORY ${PROJECT_BINARY_DIR})
  set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
  set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
  set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
    "The shared and static libraries, their headers, and the poolalloc command.")
  set(CPACK_DEBIAN_PACKAGE_SECTION libs)
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
  set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")
  # Loaded at run time if they are there, so no tool can derive this.
  set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "libhwloc15, libdw1")
  set(CPACK_RPM_PACKAGE_SUGGESTS "hwloc-libs, elfutils-libs")

  set(CPACK_RPM_FILE_NAME RPM-DEFAULT)
  set(CPACK_RPM_PACKAGE_DESCRIPTION ${CPACK_DEBIAN_PACKAGE_DESCRIPTION})
  set(CPACK_RPM_PACKAGE_LICENSE MIT)
  set(CPACK_RPM_PACKAGE_GROUP "System Environment/Libraries")
  set(CPACK_PACKAGE_VENDOR ${CPACK_PACKAGE_CONTACT})
  # Folders that other packages own.
  set(CPACK_RPM_EXCLUDE_FROM_AUTO_FILELIST_ADDITION /usr/share/man /usr/share/man/man1
    /usr/${CMAKE_INSTALL_LIBDIR}/cmake /usr/${CMAKE_INSTALL_LIBDIR}/pkgconfig)
  # The same files as in the other packages, and no requirement of pkg-config on a server.
  set(CPACK_RPM_SPEC_MORE_DEFINE "%global __os_install_post %{nil}
%global _build_id_links none
%global __requires_exclude pkg-config")
  include(CPack)
endif()
