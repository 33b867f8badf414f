// The Rao-Blackwellised filter of a generated System (Chen and Liu 2000; Doucet, Godsill and Andrieu 2000).
//
// Particles draw the rest of the state as a bootstrap filter would, and each holds a Kalman filter of the linear part.
// Paths are whole states: a reference lends only its rest, and the linear part is drawn afresh given the rest.
#pragma once

#include "entry.h"
#include "history.h"
#include "moments.h"
#include "smoother.h"

namespace smc {

class RaoBlackwellFilter {
  static constexpr int kState = Model::kState;

 public:
  // rao_blackwell.py adds up the same arrays.
  SMC_FN RaoBlackwellFilter(const FilterArguments& arguments, Tile& tile, const Real* values)
      : arguments(arguments),
        tile(tile),
        team(tile.team),
        particles(tile, arguments.size),
        size(particles.size),
        length(arguments.stop - arguments.start),
        covered(arguments.reference_stop - arguments.start),
        values(values),
        gaussians(claim_wides(tile, Count(kCarry) * size)),
        spare_gaussians(claim_wides(tile, Count(kCarry) * size)),
        tape(claim_wides(tile, arguments.path ? length * (kLinear + kMeasurements * kInnovation) : 0)),
        history(arguments, tile),
        parents_states(tile.claim(Count(kRest) * size)),
        weights(tile.claim(size)) {}

  SMC_FN void run(Recursion& filter) {
    Wide log_likelihood = {};
    Totals totals = {};
    const Real* previous = set_out();
    for (Count step = 0; step < length; ++step) {
      if (tile.cancelled()) return;
      if (step > 0) previous = resample(step, totals);
      draw_rest(step, previous);
      totals = particles.exponentiate(history.log_weights(step), weights, reweight(filter, step, previous));
      shift = totals.top + log(totals.sum / Scalar(size));
      log_likelihood += widen(shift);
      if (arguments.increments) tile.store(arguments.increments, length, step, shift);
      if (arguments.ess) summarise(step, totals);
    }
    tile.store(arguments.log_likelihood, 1, 0, log_likelihood);
    if (arguments.path) draw_path(filter, totals);
  }

 private:
  const FilterArguments& arguments;
  Tile& tile;
  Team team;
  Particles particles;
  int size;
  Count length, covered;
  const Real* values;
  Wide *gaussians, *spare_gaussians, *tape;  // the first two hold kCarry numbers for one particle after another
  History<kRest> history;
  Real *parents_states, *weights;

  // The next log-weights start from the last less `shift`, whose weights have mean 1, or from 0 where `fresh`.
  Real shift = {};
  Mask fresh = splat_mask(true);

  SMC_FN const Scalar* row(Count step) const { return tile.batch.rows + (arguments.start + step) * Model::kRow; }
  SMC_FN Real before(int column) const { return arguments.before ? tile.load(arguments.before, kState, column) : Real{}; }

  SMC_FN const Real* set_out() {
    for (int i = team.rank; i < size; i += kTeam) history.log_weights(0)[i] = Real{};
    for (Count c = 0; c < kRest; ++c) {
      Real x = before(System::rest(c));
      for (int i = team.rank; i < size; i += kTeam) parents_states[c * size + i] = x;
    }
    for (int k = 0; k < kCarry; ++k) {
      Wide number = widen(k < kLinear ? before(System::linear(k)) : Real{});
      for (Count i = team.rank; i < size; i += kTeam) gaussians[i * kCarry + k] = number;
    }
    return parents_states;
  }

  // Resamples the filters whose ESS is below half, and returns the rest to move on from.
  SMC_FN const Real* resample(Count step, const Totals& totals) {
    fresh = (totals.sum * totals.sum < Scalar(0.5) * Scalar(size) * totals.squares) & (totals.sum > 0);
    if (team.rank == 0) history.resampled(step) = any(fresh);
    const Real* states = history.states(step - 1);
    Int* parents = history.parents(step);
    particles.resample<kRest>({weights, states, parents_states, parents, fresh, step < covered, arguments.multinomial != 0}, totals.sum);
    if (!any(fresh)) return states;
    adopt_gaussians(parents);
    Wide* old = gaussians;
    gaussians = spare_gaussians, spare_gaussians = old;
    return parents_states;
  }

  // Each lane takes its own parent's numbers. Where a lane did not resample, that is the particle itself.
  SMC_FN void adopt_gaussians(const Int* parents) const {
    const double* from = reinterpret_cast<const double*>(gaussians);
    double* to = reinterpret_cast<double*>(spare_gaussians);
    if (kWidth > 1) for (Count k = 0; k < Count(kCarry) * size; ++k) spare_gaussians[k] = gaussians[k];
    for (Count i = team.rank, n = size, due = lane_bits(fresh); i < n; i += kTeam) {
      for (unsigned lanes = unsigned(due); lanes; lanes &= lanes - 1) {
        const int lane = lowest_lane(lanes);
        const double* source = from + Count(reinterpret_cast<const Index*>(parents + i)[lane]) * kCarry * kWidth + lane;
        for (int k = 0; k < kCarry; ++k) to[(i * kCarry + k) * kWidth + lane] = source[k * kWidth];
      }
    }
    team.sync();
  }

  SMC_FN void draw_rest(Count step, const Real* previous) {
    bool is_first = arguments.start + step == 0;
    int substeps = count_transitions(row(step), is_first);
    Real* states = history.states(step);
    if (is_first) draw<System::Initial::Rest>(step, previous, 0);
    for (int substep = 0; substep < substeps; ++substep)
      draw<System::Transition::Rest>(step, is_first || substep ? states : previous, substep);
    for (int c = 0; c < kRest && step < covered && team.rank == 0; ++c)
      states[Count(c) * size] = tile.load(arguments.reference, covered * kState, step * kState + System::rest(c));
  }

  template <class Draw> SMC_FN void draw(Count step, const Real* previous, int substep) {
    Draw function;
    function.bind(values, tile.batch.table), function.at(row(step), substep);
    Random generator = particles.random;
    Real* states = history.states(step);
    for (int i = team.rank, n = size; i < n; i += kTeam) {
      Reals<kRest> from, x;
      for (Count c = 0; c < kRest; ++c) from[c] = previous[c * n + i];
      function(from, from, x, generator);
      for (Count c = 0; c < kRest; ++c) states[c * n + i] = x[c];
    }
    particles.random = generator;
  }

  // Takes each particle's Kalman filter through the row. Returns this member's largest log-weight.
  SMC_FN Real reweight(Recursion& filter, Count step, const Real* previous) {
    const Scalar* data = row(step);
    const bool is_first = arguments.start + step == 0;
    const Real* states = history.states(step);
    Real *log_weights = history.log_weights(step), top = splat(-kInfinity), offset = shift;
    Mask restart = fresh;
    Wide* all = gaussians;
    Listener none;
    filter.at(data, is_first);
    for (Count i = team.rank, n = size; i < n; i += kTeam) {
      Reals<kRest> x, from;
      for (Count c = 0; c < kRest; ++c) x[c] = states[c * n + i], from[c] = previous[c * n + i];
      filter.state.load(all + i * kCarry);
      Real term = narrow(filter.step(data, is_first, x, from, none));
      filter.state.save(all + i * kCarry);
      Real log_weight = term + select(restart, Real{}, log_weights[i] - offset);
      Mask alive = log_weight < kInfinity;
      for (int c = 0; c < kRest; ++c) alive = alive & (x[c] == x[c]);
      top = max(top, log_weights[i] = select(alive, log_weight, splat(-kInfinity)));
    }
    return top;
  }

  SMC_FN void summarise(Count step, const Totals& totals) {
    tile.store(arguments.ess, length, step, totals.sum * totals.sum / totals.squares);
    const Real* states = history.states(step);
    const Wide* all = gaussians;
    auto store = [&](int column, Real mean, Real variance) {
      tile.store(arguments.mean, length * kState, step * kState + column, mean);
      tile.store(arguments.variance, length * kState, step * kState + column, variance);
    };
    for (Count c = 0; c < kRest; ++c) {
      MeanAndVariance moments = weighted_moments(particles, weights, totals.sum, [&](int i) SMC_PASS { return states[c * size + i]; });
      store(System::rest(c), moments.mean, moments.variance);
    }
    for (int c = 0; c < kLinear; ++c) {
      auto mean = [&](Count i) SMC_PASS { return narrow(all[i * kCarry + c]); };
      auto variance = [&](Count i) SMC_PASS { return max(Real{}, narrow(all[i * kCarry + kLinear + c * (c + 3) / 2])); };
      MeanAndVariance between = weighted_moments(particles, weights, totals.sum, mean);
      store(System::linear(c), between.mean, between.variance + weighted_mean(particles, weights, totals.sum, variance));
    }
  }

  SMC_FN void draw_path(Recursion& filter, const Totals& totals) {
    Real* rest = tile.claim((length + 1) * kRest);
    Int slot = particles.pick(weights, totals.sum);
    team.sync();
    if (team.rank != 0) return;
    for (int c = 0; c < kRest; ++c) rest[c] = before(System::rest(c));
    for (Count step = length - 1; step >= 0; --step) {
      for (int c = 0; c < kRest; ++c) {
        Real x = rest[(step + 1) * kRest + c] = gather(history.states(step) + Count(c) * size, slot);
        tile.store(arguments.path, length * kState, step * kState + System::rest(c), x);
      }
      if (step) slot = history.ancestor(step, slot);
    }
    Smoother{tile, arguments.start, length, arguments.before, rest, tape}.draw(filter, tile.random(kTeam), arguments.path);

    for (Count lane = 0; lane < tile.active; ++lane) {  // a filter that died keeps its reference
      Count index = tile.first + lane;
      for (Count k = 0; k < covered * kState && !(get(totals.sum, int(lane)) > 0); ++k)
        arguments.path[index * length * kState + k] = arguments.reference[index * covered * kState + k];
    }
  }
};

SMC_FN void run_rao_blackwell(const FilterArguments& arguments, Tile& tile) {
  Reals<Model::kValues> values;
  for (int i = 0; i < Model::kValues; ++i) values[i] = tile.load(arguments.values, Model::kValues, i);
  Recursion filter(tile, values);
  RaoBlackwellFilter(arguments, tile, values).run(filter);
}

}  // namespace smc

SMC_ENTRY(smc_rao_blackwell, FilterArguments, smc::run_rao_blackwell)
