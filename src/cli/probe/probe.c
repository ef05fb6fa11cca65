// Preloaded ahead of the allocator under test. Each process of a measured run appends lines to the
// file named by MALLOC_PROBE_REPORT, with tabs between the fields:
//
//   malloc PROGRAM FILE          FILE serves its malloc; empty for the program itself
//   mallocx PROGRAM FILE         it would call jemalloc's functions in another allocator, FILE
//   new PROGRAM FILE RUNTIME     likewise operator new, which the C++ runtime RUNTIME also has
//   share PROGRAM PRIVATE HEAP   at exit: its private memory and poolalloc's peak, in MiB
//
// The last comes only if MALLOC_PROBE_SHARE is set. Otherwise the probe costs every allocator the
// same few microseconds.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <link.h>
#include <poolalloc/jemalloc.h>
#include <stdio.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

// Weak, as dlsym would allocate an error message in a program without them.
extern void operator_new(void) __asm__("_Znwm") __attribute__((weak));
#pragma weak mallocx
#pragma weak poolalloc_get_stats

extern ElfW(Dyn) _DYNAMIC[];

static const char* report_path;
static int wants_share;

struct Search {
  ElfW(Addr) address;
  const char* file;
  int visited;
};

static int check_object(struct dl_phdr_info* object, size_t size, void* argument) {
  (void)size;
  struct Search* search = argument;
  const int is_program = search->visited++ == 0;  // musl gives it a name
  for (int index = 0; index < object->dlpi_phnum; ++index) {
    const ElfW(Phdr)* segment = &object->dlpi_phdr[index];
    if (segment->p_type == PT_LOAD &&
        search->address - object->dlpi_addr - segment->p_vaddr < segment->p_memsz) {
      search->file = is_program ? "" : object->dlpi_name;
      return 1;
    }
  }
  return 0;
}

// Empty for the program itself.
static const char* file_of(ElfW(Addr) address) {
  struct Search search = {address, "", 0};
  dl_iterate_phdr(check_object, &search);
  return search.file;
}

// The loader relocates these addresses only if the section is writable.
static const void* dynamic_table(const struct link_map* object, ElfW(Sxword) tag) {
  for (const ElfW(Dyn)* entry = object->l_ld; entry != NULL && entry->d_tag != DT_NULL; ++entry) {
    const ElfW(Addr) address = entry->d_un.d_ptr;
    if (entry->d_tag != tag) continue;
    return (const void*)(address < object->l_addr ? address + object->l_addr : address);
  }
  return NULL;
}

// The list begins with the program, and in both C libraries a handle is an entry of it.
static const struct link_map* loaded_objects(void) { return dlopen(NULL, RTLD_LAZY); }

// A program that is not position independent and takes malloc's address has a stub of that name.
static int is_stub(const void* function) {
  const struct link_map* program = loaded_objects();
  const ElfW(Sym)* symbol = dynamic_table(program, DT_SYMTAB);
  const char* strings = dynamic_table(program, DT_STRTAB);
  // `function` came from this table, so the search ends.
  while (program->l_addr + symbol->st_value != (ElfW(Addr))function ||
         strcmp(strings + symbol->st_name, "malloc") != 0) {
    ++symbol;
  }
  return symbol->st_shndx == SHN_UNDEF;
}

static const char* malloc_file(void) {
  void* function = dlsym(RTLD_DEFAULT, "malloc");
  const char* file = file_of((ElfW(Addr))function);
  if (*file != '\0') return file;
  return is_stub(function) ? file_of((ElfW(Addr))dlsym(RTLD_NEXT, "malloc")) : "";
}

// Whether any loaded object needs one of `names`, which end in a null.
static int is_imported(const char* const* names) {
  for (const struct link_map* object = loaded_objects(); object != NULL; object = object->l_next) {
    if (object->l_ld == _DYNAMIC) continue;  // the probe itself
    const ElfW(Sym)* symbols = dynamic_table(object, DT_SYMTAB);
    const char* strings = dynamic_table(object, DT_STRTAB);
    // The second word of either table is a count of symbols that takes in the undefined ones.
    const uint32_t* hashes = dynamic_table(object, DT_HASH);
    if (hashes == NULL) hashes = dynamic_table(object, DT_GNU_HASH);
    for (uint32_t index = 1; hashes != NULL && index < hashes[1]; ++index) {
      if (symbols[index].st_shndx != SHN_UNDEF) continue;
      for (const char* const* name = names; *name != NULL; ++name) {
        if (strcmp(strings + symbols[index].st_name, *name) == 0) return 1;
      }
    }
  }
  return 0;
}

static int is_cxx_runtime(const char* file) {
  return strstr(file, "libstdc++.") != NULL || strstr(file, "libc++abi.") != NULL;
}

static const char* cxx_runtime(void) {
  for (const struct link_map* object = loaded_objects(); object != NULL; object = object->l_next) {
    if (is_cxx_runtime(object->l_name)) return object->l_name;
  }
  return "";
}

// The library that holds `function`, if that is an allocator other than `allocator` and the process
// calls it by one of `names`. Otherwise null.
static const char* rival(ElfW(Addr) function, const char* const* names, const char* allocator) {
  const char* file = file_of(function);
  if (*file == '\0' || strcmp(file, allocator) == 0 || is_cxx_runtime(file)) return NULL;
  if (!is_imported(names)) return NULL;
  void* library = dlopen(file, RTLD_LAZY | RTLD_NOLOAD);
  const int has_malloc = library != NULL && file_of((ElfW(Addr))dlsym(library, "malloc")) == file;
  return has_malloc ? file : NULL;
}

// A line that cannot be written reads as an allocator that did not load.
static void report(const char* kind, const char* first, const char* second) {
  const int descriptor = open(report_path, O_WRONLY | O_APPEND | O_CLOEXEC);
  if (descriptor < 0) return;
  const char* program = program_invocation_short_name;
  const struct iovec line[] = {{(char*)kind, strlen(kind)},
                               {"\t", 1},
                               {(char*)program, strcspn(program, "\t\n")},
                               {"\t", 1},
                               {(char*)first, strlen(first)},
                               {"\t", 1},
                               {(char*)second, strlen(second)},
                               {"\n", 1}};
  (void)!writev(descriptor, line, sizeof line / sizeof line[0]);
  close(descriptor);
}

__attribute__((constructor)) static void report_allocators(void) {
  static const char* const kJemallocNames[] = {"mallocx", "rallocx", "dallocx", "sdallocx", NULL};
  static const char* const kNewNames[] = {"_Znwm", "_Znam", NULL};
  report_path = getenv("MALLOC_PROBE_REPORT");
  if (report_path == NULL) return;
  wants_share = getenv("MALLOC_PROBE_SHARE") != NULL;

  const int saved_errno = errno;
  const char* allocator = malloc_file();
  report("malloc", allocator, "");
  if (*allocator != '\0') {
    const char* for_mallocx = rival((ElfW(Addr))mallocx, kJemallocNames, allocator);
    const char* for_new = rival((ElfW(Addr))operator_new, kNewNames, allocator);
    if (for_mallocx != NULL) report("mallocx", for_mallocx, "");
    if (for_new != NULL) report("new", for_new, cxx_runtime());
    // The run will not count, and the program could hand one heap the blocks of the other.
    if (for_mallocx != NULL || for_new != NULL) _exit(EXIT_FAILURE);
  }
  errno = saved_errno;
}

__attribute__((destructor)) static void report_share(void) {
  if (!wants_share || poolalloc_get_stats == NULL) return;
  char text[128] = "";
  const int descriptor = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return;
  (void)!read(descriptor, text, sizeof text - 1);
  close(descriptor);
  char* rest = text + strcspn(text, " ");
  const uint64_t resident = strtoull(rest, &rest, 10);
  const uint64_t shared = strtoull(rest, &rest, 10);

  struct poolalloc_stats stats;
  poolalloc_get_stats(&stats, sizeof stats);
  char own[24];
  char heap[24];
  snprintf(own, sizeof own, "%" PRIu64, (resident - shared) * getpagesize() >> 20);
  snprintf(heap, sizeof heap, "%" PRIu64, stats.peak >> 20);
  report("share", own, heap);
}
