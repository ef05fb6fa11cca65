poolalloc_unit_test(pool_test pool_test.cpp)
