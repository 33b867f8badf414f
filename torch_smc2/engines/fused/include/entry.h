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

namespace smc {

// Any number of threads may call this at once. Each takes tiles until none is left, or helps one that does.
template <class Arguments, class Run> SMC_FN void run_tiles(const Arguments arguments, Run run) {
  const Batch& batch = arguments.batch;
  int thread = __atomic_fetch_add(&batch.control->next_thread, 1, __ATOMIC_RELAXED);
#if SMC_SPREAD
  const Helpers helpers(batch.control, thread);
  if (!helpers.leads()) return helpers.help();
  thread /= batch.control->threads_per_filter;
#endif
  while (true) {
    Count first = first_of_tile(batch, __atomic_fetch_add(&batch.control->next_tile, 1, __ATOMIC_RELAXED));
    if (first >= batch.stop) break;
    Tile tile(batch, Team(0), first, thread);
    if (tile.cancelled()) break;
#if SMC_SPREAD
    tile.helpers = &helpers;
#endif
    run(arguments, tile);
  }
#if SMC_SPREAD
  helpers.dismiss();
#endif
}

}  // namespace smc

#define SMC_ENTRY(name, Arguments, run)                                                                        \
  extern "C" SMC_EXPORT void name(const smc::Arguments* shared) {                                              \
    smc::run_tiles(*shared, [](const smc::Arguments& given, smc::Tile& tile) SMC_PASS { run(given, tile); }); \
  }

#endif
