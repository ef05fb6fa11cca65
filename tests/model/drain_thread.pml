/* How the reclaimer gets the lists of a thread without rseq, in src/cache/private_cache.cpp. The
 * owner sets `busy` and reads the gate with no barrier between, so its store may still be in its
 * store buffer. The reclaimer shuts the gate, fences if the cache has an owner, and gives up if it
 * finds `busy`. At any time the owner may exit, and a new thread take the cache over. */

mtype = { OPEN, ASKED, BEING_TAKEN, EMPTY };

mtype gate = EMPTY;
bool owned;
bool busy;                           /* as the reclaimer sees it */
chan store_buffer = [3] of { bool }; /* the owner's stores to `busy`, oldest first */
byte at_the_list;

inline touch_list() {
  at_the_list++;
  assert(at_the_list == 1);
  at_the_list--
}

/* This store and the exchange on the gate are barriers. */
inline set_owned(value) {
  empty(store_buffer);
  owned = value
}

active proctype owner() {
  do
  :: set_owned(true);
     do
     :: store_buffer ! true;
        if :: gate == OPEN -> touch_list() :: else fi;
        store_buffer ! false
     :: d_step { empty(store_buffer) && gate != BEING_TAKEN -> gate = OPEN }
     :: break
     od;
     set_owned(false)
  od
}

active proctype memory() {
  do
  :: store_buffer ? busy
  od
}

/* membarrier with PRIVATE_EXPEDITED: returns once the owner's earlier stores are visible. */
inline fence() { empty(store_buffer) }

active proctype reclaimer() {
  bool fenced;
  do
  :: d_step { gate = (gate == OPEN -> ASKED : gate) }
     if
     :: !owned -> fenced = true
     :: owned -> fence(); fenced = true
     :: owned -> fenced = false /* the kernel refuses */
     fi;
     if
     :: d_step { fenced && gate == ASKED -> gate = BEING_TAKEN }
        if :: !busy -> touch_list(); gate = EMPTY :: else -> gate = ASKED fi
     :: !fenced || gate != ASKED
     fi
  od
}
