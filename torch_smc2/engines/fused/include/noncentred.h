// Random-walk updates of the parameters that hold the path's noise fixed, as in engines/noncentred.py.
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
    for (Count i = 0; i < length * kState; ++i) path[i] = tile.load(arguments.path, length * kState, i);
  }

  // The log-density of a position and the noise. With `measures` the noise is first read off the path; without, the
  // path follows from the noise, and is kept in the lanes of `keeps`.
  SMC_FN Wide score(const Real* position, bool measures, Mask keeps) {
    Real constrained[1 + Model::kValues] = {};
    auto prior = bound<typename Model::Prior>(position);
    prior.at(tile.batch.rows), prior(position, position, constrained, unused);
    const Real* values = constrained + 1;

    auto initial_frame = bound<typename Model::InitialFrame>(values);
    auto initial = bound<typename Model::InitialDensity>(values);
    auto frame = bound<typename Model::Frame>(values);
    auto transition = bound<typename Model::TransitionDensity>(values);
    auto observe = bound<typename Model::Observe>(values);
    auto observe_partial = bound<typename Model::ObservePartial>(values);
    Wide total = widen(constrained[0]);
    Reals<kState> x = {};
    for (Count t = 0; t < length; ++t) {
      const Scalar* row = tile.batch.rows + t * Model::kRow;
      Real term = t ? follow(frame, transition, t, x, measures, keeps)
                    : follow(initial_frame, initial, t, x, measures, keeps);
      Real seen = {};
      if (temperature > 0 && row[0] == Scalar(kObserved)) observe.at(row), observe(x, x, &seen, unused);
      if (Model::kHasPartial && temperature > 0 && row[0] == Scalar(kPartlyObserved))
        observe_partial.at(row), observe_partial(x, x, &seen, unused);
      total += widen(fma(splat(temperature), seen, term));
    }
    return total;
  }

  SMC_FN void store(Scalar* tensor) const {
    for (Count i = 0; i < length * kState; ++i) tile.store(tensor, length * kState, i, path[i]);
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

  // Moves x on to step t. Returns its log-density plus the log of the Jacobian from its noise.
  template <class Frame, class Density>
  SMC_FN Real follow(Frame& frame, Density& density, Count t, Real* x, bool measures, Mask keeps) {
    const Scalar* row = tile.batch.rows + t * Model::kRow;
    Real framed[2 * kState + 1], term;  // the locations, the scales, and the log of their product
    Reals<kState> previous;
    for (int c = 0; c < kState; ++c) previous[c] = x[c];
    frame.at(row), frame(previous, previous, framed, unused);
    for (int c = 0; c < kState; ++c) {
      Count i = t * kState + c;
      if (measures) x[c] = path[i], noise[i] = (x[c] - framed[c]) / framed[kState + c];
      else x[c] = fma(framed[kState + c], noise[i], framed[c]), path[i] = select(keeps, x[c], path[i]);
    }
    density.at(row), density(x, previous, &term, unused);
    return term + framed[2 * kState];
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
  Mask moved = splat_mask(false);

  // Round 0 measures the noise, and the last writes the path at the final position. Those between score proposals.
  for (Count round = 0; !tile.cancelled(); ++round) {
    bool last = round > arguments.steps;
    Wide score = followed.score(proposed, round == 0, splat_mask(last) & moved);
    if (last) break;
    Mask accepted = splat_mask(true);
    if (round > 0) {
      Real chance = accept_probability(score, narrow(score - log_target));
      accepted = random.uniform() < chance;
      acceptance += chance / Scalar(arguments.steps), moved = moved | accepted;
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
