// The particles of a tile's filters: who works on which, and all that needs them together.
//
// An array of particles is `size` Reals. A pass over them is a function of (begin, end, random), which visits
// begin, begin + kTeam, ... below end. It may run on several threads at once, so it must change nothing but its own
// particles. spread.h has this class for the other layout, in which the lanes hold the particles of one filter.
#pragma once

#include "resampling.h"
#include "weights.h"

#if SMC_SPREAD
#include "spread.h"
#else

namespace smc {

class Particles {
 public:
  const int count, size;
  Random random;

  SMC_FN Particles(Tile& tile, Count count)
      : count(int(count)), size(int(count)), random(tile.random(tile.team.rank)), team(tile.team) {}

  template <class Pass> SMC_FN void each(const Pass& pass) { pass(team.rank, size, random); }

  // Of what the pass returns. Only `exponentiate` may use the largest.
  template <class Pass> SMC_FN Real largest(const Pass& pass) { return pass(team.rank, size, random); }
  template <class Pass> SMC_FN Sums sum(const Pass& pass) {
    Sums own = pass(team.rank, size, random);
    return {team.sum(own.first), team.sum(own.second)};
  }

  // Whether Real number i of an array is a particle, and not padding.
  SMC_FN Mask exists(int) const { return splat_mask(true); }

  SMC_FN void set_first(Real* array, Real value) const {
    if (team.rank == 0) array[0] = value;
  }

  SMC_FN Totals exponentiate(const Real* log_weights, Real* weights, Real top) const {
    return smc::exponentiate(team, log_weights, weights, size, top);
  }

  // These two take the weights that `exponentiate` last wrote.
  SMC_FN Int pick(const Real* weights, Real total) {
    return smc::pick(team, weights, size, total, team.first(random.uniform()));
  }

  template <int kState> SMC_FN void resample(const Resampling& task, Real total) {
    Real uniform = team.first(random.uniform());
    if (!any(task.due)) return;
    Resampler<kState> resampler{team, size, task.weights, task.from, task.to, task.parents, task.due, task.conditional};
    if (task.multinomial) resampler.multinomial(random);
    else resampler.systematic(total, uniform);
  }

 private:
  Team team;
};

}  // namespace smc

#endif
