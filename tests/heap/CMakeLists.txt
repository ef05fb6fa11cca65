poolalloc_unit_test(heap_test heap_test.cpp blocks_test.cpp)
