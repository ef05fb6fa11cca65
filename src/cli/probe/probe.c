// Preloaded ahead of the allocator under test. Each process of a measured run appends the line
// "PROGRAM<tab>FILE" to the file named by MALLOC_PROBE_REPORT, where FILE is what serves its
// allocations. It allocates nothing, and costs the same under every allocator.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

// Weak, as dlsym would allocate an error message in a program without C++.
extern void operator_new(void) __asm__("_Znwm") __attribute__((weak));

struct Search {
  ElfW(Addr) address;
  const char* file;
};

static int check_object(struct dl_phdr_info* object, size_t size, void* argument) {
  (void)size;
  struct Search* search = argument;
  for (int index = 0; index < object->dlpi_phnum; ++index) {
    const ElfW(Phdr)* segment = &object->dlpi_phdr[index];
    if (segment->p_type == PT_LOAD &&
        search->address - object->dlpi_addr - segment->p_vaddr < segment->p_memsz) {
      search->file = object->dlpi_name;
      return 1;
    }
  }
  return 0;
}

// Empty for the program itself.
static const char* file_of(ElfW(Addr) address) {
  struct Search search = {address, ""};
  dl_iterate_phdr(check_object, &search);
  return search.file;
}

static const char* malloc_file(void) {
  void* function = dlsym(RTLD_DEFAULT, "malloc");
  const char* file = file_of((ElfW(Addr))function);
  if (*file != '\0') return file;
  // A program that is not position independent and takes malloc's address has a stub of that name.
  Dl_info info;
  void* symbol = NULL;
  const int is_stub = dladdr1(function, &info, &symbol, RTLD_DL_SYMENT) != 0 && symbol != NULL &&
                      ((const ElfW(Sym)*)symbol)->st_shndx == SHN_UNDEF;
  return is_stub ? file_of((ElfW(Addr))dlsym(RTLD_NEXT, "malloc")) : "";
}

static int program_is_cxx(void) {
  const ElfW(Dyn)* entries = _r_debug.r_map->l_ld;
  ElfW(Addr) strings = 0;
  for (const ElfW(Dyn)* entry = entries; entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag == DT_STRTAB) strings = entry->d_un.d_ptr;
  }
  // The loader relocates the address only if the section is writable.
  if (strings < _r_debug.r_map->l_addr) strings += _r_debug.r_map->l_addr;
  for (const ElfW(Dyn)* entry = entries; entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag == DT_NEEDED && strstr((char*)strings + entry->d_un.d_val, "c++")) return 1;
  }
  return 0;
}

// glibc has no operator new, so that of an allocator which the program links stays in use.
static const char* allocator_file(void) {
  const char* for_malloc = malloc_file();
  const char* for_new = file_of((ElfW(Addr))operator_new);
  const int bypassed = strstr(for_malloc, "/libc.so") && strstr(for_new, "malloc");
  return bypassed && program_is_cxx() ? for_new : for_malloc;
}

__attribute__((constructor)) static void report(void) {
  const int saved_errno = errno;
  const char* path = getenv("MALLOC_PROBE_REPORT");
  const int descriptor = path != NULL ? open(path, O_WRONLY | O_APPEND | O_CLOEXEC) : -1;
  if (descriptor >= 0) {
    const char* file = allocator_file();
    const struct iovec line[] = {
        {program_invocation_short_name, strcspn(program_invocation_short_name, "\t\n")},
        {"\t", 1},
        {(char*)file, strlen(file)},
        {"\n", 1}};
    // A line that cannot be written reads as an allocator that did not load.
    (void)!writev(descriptor, line, sizeof line / sizeof line[0]);
    close(descriptor);
  }
  errno = saved_errno;
}
