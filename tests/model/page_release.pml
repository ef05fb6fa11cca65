/* The PageHeap of src/heap returns the free pages of a chunk to the kernel, or unmaps it. It makes
 * no system call under its lock, so it first takes the pages out. Meanwhile two threads take pages
 * for calloc, write to them and give them back. A set of pages has one bit for each. */

#define ALL_PAGES 3
#define count(set) (((set) & 1) + ((set) >> 1))

mtype = { UNMAPPED, CLAIMED, MAPPED };

mtype state = UNMAPPED;
byte free_pages, backed, dirty; /* PageBits */
byte idle;                      /* the count of pages that are free and backed */
bool in_kernel;                 /* the mapping exists */
byte nonzero;                   /* what the pages really hold */

/* These two require the lock, and a d_step that has either is one hold of it. */
inline mark_used(pages) {
  assert(idle == count(free_pages & backed));
  idle = idle - count(pages & backed);
  free_pages = free_pages & ~pages
}
inline mark_free(pages) {
  assert((free_pages & pages) == 0);
  free_pages = free_pages | pages;
  idle = idle + count(pages & backed);
  pages = 0
}

active [2] proctype user() {
  byte page;
  do
  :: d_step { state == UNMAPPED -> state = CLAIMED } /* grow */
     d_step { assert(!in_kernel); in_kernel = true }
     d_step { state = MAPPED; page = ALL_PAGES; mark_free(page) }
  :: if
     :: d_step { free_pages & 1 -> page = 1; mark_used(page) }
     :: d_step { free_pages & 2 -> page = 2; mark_used(page) }
     fi;
     nonzero = nonzero & ~(page & dirty); /* clear */
     dirty = dirty | page;                /* touch */
     backed = backed | page;
     d_step { assert(in_kernel && (nonzero & page) == 0); nonzero = nonzero | page }
     d_step { assert(in_kernel && (nonzero & page) != 0); mark_free(page) }
  od
}

inline forget(pages) {
  dirty = dirty & ~pages;
  backed = backed & ~pages
}

/* The kernel may refuse, as it does for locked pages. */
inline purge(pages) {
  if
  :: nonzero = nonzero & ~pages; forget(pages)
  :: skip /* refused */
  fi
}

active proctype reclaimer() {
  byte taken;
  do
  :: d_step { idle != 0 -> taken = free_pages; mark_used(taken) } /* release */
     purge(taken);
     d_step { mark_free(taken) } /* released */
  :: d_step { free_pages == ALL_PAGES -> taken = ALL_PAGES; mark_used(taken) } /* unmap */
     state = CLAIMED;
     if
     :: d_step { in_kernel = false; nonzero = 0 }
        forget(taken);
        d_step { state = UNMAPPED; taken = 0 }
     :: purge(taken); /* the mapping stays */
        state = MAPPED;
        d_step { mark_free(taken) }
     fi
  od
}
