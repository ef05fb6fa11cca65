/* How drain_lists in src/cache takes the lists of threads without rseq. The owner sets `busy` and
 * reads `closed` with no barrier between, so its store may still be in its store buffer. The
 * drainer sets `closed`, fences if the cache has an owner, and gives up if it finds `busy`. At any
 * time the owner may exit, and a new thread take the cache over. */

bool locked; /* cache_lock */
bool owned;
bool closed;
bool busy;                           /* as the drainer sees it */
chan store_buffer = [3] of { bool }; /* the owner's stores to `busy`, oldest first */
byte at_the_list;

inline lock() { d_step { !locked -> locked = true } }
inline unlock() { locked = false }

inline touch_list() {
  at_the_list++;
  assert(at_the_list == 1);
  at_the_list--
}

/* Taking the lock is a barrier. */
inline set_owned(value) {
  empty(store_buffer);
  lock();
  owned = value;
  unlock()
}

active proctype owner() {
  do
  :: set_owned(true);
     do
     :: store_buffer ! true;
        if :: !closed -> touch_list() :: else fi;
        store_buffer ! false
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

active proctype drainer() {
  bool needs_fence, fenced;
  do
  :: lock();
     closed = true;
     needs_fence = owned;
     unlock();
     if
     :: !needs_fence -> fenced = true
     :: needs_fence -> fence(); fenced = true
     :: needs_fence -> fenced = false /* the kernel refuses */
     fi;
     lock();
     if :: (fenced || !owned) && !busy -> touch_list() :: else fi;
     closed = false;
     unlock()
  od
}
