// Random-walk updates of the parameters that hold the path's noise fixed, as in tensor/noncentred.py.
//
// Each state follows from the one before, so there is nothing for a team to share.
#pragma once

#include "entry.h"
#include "metropolis.h"

namespace smc {

static_assert(kTeam == 1, "one thread follows a path");

template <class Model> class FollowedPath {
  static constexpr int kState = Model::kState;

 public:
  SMC_FN FollowedPath(const PathArguments& arguments, Tile& tile)
      : tile(tile),
        length(arguments.length),
        temperature(Scalar(arguments.temperature)),
        path(tile.claim(length * kState)),
        noise(tile.claim(length * kState)),
        unused(tile.random(0)) {
    Real* given = arguments.is_noise ? noise : path;
    for (Count i = 0; i < length * kState; ++i) given[i] = tile.load(arguments.path, length * kState, i);
  }

  // The log-density of a position and the noise. With `measures` the noise is first read off the path; without, the
  // path follows from the noise, and is kept in the lanes of `keeps`.
  SMC_FN Wide score(const Real* position, bool measures, Mask keeps) {
    Real constrained[1 + Model::kValues] = {};
    auto prior = bound<typename Model::Prior>(position);
    prior.at(tile.batch.rows), prior(position, position, constrained, unused);
    const Real* values = constrained + 1;

    auto initial_to_noise = bound<typename Model::InitialToNoise>(values);
    auto to_noise = bound<typename Model::ToNoise>(values);
    auto initial_from_noise = bound<typename Model::InitialFromNoise>(values);
    auto from_noise = bound<typename Model::FromNoise>(values);
    auto observe = bound<typename Model::Observe>(values);
    auto observe_partial = bound<typename Model::ObservePartial>(values);
    Wide total = widen(constrained[0]);
    Reals<kState> x = {};
    for (Count t = 0; t < length; ++t) {
      const Scalar* row = tile.batch.rows + t * Model::kRow;
      Real term = measures ? (t ? measure(to_noise, t, x) : measure(initial_to_noise, t, x))
                           : (t ? follow(from_noise, t, x, keeps) : follow(initial_from_noise, t, x, keeps));
      Real seen = {};
      if (temperature > 0 && row[0] == Scalar(kObserved)) observe.at(row), observe(x, x, &seen, unused);
      if (Model::kHasPartial && temperature > 0 && row[0] == Scalar(kPartlyObserved))
        observe_partial.at(row), observe_partial(x, x, &seen, unused);
      total += widen(fma(splat(temperature), seen, term));
    }
    return total;
  }

  SMC_FN void store(Scalar* tensor, bool as_noise = false) const {
    for (Count i = 0; i < length * kState; ++i) tile.store(tensor, length * kState, i, (as_noise ? noise : path)[i]);
  }

 private:
  const Tile& tile;
  Count length;
  Scalar temperature;
  Real *path, *noise;
  Random unused;

  template <class Function> SMC_FN Function bound(const Real* values) const {
    Function function;
    function.bind(values, tile.batch.table);
    return function;
  }

  // Both move x on to step t, and return the log-density of its noise.
  template <class ToNoise> SMC_FN Real measure(ToNoise& function, Count t, Real* x) {
    Real out[1 + kState];
    function.at(tile.batch.rows + t * Model::kRow), function(path + t * kState, x, out, unused);
    for (int c = 0; c < kState; ++c) x[c] = path[t * kState + c], noise[t * kState + c] = out[1 + c];
    return out[0];
  }

  template <class FromNoise> SMC_FN Real follow(FromNoise& function, Count t, Real* x, Mask keeps) {
    Real out[1 + kState];
    function.at(tile.batch.rows + t * Model::kRow), function(noise + t * kState, x, out, unused);
    for (int c = 0; c < kState; ++c) x[c] = out[1 + c], path[t * kState + c] = select(keeps, x[c], path[t * kState + c]);
    return out[0];
  }
};

template <class Model, int kSize = Model::kDimension>
SMC_FN void run_noncentred(const PathArguments& arguments, Tile& tile) {
  FollowedPath<Model> followed(arguments, tile);
  Random random = tile.random(0);
  Reals<kSize> position, proposed, step;
  for (int i = 0; i < kSize; ++i) proposed[i] = position[i] = tile.load(arguments.position, kSize, i);
  Wide log_target = {};
  Real acceptance = {};
  Mask moved = splat_mask(arguments.is_noise != 0);

  // Round 0 measures the noise, and the last writes the path at the final position. Those between score proposals.
  for (Count round = 0; !tile.cancelled(); ++round) {
    bool last = round > arguments.steps || arguments.is_noise;
    Wide score = followed.score(proposed, round == 0 && !arguments.is_noise, splat_mask(last) & moved);
    if (arguments.terms) {  // only the one conversion between path and noise is wanted
      tile.store(arguments.terms, 1, 0, score);
      if (arguments.moved_path) followed.store(arguments.moved_path, !arguments.is_noise);
      return;
    }
    if (last) break;
    Mask accepted = splat_mask(true);
    if (round > 0) {
      Real accept_prob = accept_probability(narrow(score - log_target));
      accepted = random.uniform() < accept_prob;
      acceptance += accept_prob / Scalar(arguments.steps), moved = moved | accepted;
    }
    log_target = select_wide(accepted, score, log_target);

    Real size = round < arguments.steps ? exp(-Scalar(arguments.jitter) * random.uniform()) : Real{};
    for (int i = 0; i < kSize; ++i) position[i] = select(accepted, proposed[i], position[i]), step[i] = random.normal();
    take_step<kSize>(proposed, position, arguments.scales, step, size);
  }
  if (tile.cancelled()) return;
  for (int i = 0; i < kSize; ++i) tile.store(arguments.moved, kSize, i, position[i]);
  tile.store(arguments.acceptance, 1, 0, acceptance);
  followed.store(arguments.moved_path);
}

}  // namespace smc

SMC_ENTRY(smc_noncentred, PathArguments, smc::run_noncentred<smc::Model>)
