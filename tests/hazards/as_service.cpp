// Runs a command behind a filter that kills for any system call that a file does not name.
// Usage: as_service FILE COMMAND [ARGUMENT...]
#include <seccomp.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>

int main(int count, char** arguments) {
  FILE* names = count > 2 ? fopen(arguments[1], "re") : nullptr;
  if (names == nullptr) {
    fputs("usage: as_service FILE COMMAND [ARGUMENT...]\n", stderr);
    return 2;
  }
  scmp_filter_ctx filter = seccomp_init(SCMP_ACT_KILL_PROCESS);
  for (char line[256]; fgets(line, sizeof line, names) != nullptr;) {
    if (line[0] == '#') continue;
    for (const char* name = strtok(line, " \n"); name != nullptr; name = strtok(nullptr, " \n")) {
      // Names from other architectures have no number here.
      const int number = seccomp_syscall_resolve_name(name);
      if (number >= 0) seccomp_rule_add(filter, SCMP_ACT_ALLOW, number, 0);
    }
  }
  fclose(names);
  if (seccomp_load(filter) != 0) {
    fputs("skipped: seccomp filters are not available\n", stderr);
    return 77;
  }
  execv(arguments[2], arguments + 2);
  perror(arguments[2]);
  return 1;
}
