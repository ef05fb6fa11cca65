poolalloc_unit_test(options_test options_test.cpp lock_test.cpp)
