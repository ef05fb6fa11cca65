/* How drain_lists in src/cache takes the lists of CPUs: close every cache and clear its CPU's table
 * entries, fence once, then take each list and reopen its cache. Meanwhile threads pop, push and
 * exchange in restartable sequences, are preempted or migrated at any step, and attach on a miss.
 * Caches share nothing but the fence, so one stands for all.
 *
 * A list is the set of its blocks, one bit each. The CPU sees its own stores at once; the drainer
 * sees them only once they have left the CPU's store buffer. */

#define ALL_BLOCKS 3
#define NOBODY 2

mtype = { POP, PUSH, EXCHANGE };

bool locked; /* cache_lock */
bool closed;
bool pop_entry; /* false leads to the dummy list, which is both empty and full */
bool push_entry;
byte list;             /* as its CPU sees it */
byte in_memory;        /* as other CPUs see it */
byte running = NOBODY; /* whose sequence the kernel has not aborted */
byte held[2];

/* Nothing lost and nothing duplicated: the sets are disjoint, and together they make up all. */
inline check() {
  assert((list | held[0] | held[1]) == ALL_BLOCKS && list + held[0] + held[1] == ALL_BLOCKS)
}

inline lock() { d_step { !locked -> locked = true } }
inline unlock() { locked = false }

inline connect() {
  pop_entry = true;
  push_entry = true
}

proctype user(byte me) {
  mtype operation;
  byte seen, block;
  bool open;
  do
  :: atomic {
       if :: operation = POP :: held[me] != 0 -> operation = PUSH :: operation = EXCHANGE fi;
       running = me; /* preempts whoever was there */
       open = (operation == POP -> pop_entry : push_entry)
     }
     seen = (running == me && open -> list : 0);
     /* The commit: one store, computed from what was seen. */
     atomic {
       if
       :: running == me && open && operation == POP && seen != 0 ->
          block = seen & -seen; list = seen - block; held[me] = held[me] | block
       :: running == me && open && operation == PUSH ->
          block = held[me] & -held[me]; list = seen | block; held[me] = held[me] - block
       :: running == me && open && operation == EXCHANGE -> list = held[me]; held[me] = seen
       :: skip /* a miss, or an abort for a signal or a migration */
       fi;
       check();
       running = (running == me -> NOBODY : running);
       operation = 0; seen = 0; block = 0; open = false
     }
  od
}

/* Any thread that missed there, however long ago and wherever it runs by now. */
proctype attacher() {
  do
  :: lock();
     if :: !closed -> connect() :: else fi;
     unlock()
  od
}

proctype store_buffer() {
  do
  :: d_step { in_memory != list -> in_memory = list }
  od
}

/* membarrier with PRIVATE_EXPEDITED_RSEQ. */
inline fence() {
  d_step {
    running = NOBODY; /* aborts */
    in_memory = list
  }
}

proctype drainer() {
  byte taken;
  do
  :: lock();
     closed = true;
     pop_entry = false;
     push_entry = false;
     unlock();
     fence();
     lock();
     taken = in_memory;
     /* The blocks come back into use by way of the chains. */
     d_step { list = 0; in_memory = 0; held[0] = held[0] | taken; taken = 0; check() }
     closed = false;
     connect();
     unlock()
  od
}

init {
  atomic {
    held[0] = ALL_BLOCKS;
    run user(0); run user(1); run attacher(); run store_buffer(); run drainer()
  }
}
