#include "stats/record.hpp"

#include "cache/fast_path.hpp"

#define POOLALLOC_QUOTE(text) #text
#define POOLALLOC_QUOTE_VALUE(macro) POOLALLOC_QUOTE(macro)

namespace poolalloc::stats {

static_assert(kRecordVersion == 1 && sizeof(Record) == 56 && sizeof(Snapshot) == 5456 &&
                  sizeof(SiteRecord) == 56,
              "a new layout needs a new version");

[[gnu::used]] constinit Record record = {
    kRecordMagic, &cache::fast_path.size_end, {}, {}, {}, {}, {}, {}, {}};

// The linker works out the distance, so the note costs a process nothing.
asm(".pushsection .note.poolalloc, \"a\", %note\n"
    ".balign 4\n"
    ".long 2f - 1f, 4, " POOLALLOC_QUOTE_VALUE(POOLALLOC_RECORD_VERSION) "\n"
    "1: .asciz \"" POOLALLOC_NOTE_NAME "\"\n"
    "2: .balign 4\n"
    ".long __poolalloc_record - .\n"
    ".popsection");

}  // namespace poolalloc::stats
