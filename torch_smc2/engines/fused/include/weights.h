// Turning a filter's log-weights into weights.
#pragma once

#include "tile.h"

namespace smc {

struct Totals {
  Real top, sum, squares;  // of the log-weights, and of the weights over exp(top)
};

struct Sums {
  Real first, second;
};

// Writes the weights over the largest. A filter with none left gets all zeros.
SMC_FN Totals exponentiate(const Team& team, const Real* log_weights, Real* weights, int size, Real top) {
  constexpr int kRun = 256 * kTeam;  // summing in runs keeps float32 accurate in a large filter
  top = team.largest(top);
  top = select(top > -kInfinity, top, Real{});
  Real sum = {}, squares = splat(kSmallestNormal);  // subnormal results are slow on some CPUs
  for (int start = 0; start < size; start += kRun) {
    Real run = {};
    for (int i = start + team.rank, stop = size - start < kRun ? size : start + kRun; i < stop; i += kTeam) {
      Real weight = weights[i] = exp_weight(log_weights[i] - top);
      run += weight, squares = fma(weight, weight, squares);
    }
    sum += run;
  }
  return {top, team.sum(sum), team.sum(squares)};
}

// A log-weight of NaN or +inf counts as weight 0.
SMC_FN Real sound(Real log_weight) { return select(log_weight < kInfinity, log_weight, splat(-kInfinity)); }

}  // namespace smc
