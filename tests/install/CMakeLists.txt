if(CMAKE_CROSSCOMPILING)  # the script starts programs itself
  return()
endif()

# Each test works in a temporary folder outside the checkout and changes nothing else.
foreach(name IN ITEMS prefix deb fetch_content subdirectory)
  add_test(NAME install.${name}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/install_test.sh ${name} ${PROJECT_BINARY_DIR})
  set_tests_properties(install.${name} PROPERTIES LABELS install TIMEOUT 600 SKIP_RETURN_CODE 77)
endforeach()
# Both write install_manifest.txt in the build directory.
set_tests_properties(install.prefix install.deb PROPERTIES RESOURCE_LOCK install_manifest)
# The longest tests start first.
set_tests_properties(install.fetch_content install.subdirectory PROPERTIES COST 30
  LABELS "install;rebuilds")
