/* One span of a SpanSet in src/heap is closed, swept, reopened, retired and made anew, while two
 * threads take and free its blocks. A free reads the tag with no lock, and acts on it however stale
 * it has become. Each block fills a page, and each d_step is one hold of the set's lock. */

#define ALL_BLOCKS 3
#define lowest(set) ((set) & -(set))

mtype = { NONE, OPEN, CLOSED, SWEEPING };

mtype state = NONE;
mtype tag = NONE;
byte free_bits;
byte open_list;   /* the private lists and chains of the open tag, which malloc pops */
byte closed_list; /* those of the closed tag, which it does not */
byte held[2];
byte written; /* blocks whose page holds the program's data, or a list's link */

#define OUT_OF_SPAN (open_list | closed_list | held[0] | held[1])

/* Each block is in one place, none has lost its contents, and a retired span has none out. */
inline check() {
  assert((state == NONE -> 0 : ALL_BLOCKS) == (free_bits | OUT_OF_SPAN));
  assert((free_bits | OUT_OF_SPAN) == free_bits + open_list + closed_list + held[0] + held[1]);
  assert((OUT_OF_SPAN & ~written) == 0)
}

inline retire_if_empty() {
  if :: free_bits == ALL_BLOCKS -> state = NONE; tag = NONE; free_bits = 0 :: else fi
}

inline give(blocks) {
  free_bits = free_bits | blocks;
  blocks = 0;
  if :: state != SWEEPING -> retire_if_empty() :: else fi;
  check()
}

active [2] proctype user() {
  mtype seen;
  do
  :: d_step { /* take_new */
       state == NONE -> state = OPEN; tag = OPEN;
       free_bits = ALL_BLOCKS - 1; open_list = 1; written = written | 1; check()
     }
  :: d_step { /* take, which reopens */
       free_bits != 0 && state != SWEEPING -> state = OPEN; tag = OPEN;
       open_list = open_list | lowest(free_bits);
       written = written | lowest(free_bits);
       free_bits = free_bits - lowest(free_bits); check()
     }
  :: d_step { /* malloc */
       open_list != 0 && held[_pid] == 0 ->
       held[_pid] = lowest(open_list); open_list = open_list - held[_pid]
     }
  :: d_step { held[_pid] != 0 -> seen = tag; assert(seen != NONE) } /* free */
     d_step {
       if
       :: seen == OPEN -> open_list = open_list | held[_pid]
       :: else -> closed_list = closed_list | held[_pid]
       fi;
       held[_pid] = 0; seen = 0; check()
     }
  :: d_step { open_list != 0 -> give(open_list) }
  :: d_step { closed_list != 0 -> give(closed_list) }
  /* A drain sends a list where the tag of its first block led a moment ago. */
  :: d_step { closed_list != 0 -> open_list = open_list | closed_list; closed_list = 0 }
  od
}

active proctype reclaimer() {
  byte gaps;
  do
  :: d_step { state == OPEN && free_bits != 0 -> state = CLOSED; tag = CLOSED }
  :: d_step { state == CLOSED -> gaps = free_bits; state = SWEEPING }
     d_step { written = written & ~gaps; gaps = 0; check() } /* madvise, with no lock */
     d_step { state = CLOSED; retire_if_empty(); check() }
  :: assert(free_bits != ALL_BLOCKS) /* no empty span is left behind */
  od
}
