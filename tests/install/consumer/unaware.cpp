// Allocates only inside libstdc++, so that the linker sees no use for poolalloc.
#include <stdexcept>

int main() {
  const std::runtime_error error("this text is copied to the heap");
  return error.what()[0] == 't' ? 0 : 1;
}
