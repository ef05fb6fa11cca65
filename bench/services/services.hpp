// Real servers that fork. main.cpp names and describes the workloads.
#pragma once

namespace poolalloc::bench {

// postgres.cpp
void postgres_idle();
void postgres_load();

// prefork.cpp
void prefork_idle();
void prefork_load();

// redis.cpp
void redis_save();
void redis_load();

}  // namespace poolalloc::bench
