// Allocates one block and ends. With an argument, it first writes its resident KiB as a long.
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

// smaps_rollup walks the page tables; the kernel's other counters may lag by dozens of pages.
static int report_resident_size(void) {
  char text[2048] = {0};
  const int file = open("/proc/self/smaps_rollup", O_RDONLY | O_CLOEXEC);
  const char* line = read(file, text, sizeof text - 1) > 0 ? strstr(text, "Rss:") : NULL;
  close(file);
  if (line == NULL) {
    return 1;
  }
  const long kib = strtol(line + strlen("Rss:"), NULL, 10);
  return write(STDOUT_FILENO, &kib, sizeof kib) != sizeof kib;
}

int main(int argc, char** argv) {
  (void)argv;
  volatile char* block = malloc(100);
  if (block == NULL) {
    return 1;
  }
  block[0] = 1;
  free((void*)block);
  return argc > 1 ? report_resident_size() : 0;
}
