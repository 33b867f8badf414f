// Where a filter keeps its particles: every step of them if a path is to be drawn, else the last two.
#pragma once

#include "tile.h"

namespace smc {

// Steps count from the filter's start. scratch_size in bootstrap.py adds up the same arrays.
template <int kState> struct History {
  int size;
  bool whole, with_weights;
  Real *all_states, *all_log_weights, *all_parents, *all_resampled;

  SMC_FN History(const FilterArguments& arguments, Tile& tile)
      : size(int(vectors_for(arguments.size))),
        whole(arguments.path != nullptr),
        with_weights(arguments.backward != 0) {
    Count length = arguments.stop - arguments.start;
    all_states = tile.claim((whole ? length : 2) * kState * size);
    all_log_weights = tile.claim((with_weights ? length : 1) * size);
    all_parents = tile.claim((whole ? length : 1) * size + 1);
    all_resampled = tile.claim(whole ? length : 1);
  }

  SMC_FN Real* states(Count step) const { return all_states + (whole ? step : step % 2) * kState * size; }
  SMC_FN Real* log_weights(Count step) const { return all_log_weights + (with_weights ? step : 0) * size; }

  // Of the particles of this step, among those of the one before. They are there only if some lane resampled.
  SMC_FN Int* parents(Count step) const { return reinterpret_cast<Int*>(all_parents + (whole ? step : 0) * size); }
  SMC_FN int& resampled(Count step) const { return reinterpret_cast<int*>(all_resampled)[whole ? step : 0]; }

  SMC_FN Int ancestor(Count step, Int slot) const {
    return resampled(step) ? Int(as_bits(particle(reinterpret_cast<const Real*>(parents(step)), slot))) : slot;
  }
};

}  // namespace smc
