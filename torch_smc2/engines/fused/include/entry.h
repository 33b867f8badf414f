// SMC_ENTRY(name, Arguments, run) defines an entry point that calls run(arguments, tile) for each tile of a batch.
#pragma once

#include "tile.h"

#ifdef SMC_GRID

// One team for each filter, in a grid of whole warps. A team past the end leaves as one.
#define SMC_ENTRY(name, Arguments, run)                                                              \
  extern "C" __global__ void name(const smc::Arguments arguments) {                                  \
    smc::Count index = (smc::Count(blockIdx.x) * blockDim.x + threadIdx.x) / smc::kTeam;             \
    if (arguments.batch.first + index >= arguments.batch.stop) return;                               \
    smc::Tile tile(arguments.batch, smc::Team(int(threadIdx.x)), arguments.batch.first + index, index); \
    run(arguments, tile);                                                                            \
  }

#else

// Any number of threads may call this at once. Each takes tiles until none is left.
#define SMC_ENTRY(name, Arguments, run)                                                          \
  extern "C" SMC_EXPORT void name(const smc::Arguments* shared) {                                \
    const smc::Arguments arguments = *shared;                                                    \
    const smc::Batch& batch = arguments.batch;                                                   \
    int workspace = __atomic_fetch_add(&batch.control[1], 1, __ATOMIC_RELAXED);                  \
    while (true) {                                                                               \
      smc::Count index = __atomic_fetch_add(&batch.control[0], 1, __ATOMIC_RELAXED);             \
      if (batch.first + index * smc::kWidth >= batch.stop) return;                               \
      smc::Tile tile(batch, smc::Team(0), batch.first + index * smc::kWidth, workspace);         \
      if (tile.cancelled()) return;                                                              \
      run(arguments, tile);                                                                      \
    }                                                                                            \
  }

#endif
