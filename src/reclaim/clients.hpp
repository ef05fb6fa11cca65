// Lets object pools age with the reclaimer's epochs.
#pragma once

namespace poolalloc::reclaim {

// Ages the client by one epoch, and returns true if it still holds anything. It is called on the
// reclaimer's thread and by an explicit release, with no Lock held and never inside malloc.
using Client = bool (*)();

void set_client(Client on_epoch);

// Calls the client once, if there is one.
bool run_client();

// Starts the reclaimer's thread however small the heap is, or wakes it. Call it after the client
// has taken something in, with no Lock held. Cheap if the thread is awake.
void request_thread();

}  // namespace poolalloc::reclaim
