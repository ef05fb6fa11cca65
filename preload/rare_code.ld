/* The kernel maps a file in runs of 64 KiB around each fault. Code that a small process never
   runs goes into a segment of its own, with the unwind tables, where those runs do not reach. The
   gap keeps the linker and the kernel from joining the two.

   That is the folders below, and each source file with a line that begins "// Rare code". GCC
   cannot give a whole file's code a section, so CMake fills those in when it configures. */
SECTIONS {
  .text.rare (. + 2 * CONSTANT(MAXPAGESIZE)) : {
    @marked_files@
    *poolalloc_stats.dir/*(.text .text.*)
    *poolalloc_profile.dir/*(.text .text.*)
    *poolalloc_check.dir/*(.text .text.*)
    *poolalloc_object_pool.dir/*(.text .text.*)
    */api/jemalloc/*(.text .text.*)
  }
} INSERT AFTER .rodata;
