// A draw of the linear part of a path, given the data and the rest of it (Durbin and Koopman 2002).
//
// The smoothed mean of a model whose noises are shifted by fresh draws is such a draw. The way back needs only the
// gains. A second run of the same filter then gives each state as m + P r, which an explosive model cannot spoil.
#pragma once

#include "gaussian.h"

namespace smc {

struct Simulation : Listener {
  Random random;
  Stack stack;

  SMC_FN Simulation(const Random& random, Wide* tape) : random(random), stack{tape} {}

  template <class Method> SMC_FN void moved(Moments& state, const Coefficients<Method>& c) {
    Wide draw = {};
    SMC_FOR (int k = 0; k < Method::Noise::kTerms; ++k) {
      Term b = term<typename Method::Noise>(k);
      if (b.first == k) draw = widen(random.normal());
      state.vector[b.row] += c(b) * draw;
    }
  }

  SMC_FN void observing(Moments& state) {
    SMC_FOR (int i = kLinear; i < kAugmented; ++i) state.vector[i] = widen(random.normal());
  }

  SMC_FN Wide noise(Wide scale) { return scale * widen(random.normal()); }
  SMC_FN void measured(const Innovation& innovation) { stack.push(innovation); }
};

// The work of one thread.
struct Smoother {
  const Tile& tile;
  Count start, length;
  const Scalar* before;  // the whole state at start - 1
  const Real* rest;      // kRest numbers for that step, and for each of the others
  Wide* tape;            // room for kLinear + kMeasurements * kInnovation a step

  // Writes the linear columns of `path`.
  SMC_FN void draw(Recursion& filter, const Random& random, Scalar* path) const {
    for (int pass = 0; pass < 2; ++pass) {
      Simulation simulation(random, tape + length * kLinear);
      Wide x[kLinear] = {};
      filter.state.reset<0>(0);
      SMC_FOR (int i = 0; i < kLinear; ++i)
        if (before) filter.state.vector[i] = widen(tile.load(before, Model::kState, System::linear(i)));
      for (Count step = 0; step < length; ++step) {
        if (tile.cancelled()) return;
        filter.at(row(step), start + step == 0);
        filter.step(row(step), start + step == 0, rest + (step + 1) * kRest, rest + step * kRest, simulation);
        if (pass) store(filter.state, step, x, path);
      }
      if (!pass) go_back(filter, simulation.stack);
    }
  }

 private:
  SMC_FN const Scalar* row(Count step) const { return tile.batch.rows + (start + step) * Model::kRow; }

  // Leaves each step's r at the bottom of the tape.
  SMC_FN void go_back(Recursion& filter, Stack stack) const {
    Wide r[kAugmented] = {};
    for (Count step = length - 1; step >= 0; --step) {
      const Scalar* data = row(step);
      const Real* x = rest + (step + 1) * kRest;
      SMC_FOR (int i = 0; i < kLinear; ++i) tape[step * kLinear + i] = r[i];
      if (step == 0) break;
      if (data[0] != kMissing) {
        filter.observation.at(data), filter.observation.evaluate(x, x);
        SMC_FOR (int i = kLinear; i < kAugmented; ++i) r[i] = Wide{};
        SMC_FOR (int j = kMeasurements - 1; j >= 0; --j) {
          if (!is_measured(data, j)) continue;
          Innovation innovation;
          stack.pop(innovation);
          unmeasure(r, innovation, filter.observation, j);
        }
      }
      for (int substep = count_transitions(data, false) - 1; substep >= 0; --substep) {
        filter.transition.at(data, substep), filter.transition.evaluate(x, x - kRest);
        filter.transition.multiply<System::Transition::Transposed>(r);
      }
    }
  }

  // `x` is the last state, and becomes this one. A lag repeats its source to the last bit.
  SMC_FN void store(Moments& filtered, Count step, Wide* x, Scalar* path) const {
    bool copies = step > 0 && count_transitions(row(step), false) == 1;
    Wide next[kLinear];
    filtered.matrix.multiply<kLinear>(tape + step * kLinear, next);
    SMC_FOR (int i = 0; i < kLinear; ++i) {
      next[i] += filtered.vector[i];
      if (copies && System::source(i) >= 0) next[i] = x[System::source(i)];
    }
    for (int i = 0; i < kLinear; ++i)
      tile.store(path, length * Model::kState, step * Model::kState + System::linear(i), x[i] = next[i]);
  }
};

}  // namespace smc
