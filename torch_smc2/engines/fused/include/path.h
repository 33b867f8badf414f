// The density of parameters and a whole path with its gradient, and a run of MALA updates on it.
//
// The members of a team share out the time steps. All else they compute alike, from the same random stream.
#pragma once

#include "entry.h"
#include "metropolis.h"

namespace smc {

template <class Model> class PathDensity {
  static constexpr int kState = Model::kState, kValues = Model::kValues;

 public:
  // Where the prior is not compiled, the host passes values for a position, and adds the prior itself.
  static constexpr int kSize = Model::kHasPrior ? Model::kDimension : kValues;

  struct Point {
    Reals<kSize> position, gradient;
    Wide prior, state, observation;
  };

  SMC_FN PathDensity(const PathArguments& arguments, Tile& tile)
      : tile(tile),
        length(arguments.length),
        temperature(Scalar(arguments.temperature)),
        path(tile.claim(length * kState)),
        unused(tile.random(0)) {
    for (Count i = tile.team.rank; i < length * kState; i += kTeam)
      path[i] = tile.load(arguments.path, length * kState, i);
    tile.team.sync();
  }

  SMC_FN void evaluate(Point& point) {
    Real constrained[1 + kValues] = {};
    if (Model::kHasPrior) call<typename Model::Prior>(point.position, point.position, constrained);
    else for (int i = 0; i < kValues; ++i) constrained[1 + i] = point.position[i];
    const Real* values = constrained + 1;
    point.prior = widen(constrained[0]);

    Reals<kValues> slope = {};
    point.observation = sum<typename Model::ObservationTerm>(values, 0, length, kObserved, slope);
    if (Model::kHasPartial)
      point.observation += sum<typename Model::PartialTerm>(values, 0, length, kPartlyObserved, slope);
    for (int i = 0; i < kValues; ++i) slope[i] = temperature > 0 ? temperature * slope[i] : Real{};
    point.state = sum<typename Model::InitialTerm>(values, 0, 1, kAnyPresence, slope);
    point.state += sum<typename Model::TransitionTerm>(values, 1, length, kAnyPresence, slope);

    point.observation = tile.team.sum(point.observation), point.state = tile.team.sum(point.state);
    for (int i = 0; i < kValues; ++i) slope[i] = tile.team.sum(slope[i]);
    if (Model::kHasPrior) call<typename Model::PriorGradient>(point.position, slope, point.gradient);
    else for (int i = 0; i < kValues; ++i) point.gradient[i] = slope[i];
  }

  SMC_FN Wide total(const Point& point) const {
    return point.prior + point.state + (temperature > 0 ? double(temperature) * point.observation : Wide{});
  }

 private:
  static constexpr int kAnyPresence = -1;

  const Tile& tile;
  Count length;
  Scalar temperature;
  Real* path;
  Random unused;

  template <class Function> SMC_FN void call(const Real* position, const Real* cotangent, Real* out) {
    Function function;
    function.bind(position, tile.batch.table), function.at(tile.batch.rows);
    function(position, cotangent, out, unused);
  }

  // This member's share of a term over the steps of one presence. Its gradient in the values is added to `slope`.
  template <class Term> SMC_FN Wide sum(const Real* values, Count start, Count stop, int presence, Real* slope) {
    Term term;
    term.bind(values, tile.batch.table);
    Wide total = {};
    Real out[1 + kValues] = {};
    for (Count t = start + tile.team.rank; t < stop; t += kTeam) {
      const Scalar* row = tile.batch.rows + t * Model::kRow;
      if (presence != kAnyPresence && row[0] != Scalar(presence)) continue;
      term.at(row);
      term(path + t * kState, path + (t - start) * kState, out, unused);
      total += widen(out[0]);
    }
    for (int i = 0; i < kValues; ++i) slope[i] += out[1 + i];
    return total;
  }
};

// In standard deviations of the noise, as in tensor/langevin.py.
constexpr Scalar kMaxDrift = 4;

// Adds half a gradient step, in the coordinates of the noise, to `step`, and returns its squared length.
template <int kSize> SMC_FN Real add_drift(Real* step, const Real* gradient, const Scalar* scale, Real size) {
  Real squared_length = {};
  for (int j = 0; j < kSize; ++j) {
    Real drift = {};
    for (int i = 0; i < kSize; ++i) drift = fma(splat(scale[i * kSize + j]), gradient[i], drift);
    step[j] += min(max(size / 2 * drift, splat(-kMaxDrift)), splat(kMaxDrift));
    squared_length = fma(step[j], step[j], squared_length);
  }
  return squared_length;
}

// NVRTC 12.6 crashes on Reals<kSize> if kSize is a local constant.
template <class Model, int kSize = PathDensity<Model>::kSize>
SMC_FN void run_path(const PathArguments& arguments, Tile& tile) {
  PathDensity<Model> density(arguments, tile);
  Random random = tile.random(0);
  Reals<kSize> position, gradient, step, acceptance = {};  // there are no more blocks than coordinates
  Real size = {}, squared_noise = {};
  Wide log_target = {};
  typename PathDensity<Model>::Point point;
  for (int i = 0; i < kSize; ++i) point.position[i] = tile.load(arguments.position, kSize, i);

  // Round 0 scores the given position. Each later round scores a proposal, so that the density is compiled once.
  for (Count round = 0; !tile.cancelled(); ++round) {
    density.evaluate(point);
    if (arguments.terms) {
      tile.store(arguments.terms, 3, 0, point.prior), tile.store(arguments.terms, 3, 1, point.state);
      tile.store(arguments.terms, 3, 2, point.observation);
      for (int i = 0; i < kSize; ++i) tile.store(arguments.gradient, kSize, i, point.gradient[i]);
      return;
    }
    for (int i = 0; i < kSize; ++i) point.gradient[i] = select(is_finite(point.gradient[i]), point.gradient[i], Real{});

    Wide proposed = density.total(point);
    Mask accepted = splat_mask(true);
    if (round > 0) {
      Count block = (round - 1) % arguments.blocks;
      Real squared_back = add_drift<kSize>(step, point.gradient, arguments.scales + block * kSize * kSize, size);
      Real log_ratio = narrow(proposed - log_target) + (squared_noise - squared_back) / 2;
      Real accept_prob = accept_probability(log_ratio);
      accepted = random.uniform() < accept_prob;
      acceptance[block] += accept_prob / Scalar(arguments.steps);
    }
    for (int i = 0; i < kSize; ++i) {
      position[i] = round ? select(accepted, point.position[i], position[i]) : point.position[i];
      gradient[i] = round ? select(accepted, point.gradient[i], gradient[i]) : point.gradient[i];
    }
    log_target = select_wide(accepted, proposed, log_target);
    if (round == arguments.steps * arguments.blocks) break;

    const Scalar* scale = arguments.scales + round % arguments.blocks * kSize * kSize;
    size = exp(-Scalar(arguments.jitter) * random.uniform()), squared_noise = Real{};
    for (int i = 0; i < kSize; ++i) step[i] = random.normal(), squared_noise = fma(step[i], step[i], squared_noise);
    add_drift<kSize>(step, gradient, scale, size);
    take_step<kSize>(point.position, position, scale, step, size);
  }
  if (tile.cancelled()) return;
  for (int i = 0; i < kSize; ++i) tile.store(arguments.moved, kSize, i, position[i]);
  for (int block = 0; block < arguments.blocks; ++block)
    tile.store(arguments.acceptance, arguments.blocks, block, acceptance[block]);
}

}  // namespace smc

SMC_ENTRY(smc_path, PathArguments, smc::run_path<smc::Model>)
