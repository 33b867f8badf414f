// Operations across the lanes of a vector, for a filter that is spread over them.
#pragma once

#include "lanes.h"

namespace smc {

SMC_FN Int lane_numbers() {
  alignas(Int) static constexpr Index kLanes[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return *reinterpret_cast<const Int*>(kLanes);
}

// Lane i gets lane i - kDistance of `value`. The first lanes keep those of `fill`.
template <int kDistance, class Vector> SMC_FN Vector shifted(Vector value, Vector fill) {
#ifdef __clang__
  SMC_UNROLL
  for (int lane = kDistance; lane < kWidth; ++lane) fill[lane] = value[lane - kDistance];
  return fill;
#else
  Int lanes = lane_numbers();
  return __builtin_shuffle(fill, value, select(lanes < kDistance, lanes, lanes + (kWidth - kDistance)));
#endif
}

template <class Vector> SMC_FN Vector last_lane(Vector value) { return value[kWidth - 1] - Vector{}; }

// Over each lane and those before it.
template <int kDistance = 1> SMC_FN Real running_sum(Real value) {
  if constexpr (kDistance >= kWidth) return value;
  else return running_sum<2 * kDistance>(value + shifted<kDistance>(value, Real{}));
}

template <int kDistance = 1, class Vector> SMC_FN Vector running_largest(Vector value) {
  if constexpr (kDistance >= kWidth) return value;
  else return running_largest<2 * kDistance>(max(value, shifted<kDistance>(value, value)));
}

}  // namespace smc
