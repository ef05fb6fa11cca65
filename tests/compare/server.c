/* server [daemon|once|stubborn]: a pre-fork server whose memory is known.
 *
 * Three workers share 40 MiB with it and have 12 MiB each: 76 MiB in all. Then it writes its id to
 * "ready". On SIGUSR1 it takes 30 MiB more for half a second, and creates "served". With "once" it
 * is a daemon that ends soon after it is ready. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static void* touch(size_t mib) {
  return mmap(NULL, mib << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE,
              -1, 0);
}

static void note_pid(const char* name) {
  FILE* file = fopen(name, "a");
  if (file == NULL || fprintf(file, "%d\n", getpid()) < 0 || fclose(file) != 0) abort();
}

static void start_worker(void) {
  int ends[2];
  char byte = 0;
  if (pipe(ends) != 0) abort();
  if (fork() == 0) {
    note_pid("pids");
    touch(12);
    if (write(ends[1], &byte, 1) != 1) abort();
    for (;;) pause();
  }
  if (read(ends[0], &byte, 1) != 1) abort();
}

int main(int argc, char** argv) {
  const char* mode = argc > 1 ? argv[1] : "";
  const int once = strcmp(mode, "once") == 0;
  if ((once || strcmp(mode, "daemon") == 0) && daemon(1, 0) != 0) abort();
  if (strcmp(mode, "stubborn") == 0) signal(SIGTERM, SIG_IGN);
  sigset_t wanted;
  sigemptyset(&wanted);
  sigaddset(&wanted, SIGUSR1);
  sigprocmask(SIG_BLOCK, &wanted, NULL);
  note_pid("pids");
  touch(40);
  for (int worker = 0; worker < 3; ++worker) start_worker();
  note_pid("starting");
  rename("starting", "ready");
  if (once) {
    usleep(500000);
    kill(0, SIGTERM);
  }
  for (int number = 0; sigwait(&wanted, &number) == 0;) {
    void* buffer = touch(30);
    usleep(500000);
    munmap(buffer, 30 << 20);
    note_pid("served");
  }
}
