// What the Metropolis-Hastings updates of the parameters have in common.
#pragma once

#include "tile.h"

namespace smc {

// A path with no density at either position, as at a zero scale, stays.
SMC_FN Real accept_probability(Real log_ratio) {
  return select(is_finite(log_ratio), exp(min(log_ratio, Real{})), Real{});
}

// to = from + size * scale @ step
template <int kSize>
SMC_FN void take_step(Real* to, const Real* from, const Scalar* scale, const Real* step, Real size) {
  for (int i = 0; i < kSize; ++i) {
    Real jump = {};
    for (int j = 0; j < kSize; ++j) jump = fma(splat(scale[i * kSize + j]), step[j], jump);
    to[i] = fma(size, jump, from[i]);
  }
}

}  // namespace smc
