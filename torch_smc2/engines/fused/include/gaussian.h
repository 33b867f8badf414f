// The steps of a Kalman filter, in double precision whatever the fit's dtype.
//
// Measurements are taken in one at a time (Durbin and Koopman 2012, Section 6.4), so no matrix is inverted, any of them
// may be missing, and any variance may be zero.
#pragma once

#include "linear.h"

namespace smc {

constexpr int kTriangle = kLinear * (kLinear + 1) / 2, kCarry = kLinear + kTriangle;
constexpr int kAugmentedCarry = kAugmented * (kAugmented + 3) / 2;

// The lower triangle by rows, so that the shared noise comes after the state.
struct Symmetric {
  Wides<kAugmentedCarry - kAugmented> packed;

  SMC_FN explicit Symmetric(Tile& tile) : packed(tile) {}
  SMC_FN Wide& lower(int i, int j) { return packed[i * (i + 1) / 2 + j]; }
  SMC_FN Wide& operator()(int i, int j) { return i < j ? lower(j, i) : lower(i, j); }

  // Gives the product of the first kSize rows and columns with `vector`.
  template <int kSize> SMC_FN void multiply(const Wide* vector, Wide* product) {
    SMC_FOR (int i = 0; i < kSize; ++i) {
      Wide sum = lower(i, i) * vector[i];
      SMC_FOR (int j = 0; j < i; ++j) sum += lower(i, j) * vector[j], product[j] += lower(i, j) * vector[i];
      product[i] = sum;
    }
  }
};

// A vector v and a symmetric matrix S: a mean and a covariance, or their adjoints.
struct Moments {
  Wide vector[kAugmented];
  Symmetric matrix;
  Wides<kLinear * kLinear> product;  // S M', as the last `transform` left it

  SMC_FN explicit Moments(Tile& tile) : matrix(tile), product(tile), square(tile) {}

  // Copy the first kSize entries, as a carry lays them out.
  template <int kSize = kLinear> SMC_FN void save(Wide* to) {
    SMC_FOR (int k = 0; k < kSize; ++k) to[k] = vector[k];
    SMC_FOR (int k = 0; k < kSize * (kSize + 1) / 2; ++k) to[kSize + k] = matrix.packed[k];
  }
  template <int kSize = kLinear> SMC_FN void load(const Wide* from) {
    SMC_FOR (int k = 0; k < kSize; ++k) vector[k] = from[k];
    SMC_FOR (int k = 0; k < kSize * (kSize + 1) / 2; ++k) matrix.packed[k] = from[kSize + k];
  }

  // Makes the entries from `first` on independent of the others, with mean 0 and the given variance.
  template <int kFirst> SMC_FN void reset(Scalar variance) {
    SMC_FOR (int i = kFirst; i < kAugmented; ++i) {
      vector[i] = Wide{};
      SMC_FOR (int j = 0; j <= i; ++j) matrix.lower(i, j) = splat_wide(j == i ? variance : 0);
    }
  }

  // v becomes M v and S becomes M S M'.
  template <class M, class Method> SMC_FN void transform(const Coefficients<Method>& c) {
    c.template multiply<M>(vector);
    if constexpr (SMC_SMALL) {
      SMC_FOR (int j = 0; j < kLinear; ++j) {
        Wide row[kLinear];
        SMC_FOR (int i = 0; i < kLinear; ++i) row[i] = matrix(i, j);
        SMC_FOR (int i = 0; i < kLinear; ++i) product[j * kLinear + i] = c.template dot<M>(i, row);
      }
      SMC_FOR (int j = 0; j < kLinear; ++j) {
        Wide column[kLinear];
        SMC_FOR (int i = 0; i < kLinear; ++i) column[i] = product[i * kLinear + j];
        SMC_FOR (int i = j; i < kLinear; ++i) matrix.lower(i, j) = c.template dot<M>(i, column);
      }
    } else {
      for (int i = 0; i < kLinear; ++i)
        for (int j = 0; j <= i; ++j) square[i * kLinear + j] = square[j * kLinear + i] = matrix.lower(i, j);
      for (int i = 0; i < kLinear; ++i) row_times<M>(c, i, &square[0], kLinear, &product[i], kLinear);
      for (int i = 0; i < kLinear; ++i) row_times<M>(c, i, &product[0], i + 1, &matrix.lower(i, 0), 1);
    }
  }

 private:
  Wides<SMC_SMALL ? 0 : kLinear * kLinear> square;  // S in full

  // Writes the first `count` entries of row i of M X. A long row goes by blocks, reading each term once for all of one.
  template <class M, class Method>
  SMC_FN static void row_times(const Coefficients<Method>& c, int i, const Wide* x, int count, Wide* out, int stride) {
    if (const int k = M::start(i), terms = M::start(i + 1) - k; terms == 1 || terms == 2) {
      const Term a = term<M>(k), b = term<M>(k + terms - 1);
      const Wide first = c(a), second = terms == 2 ? c(b) : Wide{}, *u = x + a.column * kLinear, *v = x + b.column * kLinear;
      for (int j = 0; j < count; ++j) out[j * stride] = first * u[j] + second * v[j];
      return;
    }
    constexpr int kBlock = kLinear < 8 ? kLinear : 8;
    for (int next = 0; next < count; next += kBlock) {
      const int first = next + kBlock <= kLinear ? next : kLinear - kBlock;
      Wide sums[kBlock] = {};
      SMC_FOR_ROW(k, M, i) {
        const Wide entry = c(term<M>(k)), *block = x + term<M>(k).column * kLinear + first;
        SMC_UNROLL
        for (int b = 0; b < kBlock; ++b) sums[b] += entry * block[b];
      }
      SMC_UNROLL
      for (int b = 0; b < kBlock; ++b) if (first + b < count) out[(first + b) * stride] = sums[b];
    }
  }
};

struct Innovation {
  Wide error, precision, gain[kAugmented];
};
constexpr int kInnovation = kAugmented + 2;

// Calls that a filter makes as it goes, for a smoother or a gradient to override.
struct Listener {
  template <class Method> SMC_FN void moved(Moments&, const Coefficients<Method>&) {}
  SMC_FN void moving(Moments&) {}
  SMC_FN void observing(Moments&) {}
  SMC_FN Wide noise(Wide) { return empty_sum(); }
  SMC_FN void measured(const Innovation&) {}
  SMC_FN void observed(Moments&) {}
};

SMC_FN int count_transitions(const Scalar* row, bool initial) { return Model::kHasSubsteps ? int(row[1]) : !initial; }
SMC_FN bool is_measured(const Scalar* row, int j) { return !System::kHasPartial || row[System::gate(j)] != 0; }

using Observation = System::Observation;

// The filtering distribution of the linear part of the state.
struct Gaussian : Moments {
  SMC_FN explicit Gaussian(Tile& tile) : Moments(tile) {}

  template <class Method> SMC_FN void predict(const Coefficients<Method>& c) {
    using Noise = typename Method::Noise;
    if (Method::State::kTerms) transform<typename Method::State>(c);
    else reset<0>(0);
    SMC_FOR (int k = 0; k < Method::Offset::kTerms; ++k) {
      Term offset = term<typename Method::Offset>(k);
      vector[offset.row] += c(offset);
    }
    SMC_FOR (int k = 0; k < Noise::kTerms; ++k) {
      Term a = term<Noise>(k);
      SMC_FOR (int l = a.first; l <= k; ++l) matrix(a.row, term<Noise>(l).row) += c(a) * c(term<Noise>(l));
    }
  }

  // Takes in a row that is not missing, and returns its log-density.
  template <class Hooks> SMC_FN Wide observe(const Coefficients<Observation>& c, const Scalar* row, Hooks& hooks) {
    reset<kLinear>(1);
    hooks.observing(*this);
    Wide total = empty_sum();
    SMC_FOR (int j = 0; j < kMeasurements; ++j) if (is_measured(row, j)) total += measure(c, j, hooks);
    hooks.observed(*this);
    return offset(c, kMeasurements) - 0.5 * total;
  }

 private:
  SMC_FN static Wide offset(const Coefficients<Observation>& c, int j) {
    using Offset = Observation::Offset;
    Wide sum = empty_sum();
    SMC_FOR_ROW(k, Offset, j) sum += c(term<Offset>(k));
    return sum;
  }

  // Returns minus twice the log-density, which is not finite unless the variance is positive.
  template <class Hooks> SMC_FN Wide measure(const Coefficients<Observation>& c, int j, Hooks& hooks) {
    using H = Observation::State;
    using Noise = Observation::Noise;
    Wide expected = offset(c, j), noise = empty_sum(), covariance[kAugmented];
    SMC_FOR_ROW(k, Noise, j) {
      Wide scale = c(term<Noise>(k));
      noise += scale * scale, expected += hooks.noise(scale);
    }
    SMC_FOR (int i = 0; i < kAugmented; ++i) covariance[i] = empty_sum();
    SMC_FOR_ROW(k, H, j) {
      Term h = term<H>(k);
      expected += c(h) * vector[h.column];
      SMC_FOR (int i = 0; i < kAugmented; ++i) covariance[i] += c(h) * matrix(i, h.column);
    }
    Wide variance = noise + c.dot<H>(j, covariance);

    Innovation innovation;
    innovation.error = empty_sum() - expected, innovation.precision = splat_wide(1) / variance;
    SMC_FOR (int i = 0; i < kAugmented; ++i) {
      Wide gain = innovation.gain[i] = covariance[i] * innovation.precision;
      vector[i] += gain * innovation.error;
      if (kAugmented > 1) SMC_FOR (int l = 0; l <= i; ++l) matrix.lower(i, l) -= gain * covariance[l];
    }
    // A lone variance has a form that cancels nothing.
    if (kAugmented == 1) matrix(0, 0) = matrix(0, 0) * noise * innovation.precision;
    hooks.measured(innovation);
    Real log_variance = log(narrow(variance)) + Scalar(1.8378770664093454835606594728112);
    return widen(log_variance) + expected * expected * innovation.precision;
  }
};

// A Gaussian with the model's coefficients, which goes from row to row.
struct Recursion {
  Gaussian state;
  Coefficients<System::Initial> initial;
  Coefficients<System::Transition> transition;
  Coefficients<Observation> observation;

  SMC_FN Recursion(Tile& tile, const Real* values)
      : state(tile), initial(tile, values), transition(tile, values), observation(tile, values) {}

  // Works out what depends on the row alone, which all particles share.
  SMC_FN void at(const Scalar* row, bool is_first) {
    if (is_first) initial.at(row);
    if (!Model::kHasSubsteps) transition.at(row);
    observation.at(row);
  }

  // Follows `at`. Returns the row's log-density given the earlier rows and the rest of the state. It may be NaN.
  template <class Hooks>
  SMC_FN Wide step(const Scalar* row, bool is_first, const Real* x, const Real* previous, Hooks& hooks) {
    Real fault = -Real{};
    if (is_first) fault = move(initial, x, x, hooks);
    for (int substep = 0, count = count_transitions(row, is_first); substep < count; ++substep) {
      hooks.moving(state);
      if (Model::kHasSubsteps) transition.at(row, substep);
      fault += move(transition, x, previous, hooks);
    }
    if (row[0] == kMissing) return widen(fault);
    observation.evaluate(x, x);
    return widen(fault) + state.observe(observation, row, hooks);
  }

 private:
  template <class Method, class Hooks>
  SMC_FN Real move(Coefficients<Method>& c, const Real* x, const Real* previous, Hooks& hooks) {
    Real fault = c.evaluate(x, previous);
    state.predict(c);
    hooks.moved(state, c);
    return fault;
  }
};

// What the way forward leaves for the way back.
struct Stack {
  Wide* top;

  SMC_FN void push(Wide value) { *top++ = value; }
  SMC_FN Wide pop() { return *--top; }

  template <int kSize> SMC_FN void push(Moments& state) { state.save<kSize>(top), top += kSize * (kSize + 3) / 2; }
  template <int kSize> SMC_FN void pop(Moments& state) { state.load<kSize>(top -= kSize * (kSize + 3) / 2); }

  SMC_FN void push(const Innovation& innovation) {
    push(innovation.error), push(innovation.precision);
    SMC_FOR (int i = 0; i < kAugmented; ++i) push(innovation.gain[i]);
  }

  SMC_FN void pop(Innovation& innovation) {
    SMC_FOR (int i = 0; i < kAugmented; ++i) innovation.gain[kAugmented - 1 - i] = pop();
    innovation.precision = pop(), innovation.error = pop();
  }
};

// Takes r, the gradient of the later log-likelihood in the mean, back through measurement j. Returns that in its offset.
SMC_FN Wide unmeasure(Wide* r, const Innovation& innovation, const Coefficients<Observation>& c, int j) {
  using H = Observation::State;
  Wide u = innovation.error * innovation.precision;
  SMC_FOR (int i = 0; i < kAugmented; ++i) u -= innovation.gain[i] * r[i];
  SMC_FOR_ROW(k, H, j) r[term<H>(k).column] += c(term<H>(k)) * u;
  return u;
}

}  // namespace smc
