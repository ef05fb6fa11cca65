// A real redis-server whose maxmemory is cut to a sixth while writes go on.
#pragma once

namespace poolalloc::bench {

void shrinking_redis();

}  // namespace poolalloc::bench
