// elfutils is loaded when it is needed, so that the command starts on a machine without it.
#pragma once

#include <elfutils/libdwelf.h>
#include <elfutils/libdwfl.h>

namespace poolalloc::cli {

// clang-format off
#define POOLALLOC_ELFUTILS_FUNCTIONS(X) \
  X(dwarf_attr) X(dwarf_attr_integrate) X(dwarf_begin) \
  X(dwarf_child) X(dwarf_diename) X(dwarf_filesrc) \
  X(dwarf_formstring) X(dwarf_formudata) X(dwarf_getsrc_die) \
  X(dwarf_getsrcfiles) X(dwarf_lineno) X(dwarf_linesrc) \
  X(dwarf_ranges) X(dwarf_setalt) X(dwarf_siblingof) \
  X(dwarf_tag) X(dwelf_dwarf_gnu_debugaltlink) X(dwelf_elf_gnu_build_id) \
  X(dwfl_begin) X(dwfl_errmsg) X(dwfl_module_build_id) \
  X(dwfl_module_getdwarf) X(dwfl_module_getsym_info) X(dwfl_module_getsymtab) \
  X(dwfl_module_info) X(dwfl_module_nextcu) X(dwfl_report_elf) \
  X(dwfl_report_end) X(elf_begin) X(elf_end)
// clang-format on

struct Elfutils {
  // Null if it is not installed.
  static const Elfutils* load();

  // NOLINTNEXTLINE(bugprone-macro-parentheses)
#define POOLALLOC_MEMBER(name) decltype(&::name) name;
  POOLALLOC_ELFUTILS_FUNCTIONS(POOLALLOC_MEMBER)
#undef POOLALLOC_MEMBER
};

}  // namespace poolalloc::cli
