/* How the reclaimer gets the lists of a CPU, in src/cache/private_cache.cpp: it shuts the gate,
 * fences, and takes the lists if the gate is still shut. Meanwhile threads pop, push and exchange in
 * restartable sequences, are preempted or migrated at any step, and open the gate on a miss. Caches
 * share nothing but the fence, so one stands for all.
 *
 * A list is the set of its blocks, one bit each. The CPU sees its own stores at once; the reclaimer
 * sees them only once they have left the CPU's store buffer. */

#define ALL_BLOCKS 3
#define NOBODY 2

mtype = { POP, PUSH, EXCHANGE, OPEN, ASKED, BEING_TAKEN, EMPTY };

mtype gate = EMPTY;
byte list;             /* as its CPU sees it */
byte in_memory;        /* as other CPUs see it */
byte running = NOBODY; /* whose sequence the kernel has not aborted */
byte held[2];

/* Nothing lost and nothing duplicated: the sets are disjoint, and together they make up all. */
inline check() {
  assert((list | held[0] | held[1]) == ALL_BLOCKS && list + held[0] + held[1] == ALL_BLOCKS)
}

proctype user(byte me) {
  mtype operation;
  byte seen, block;
  bool open;
  do
  :: atomic {
       if :: operation = POP :: held[me] != 0 -> operation = PUSH :: operation = EXCHANGE fi;
       running = me; /* preempts whoever was there */
       open = (gate == OPEN)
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
proctype opener() {
  do
  :: d_step { gate != OPEN && gate != BEING_TAKEN -> gate = OPEN }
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

inline ask() { d_step { gate = (gate == OPEN -> ASKED : gate) } }

proctype reclaimer() {
  byte taken;
  do
  :: ask();
     fence();
     if
     :: d_step { gate == ASKED -> gate = BEING_TAKEN }
        taken = in_memory;
        /* The blocks come back into use by way of the chains. */
        d_step { list = 0; in_memory = 0; held[0] = held[0] | taken; taken = 0; check() }
        gate = EMPTY
     :: gate != ASKED
     fi
  od
}

init {
  atomic {
    held[0] = ALL_BLOCKS;
    run user(0); run user(1); run opener(); run store_buffer(); run reclaimer()
  }
}
