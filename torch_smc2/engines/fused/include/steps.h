// The generated draws x' = F(x, noise) of a guided Model, their Jacobians, and the Gaussian proposals of their noise.
#pragma once

#include "tile.h"

namespace smc {

constexpr int kState = Model::kState;
SMC_FN constexpr int triangle(int rows) { return rows * (rows + 1) / 2; }

// Only these innermost loops are unrolled, so the time to compile grows slowly with the size of the state.
#define SMC_EACH(i, count) SMC_UNROLL for (int i = 0; i < (count); ++i)

template <int kSize> SMC_FN Real dot(const Real* a, const Real* b) {
  Real sum = kSize ? a[0] * b[0] : Real{};
  SMC_EACH(i, kSize - 1) sum = fma(a[i + 1], b[i + 1], sum);
  return sum;
}

template <int kSize> SMC_FN void add_scaled(Real* to, Real factor, const Real* from) {
  SMC_EACH(i, kSize) to[i] = fma(factor, from[i], to[i]);
}

template <int kSize> SMC_FN void copy(Real* to, const Real* from) { SMC_EACH(i, kSize) to[i] = from[i]; }

template <int kSize> SMC_FN void copy_where(Mask mask, Real* to, const Real* from) {
  SMC_EACH(i, kSize) to[i] = select(mask, from[i], to[i]);
}

// From a state to the coordinates that its guide works in. See model/structure/coordinates.py.
SMC_FN void to_coordinates(const Real* x, Real* point, Random& unused) { Model::Coordinates()(x, x, point, unused); }

struct Matrix {
  Real rows[kState][kState];

  SMC_FN Real* operator[](int i) { return rows[i]; }
  SMC_FN const Real* operator[](int i) const { return rows[i]; }
  SMC_FN void times(const Real* v, Real* out) const { for (int i = 0; i < kState; ++i) out[i] = dot<kState>(rows[i], v); }

  SMC_FN void add_outer(Real factor, const Real* v) {
    for (int i = 0; i < kState; ++i) add_scaled<kState>(rows[i], factor * v[i], v);
  }
};

// The noise is normal with mean `centre + shift + gain (prediction - anchor)` and precision L D L', where the
// prediction is the next state had the noise been `centre`. So each particle corrects for where it is really heading.
template <int kNoise> struct NoiseProposal {
  Reals<kState> anchor;
  Reals<kNoise> centre, shift;
  Real gain[kNoise ? kNoise : 1][kState];
  Reals<triangle(kNoise)> root;  // L by rows, with 1 / sqrt(D) on its diagonal

  SMC_FN Real& at(int i, int j) { return root[triangle(i) + j]; }
  SMC_FN Real at(int i, int j) const { return root[triangle(i) + j]; }

  SMC_FN void mean(const Real* prediction, Scalar step_size, Real* noise) const {
    Reals<kState> offset;
    SMC_EACH(c, kState) offset[c] = prediction[c] - anchor[c];
    for (int j = 0; j < kNoise; ++j) {
      Real correction = dot<kState>(gain[j], offset);
      noise[j] = fma(splat(step_size), shift[j], centre[j]) + select(is_finite(correction), correction, Real{});
    }
  }

  // From standard normal numbers to a deviation from the mean, in place, and back.
  SMC_FN void colour(Real* z) const {
    for (int j = kNoise - 1; j >= 0; --j) {
      z[j] *= at(j, j);
      for (int i = j + 1; i < kNoise; ++i) z[j] = fma(-at(i, j), z[i], z[j]);
    }
  }

  SMC_FN void whiten(Real* z) const {
    for (int j = 0; j < kNoise; ++j) {
      for (int i = j + 1; i < kNoise; ++i) z[j] = fma(at(i, j), z[i], z[j]);
      z[j] /= at(j, j);
    }
  }

  // Of the covariance's root. Two factors at a time cannot underflow.
  SMC_FN Real log_determinant() const {
    Real sum = {};
    for (int j = 0; j < kNoise; j += 2) sum += log(j + 1 < kNoise ? at(j, j) * at(j + 1, j + 1) : at(j, j));
    return sum;
  }

  // Makes it the model's own noise.
  SMC_FN void reset_where(Mask mask) {
    for (int c = 0; c < kState; ++c) anchor[c] = select(mask, Real{}, anchor[c]);
    for (int j = 0; j < kNoise; ++j) {
      centre[j] = select(mask, Real{}, centre[j]), shift[j] = select(mask, Real{}, shift[j]);
      for (int c = 0; c < kState; ++c) gain[j][c] = select(mask, Real{}, gain[j][c]);
      for (int i = 0; i <= j; ++i) at(j, i) = select(mask, splat(i == j), at(j, i));
    }
  }
};

#define SMC_STEP(Name)                                                                      \
  struct Name##Functions {                                                                  \
    static constexpr int kNoise = Model::k##Name##Noise, kSlopes = Model::k##Name##Slopes;  \
    static constexpr bool kRecovers = Model::k##Name##Recovers;                             \
    static constexpr bool kIsAffine = Model::k##Name##IsAffine;                             \
    using Draw = Model::Name##Draw;                                                         \
    using Linearise = Model::Name##Linearise;                                               \
    using Push = Model::Name##Push;                                                         \
    using Pull = Model::Name##Pull;                                                         \
    using Recover = Model::Name##Recover;                                                   \
  };
SMC_STEP(Initial)
SMC_STEP(Transition)
#undef SMC_STEP

// A draw, linearised as x' = next + G (change of x, change of noise).
template <class Functions> class Linearisation {
 public:
  static constexpr int kNoise = Functions::kNoise, kInputs = kState + kNoise;

  SMC_FN Linearisation(const Real* values, const Tile& tile, Random& unused) : unused(unused) {
    linearise.bind(values, tile.batch.table), pusher.bind(values, tile.batch.table), puller.bind(values, tile.batch.table);
  }

  SMC_FN void at(const Scalar* row, int substep, const Real* x, const Real* noise) {
    linearise.at(row, substep), pusher.at(row, substep), puller.at(row, substep);
    linearise(noise, x, results, unused);
  }

  SMC_FN const Real* next() const { return results; }
  SMC_FN void push(const Real* inputs, Real* out) const { pusher(results + kState, inputs, out, unused); }  // G v
  SMC_FN void pull(const Real* v, Real* inputs) const { puller(results + kState, v, inputs, unused); }      // G' v

  // How the mean of a proposal's noise changes with the last state.
  struct Feedback {
    Real rows[kNoise ? kNoise : 1][kInputs];
  };

  SMC_FN Feedback feedback(const NoiseProposal<kNoise>& proposal) const {
    Feedback result;
    for (int j = 0; j < kNoise; ++j) pull(proposal.gain[j], result.rows[j]);
    return result;
  }

  // Takes a covariance through the draw, whose noise follows `proposal` or, if that is null, the model.
  SMC_FN void propagate(Matrix& covariance, const NoiseProposal<kNoise>* proposal) const {
    const Feedback gain = proposal ? feedback(*proposal) : Feedback{};
    Matrix half;
    Real inputs[kInputs], out[kState];
    auto push_state = [&](const Real* change, Real* to) SMC_PASS {
      copy<kState>(inputs, change);
      for (int j = 0; j < kNoise; ++j) inputs[kState + j] = proposal ? dot<kState>(gain.rows[j], change) : Real{};
      push(inputs, to);
    };
    for (int i = 0; i < kState; ++i) {
      push_state(covariance[i], out);
      SMC_EACH(c, kState) half[c][i] = out[c];
    }
    for (int i = 0; i < kState; ++i) push_state(half[i], covariance[i]);
    for (int j = 0; j < kNoise; ++j) {
      SMC_EACH(c, kInputs) inputs[c] = splat(c == kState + j);
      if (proposal) proposal->colour(inputs + kState);
      push(inputs, out), covariance.add_outer(splat(1), out);
    }
  }

 private:
  Random& unused;
  typename Functions::Linearise linearise;
  typename Functions::Push pusher;
  typename Functions::Pull puller;
  Real results[kState + Functions::kSlopes];
};

}  // namespace smc
