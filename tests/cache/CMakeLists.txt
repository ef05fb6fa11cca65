poolalloc_unit_test(cache_test cache_test.cpp)
gtest_discover_tests(cache_test DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 TEST_SUFFIX .no-rseq
  PROPERTIES LABELS unit TIMEOUT 120 ENVIRONMENT GLIBC_TUNABLES=glibc.pthread.rseq=0)
