// The weighted mean and variance of a number that each particle holds. Those of weight 0 may hold anything.
#pragma once

#include "particles.h"

namespace smc {

struct MeanAndVariance {
  Real mean, variance;
};

// The weighted sums of value(i) - centre and of its square.
template <class Value> SMC_FN Sums deviations(Particles& particles, const Real* w, Value value, Real centre) {
  return particles.sum([=](int begin, int end, Random&) SMC_PASS {
    Real sum = {}, squares = {};
    for (int i = begin; i < end; i += kTeam) {
      Real deviation = select(w[i] > 0, value(i) - centre, Real{});
      sum = fma(w[i], deviation, sum), squares = fma(w[i] * deviation, deviation, squares);
    }
    return Sums{sum, squares};
  });
}

template <class Value> SMC_FN Real weighted_mean(Particles& particles, const Real* weights, Real total, Value value) {
  return deviations(particles, weights, value, Real{}).first / total;
}

template <class Value>
SMC_FN MeanAndVariance weighted_moments(Particles& particles, const Real* weights, Real total, Value value) {
  Real rough = weighted_mean(particles, weights, total, value);
  Sums sums = deviations(particles, weights, value, rough);
  Real rest = sums.first / total;  // what rounding took from the first mean
  return {rough + rest, abs(sums.second / total - rest * rest)};
}

}  // namespace smc
