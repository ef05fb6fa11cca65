if(CMAKE_CROSSCOMPILING)  # the script starts programs itself
  return()
endif()

# Each test builds the crate anew, in a temporary folder outside the checkout.
foreach(name IN ITEMS package git refusals)
  add_test(NAME rust.${name}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/rust_test.sh ${name} $<TARGET_FILE:poolalloc_cli>)
  set_tests_properties(rust.${name} PROPERTIES LABELS rust TIMEOUT 900 SKIP_RETURN_CODE 77 COST 30)
endforeach()
set_tests_properties(rust.git PROPERTIES LABELS "rust;rebuilds")
