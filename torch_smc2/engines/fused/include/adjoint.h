// The gradient of a Kalman filter's log-likelihood, by one pass backward.
//
// The gradient in the mean is the smoother's r, and that in the covariance is (r r' - N) / 2 (Koopman and Shephard
// 1992). Covariances are kept for the way back only if the matrix of a transition or an observation has a slope.
#pragma once

#include "gaussian.h"

namespace smc {

constexpr bool kKeepsMoves = System::Transition::State::kHasSlope, kKeepsUpdates = Observation::State::kHasSlope;

struct Recorder : Listener {
  Stack stack;

  SMC_FN explicit Recorder(Wide* tape) : stack{tape} {}

  SMC_FN void moving(Moments& state) {
    if (kKeepsMoves) stack.push<kLinear>(state);
  }

  SMC_FN void measured(const Innovation& innovation) { stack.push(innovation); }

  SMC_FN void observed(Moments& state) {
    if (kKeepsUpdates) stack.push<kAugmented>(state);
  }
};

// The gradient in the coefficients of one method, on its way to the values.
template <class Method> class Slopes {
  static constexpr int kFixed = Method::kFixed, kComputed = kFixed + Method::kVarying, kProducts = Method::kProducts;

 public:
  SMC_FN Slopes(Tile& tile, const Real* values) : slots(tile) {
    varying.bind(values, tile.batch.table);
    SMC_FOR (int k = 0; k < kComputed + kProducts; ++k) slots[k] = Wide{};
  }

  SMC_FN void add(const Term& term, Wide slope) {
    if (term.has_slope) slots[term.slot] += slope;
  }

  SMC_FN void end_step(const Coefficients<Method>& c, const Scalar* row, int substep, Real* gradient) {
    varying.at(row, substep);
    pull_back_products(c, Method::kFixedProducts, kProducts, gradient);
    pull_back<kFixed, Method::kVarying>(varying, gradient);
  }

  SMC_FN void end(const Coefficients<Method>& c, const Tile& tile, const Real* values, Real* gradient) {
    typename Method::FixedSlope fixed;
    fixed.bind(values, tile.batch.table);
    pull_back_products(c, 0, Method::kFixedProducts, gradient);
    pull_back<0, kFixed>(fixed, gradient);
  }

 private:
  Wides<kComputed + kProducts> slots;
  typename Method::VaryingSlope varying;

  SMC_FN void pull_back_products(const Coefficients<Method>& c, int first, int stop, Real* gradient) {
    for (int k = first; k < stop; ++k) {
      Wide slope = slots[kComputed + k];
      slots[Method::base(k)] += slope * c.factors[k], slots[kComputed + k] = Wide{};
      if (Method::value(k) >= 0) gradient[Method::value(k)] += narrow(slope * c.slots[Method::base(k)]);
    }
  }

  template <int kFirst, int kCount, class Function> SMC_FN void pull_back(const Function& function, Real* gradient) {
    Reals<kCount> weights;
    NoRandom none;
    SMC_FOR (int k = 0; k < kCount; ++k) weights[k] = narrow(slots[kFirst + k]), slots[kFirst + k] = empty_sum();
    function(nullptr, weights, gradient, none.random);
  }
};

class Adjoint {
 public:
  SMC_FN Adjoint(Tile& tile, const Real* values, Recursion& filter, Stack stack)
      : tile(tile),
        values(values),
        filter(filter),
        stack(stack),
        later(tile),
        initial(tile, values),
        transition(tile, values),
        observation(tile, values) {}

  // Adds to `gradient`. The filter has recorded the first `length` rows.
  SMC_FN void run(Count length, Real* gradient) {
    later.reset<0>(0);
    bool has_moved = false, has_observed = false;
    for (Count t = length - 1; t >= 0 && !tile.cancelled(); --t) {
      const Scalar* row = tile.batch.rows + t * Model::kRow;
      if (row[0] != kMissing) {
        unobserve(row);
        observation.end_step(filter.observation, row, 0, gradient), has_observed = true;
      }
      for (int substep = count_transitions(row, t == 0) - 1; substep >= 0; --substep) {
        filter.transition.at(row, substep), filter.transition.evaluate(nullptr, nullptr);
        unpredict(filter.transition, transition), unmove();
        transition.end_step(filter.transition, row, substep, gradient), has_moved = true;
      }
    }
    unpredict(filter.initial, initial);
    initial.end_step(filter.initial, tile.batch.rows, 0, gradient);
    initial.end(filter.initial, tile, values, gradient);
    // A method that was never called may have coefficients that are not finite.
    if (has_moved) transition.end(filter.transition, tile, values, gradient);
    if (has_observed) observation.end(filter.observation, tile, values, gradient);
  }

 private:
  const Tile& tile;
  const Real* values;
  Recursion& filter;
  Stack stack;
  Moments later;  // r and N
  Slopes<System::Initial> initial;
  Slopes<System::Transition> transition;
  Slopes<Observation> observation;

  // The slopes of the offset and the noise.
  template <class Method> SMC_FN void unpredict(const Coefficients<Method>& c, Slopes<Method>& slopes) {
    using Noise = typename Method::Noise;
    const Wide* r = later.vector;
    SMC_FOR (int k = 0; k < Method::Offset::kTerms; ++k) {
      Term offset = term<typename Method::Offset>(k);
      slopes.add(offset, r[offset.row]);
    }
    SMC_FOR (int k = 0; k < Noise::kTerms; ++k) {
      Term a = term<Noise>(k);
      SMC_FOR (int l = a.first; l <= k; ++l) {
        Term b = term<Noise>(l);
        Wide weight = r[a.row] * r[b.row] - later.matrix(a.row, b.row);
        slopes.add(a, weight * c(b));
        if (l < k) slopes.add(b, weight * c(a));
      }
    }
  }

  // The slope of A is r x' - N A P, with P the earlier covariance and x the earlier state's smoothed mean.
  SMC_FN void unmove() {
    using A = System::Transition::State;
    Wide r[kLinear], smoothed[kLinear];
    SMC_FOR (int i = 0; i < kLinear; ++i) r[i] = later.vector[i];
    later.transform<System::Transition::Transposed>(filter.transition);
    if (!kKeepsMoves) return;
    stack.pop<kLinear>(filter.state);
    Moments& earlier = filter.state;
    earlier.matrix.multiply<kLinear>(later.vector, smoothed);
    SMC_FOR (int i = 0; i < kLinear; ++i) smoothed[i] += earlier.vector[i];
    SMC_FOR (int k = 0; k < A::kTerms; ++k) {
      Term a = term<A>(k);
      if (!a.has_slope) continue;
      Wide slope = r[a.row] * smoothed[a.column];
      SMC_FOR (int l = 0; l < kLinear; ++l) slope -= later.product[a.row * kLinear + l] * earlier.matrix(l, a.column);
      transition.add(a, slope);
    }
  }

  SMC_FN void unobserve(const Scalar* row) {
    filter.observation.at(row), filter.observation.evaluate(nullptr, nullptr);
    if (kKeepsUpdates) stack.pop<kAugmented>(filter.state);
    later.reset<kLinear>(0);
    add_to_offset(kMeasurements, splat_wide(1));
    SMC_FOR (int j = kMeasurements - 1; j >= 0; --j) if (is_measured(row, j)) unmeasure(j);
  }

  SMC_FN void add_to_offset(int j, Wide slope) {
    using Offset = Observation::Offset;
    SMC_FOR_ROW(k, Offset, j) observation.add(term<Offset>(k), slope);
  }

  SMC_FN void unmeasure(int j) {
    using H = Observation::State;
    using Noise = Observation::Noise;
    const Coefficients<Observation>& c = filter.observation;
    Innovation innovation;
    stack.pop(innovation);
    Wide r[kAugmented], w[kAugmented], d = innovation.precision;  // w = N K, and d = 1 / F + K' N K
    later.matrix.multiply<kAugmented>(innovation.gain, w);
    SMC_FOR (int i = 0; i < kAugmented; ++i) r[i] = later.vector[i], d += innovation.gain[i] * w[i];
    Wide u = smc::unmeasure(later.vector, innovation, c, j);
    add_to_offset(j, u);
    SMC_FOR_ROW(k, Noise, j)
      observation.add(term<Noise>(k), (u * u - d) * c(term<Noise>(k)));
    if (kKeepsUpdates) unmeasure_loadings(j, innovation, u, r, w);

    // N becomes N - h z' - z h', with z = w - d h / 2.
    SMC_FOR_ROW(k, H, j) w[term<H>(k).column] -= 0.5 * d * c(term<H>(k));
    SMC_FOR_ROW(k, H, j) {
      Term h = term<H>(k);
      SMC_FOR (int i = 0; i < kAugmented; ++i) later.matrix(i, h.column) -= c(h) * w[i];
      later.matrix(h.column, h.column) -= c(h) * w[h.column];
    }
  }

  // The slope of h is u m - K + P (u r + w), with the moments after the update. Then the update is undone.
  SMC_FN void unmeasure_loadings(int j, const Innovation& innovation, Wide u, Wide* r, const Wide* w) {
    using H = Observation::State;
    Moments& state = filter.state;
    SMC_FOR (int i = 0; i < kAugmented; ++i) r[i] = u * r[i] + w[i];
    SMC_FOR_ROW(k, H, j) {
      Term h = term<H>(k);
      if (!h.has_slope) continue;
      Wide slope = u * state.vector[h.column] - innovation.gain[h.column];
      SMC_FOR (int i = 0; i < kAugmented; ++i) slope += state.matrix(h.column, i) * r[i];
      observation.add(h, slope);
    }
    if (j == 0) return;
    Wide variance = splat_wide(1) / innovation.precision;
    SMC_FOR (int i = 0; i < kAugmented; ++i) {
      Wide covariance = innovation.gain[i] * variance;
      state.vector[i] -= innovation.gain[i] * innovation.error;
      SMC_FOR (int l = 0; l <= i; ++l) state.matrix.lower(i, l) += covariance * innovation.gain[l];
    }
  }
};

}  // namespace smc
