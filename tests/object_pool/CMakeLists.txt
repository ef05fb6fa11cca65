poolalloc_unit_test(object_pool_test object_pool_test.cpp)
target_compile_options(object_pool_test PRIVATE -Og)  # what it tests is compiled elsewhere
gtest_discover_tests(object_pool_test DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60
  TEST_PREFIX no_rseq. TEST_LIST object_pool_no_rseq_tests
  PROPERTIES LABELS unit TIMEOUT 120 ENVIRONMENT GLIBC_TUNABLES=glibc.pthread.rseq=0)
if(CMAKE_CROSSCOMPILING)
  target_compile_definitions(object_pool_test PRIVATE UNDER_QEMU_USER)
endif()
