/* Runs the checks of out_of_memory.cpp, which are linked in. */
void check_impossible_sizes(void);
void check_exhausted_heap(void);

int main(void) {
  check_impossible_sizes();
  check_exhausted_heap();
  return 0;
}
