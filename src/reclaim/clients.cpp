#include "reclaim/clients.hpp"

#include "reclaim/thread.hpp"

namespace poolalloc::reclaim {
namespace {

// Relaxed: the client guards its own data.
constinit std::atomic<Client> client{nullptr};

}  // namespace

void set_client(Client on_epoch) { client.store(on_epoch, std::memory_order_relaxed); }

bool run_client() {
  const Client on_epoch = client.load(std::memory_order_relaxed);
  return on_epoch != nullptr && on_epoch();
}

void request_thread() {
  if (thread_dozing.load(std::memory_order_relaxed) != 0) wake_thread();
  start_thread_for_client();
}

}  // namespace poolalloc::reclaim
