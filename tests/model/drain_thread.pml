/* How one thread drains another's private list without rseq (ThreadExclusion in src/cache). The
 * owner sets `busy` and reads `closed` with no barrier between, so its store may still be in its
 * store buffer. The drainer sets `closed`, fences the owner, and gives up if it finds `busy`. */

bool closed;
bool busy;                         /* as the drainer sees it */
chan store_buffer = [3] of { bool }; /* the owner's stores to `busy`, oldest first */
byte at_the_list;

inline touch_list() {
  at_the_list++;
  assert(at_the_list == 1);
  at_the_list--
}

active proctype owner() {
  do
  :: store_buffer ! true;
     if :: !closed -> touch_list() :: else fi;
     store_buffer ! false
  od
}

active proctype memory() {
  do
  :: store_buffer ? busy
  od
}

/* membarrier with PRIVATE_EXPEDITED: returns once the owner's earlier stores are visible. */
inline fence() { empty(store_buffer) }

active proctype drainer() {
  do
  :: closed = true;
     fence();
     if :: !busy -> touch_list() :: else fi;
     closed = false
  od
}
