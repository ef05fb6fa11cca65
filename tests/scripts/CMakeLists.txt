add_test(NAME scripts.packages COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/packages_test.sh)
set_tests_properties(scripts.packages PROPERTIES LABELS scripts TIMEOUT 60)
