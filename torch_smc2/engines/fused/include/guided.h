// The guided filter of a generated Model: ordinary or conditional, at any temperature.
//
// Particles draw their noise from the guide's proposals, and are resampled by their weight times the guide's twist.
// Between rows the log-weights are without the twist, so they are those of the filtering distribution.
#pragma once

#include "entry.h"
#include "guide.h"
#include "history.h"
#include "moments.h"

namespace smc {

class GuidedFilter {
 public:
  SMC_FN GuidedFilter(const GuidedArguments& arguments, Tile& tile)
      : arguments(arguments),
        tile(tile),
        team(tile.team),
        particles(tile, arguments.size),
        size(particles.size),
        length(arguments.stop - arguments.start),
        covered(arguments.reference_stop - arguments.start),
        history(arguments, tile),
        log_weights(history.log_weights(0)),
        parents_states(tile.claim(Count(kState) * size)),
        weights(tile.claim(size)),
        twisted(tile.claim(size)),
        guide(arguments, tile) {
    for (int i = 0; i < Model::kValues; ++i) values[i] = tile.load(arguments.values, Model::kValues, i);
    bind(draw_transition), bind(recover_transition), bind(observe);
  }

  SMC_FN void run() {
    if (team.rank == 0) guide.fit(values);
    team.sync();
    Wide log_likelihood = {};
    Totals totals = {};
    const Real* previous = set_out();
    for (Count step = 0; step < length; ++step) {
      if (tile.cancelled()) return;
      gain = Real{};
      if (step > 0) previous = resample(step);
      for (Count draw = guide.first_draw(step); draw < guide.first_draw(step + 1); ++draw) {
        if (guide.is_initial(draw)) move_initially(previous);
        else move<TransitionFunctions>(draw_transition, recover_transition, guide.proposal(draw), step, draw, previous);
        previous = history.states(step);
      }
      Real top = reweight(step);
      if (arguments.increments || arguments.ess || step == length - 1) {
        totals = particles.exponentiate(log_weights, weights, top);
        shift = totals.top + log(totals.sum / Scalar(size));
      } else {
        shift = team.largest(top);
      }
      gain += shift, log_likelihood += widen(gain);
      if (arguments.increments) tile.store(arguments.increments, length, step, gain);
      if (arguments.ess) summarise(step, totals);
    }
    tile.store(arguments.log_likelihood, 1, 0, log_likelihood);
    if (arguments.path) draw_path(totals);
  }

 private:
  const GuidedArguments& arguments;
  Tile& tile;
  Team team;
  Particles particles;
  int size;
  Count length, covered;
  History<kState> history;
  Real *log_weights, *parents_states, *weights, *twisted;
  Guide guide;
  Reals<Model::kValues> values;
  Model::TransitionDraw draw_transition;
  Model::TransitionRecover recover_transition;
  Model::Observe observe;

  // What the row has added to the log-likelihood so far, and what the log-weights have yet to give up for it.
  Real gain = {}, shift = {};

  template <class Function> SMC_FN void bind(Function& function) const { function.bind(values, tile.batch.table); }

  SMC_FN Real reference(Count step, int c) const {
    return tile.load(arguments.reference, covered * kState, step * kState + c);
  }

  SMC_FN const Real* set_out() {
    for (int i = team.rank; i < size; i += kTeam) log_weights[i] = Real{};
    for (Count c = 0; c < kState; ++c) {
      Real x = arguments.before ? tile.load(arguments.before, kState, c) : Real{};
      for (int i = team.rank; i < size; i += kTeam) parents_states[c * size + i] = x;
    }
    return parents_states;
  }

  SMC_FN Real twist(Count step, const Real* states, int i) {
    Reals<kState> x, point;
    SMC_EACH(c, kState) x[c] = states[Count(c) * size + i];
    to_coordinates(x, point, particles.random);
    return guide.twist(step)(point);
  }

  // Resamples the filters whose twisted weights have an ESS below half, and returns the states to move on from.
  SMC_FN const Real* resample(Count step) {
    const Real* states = history.states(step - 1);
    if (team.rank == 0) history.resampled(step) = false;
    if (size <= 2) return states;
    Real top = splat(-kInfinity);
    for (int i = team.rank; i < size; i += kTeam) top = max(top, twisted[i] = log_weights[i] + twist(step, states, i));
    Totals totals = particles.exponentiate(twisted, weights, top);
    Mask due = (totals.sum * totals.sum < Scalar(0.5) * Scalar(size) * totals.squares) & (totals.sum > 0);
    Resampling task{weights, states, parents_states, history.parents(step), due, step < covered, arguments.multinomial != 0};
    particles.resample<kState>(task, totals.sum);
    if (!any(due)) return states;

    if (team.rank == 0) history.resampled(step) = true;
    for (int i = team.rank; i < size; i += kTeam) log_weights[i] = select(due, -twist(step, parents_states, i), log_weights[i]);
    gain = select(due, totals.top - shift + log(totals.sum / Scalar(size)), Real{}), shift = select(due, Real{}, shift);
    return parents_states;
  }

  SMC_FN void move_initially(const Real* previous) {
    Model::InitialDraw draw;
    Model::InitialRecover recover;
    bind(draw), bind(recover), move<InitialFunctions>(draw, recover, guide.initial_proposal(), 0, 0, previous);
  }

  // Draws once for each particle, and weights it by the density of its noise under the model over that proposed.
  template <class Functions, int kNoise = Functions::kNoise>
  SMC_FN void move(typename Functions::Draw function, typename Functions::Recover& recover,
                   const NoiseProposal<kNoise>& proposal, Count step, Count draw, const Real* previous) {
    function.at(guide.row(step), guide.substep(step, draw));
    Real *states = history.states(step), *log_w = log_weights, offset = shift;
    Random generator = particles.random;
    const Count n = size;
    const bool holds_reference = step < covered && team.rank == 0, weighs_reference = holds_reference && guide.recovers(step);
    if (weighs_reference) log_w[0] += reference_ratio(function, recover, proposal, step, previous, generator) - offset;
    for (int i = team.rank + kTeam * weighs_reference; i < n; i += kTeam) {
      Reals<kState> from, x;
      Reals<kNoise> noise, z;
      SMC_EACH(c, kState) from[c] = previous[c * n + i];
      for (int j = 0; j < kNoise; ++j) z[j] = generator.normal();
      Real squares = dot<kNoise>(z, z);
      mean_noise(function, proposal, from, noise, generator), proposal.colour(z);
      SMC_EACH(j, kNoise) noise[j] += z[j];
      function(noise, from, x, generator);
      SMC_EACH(c, kState) states[c * n + i] = x[c];
      log_w[i] = fma(splat(0.5f), squares - dot<kNoise>(noise, noise), log_w[i] - offset);
    }
    // Where its noise is not known, the proposal is the model's own, and all ratios are 1.
    for (int c = 0; holds_reference && c < kState; ++c) states[c * n] = reference(step, c);
    particles.random = generator, gain += proposal.log_determinant(), shift = Real{};
  }

  template <class Draw, int kNoise>
  SMC_FN static void mean_noise(const Draw& function, const NoiseProposal<kNoise>& proposal, const Real* from, Real* noise,
                                Random& unused) {
    Reals<kState> x, prediction;
    function(proposal.centre, from, x, unused), to_coordinates(x, prediction, unused), proposal.mean(prediction, 1, noise);
  }

  template <class Draw, class Recover, int kNoise>
  SMC_FN Real reference_ratio(const Draw& function, Recover& recover, const NoiseProposal<kNoise>& proposal, Count step,
                              const Real* previous, Random& generator) const {
    Real given[kNoise + kState];
    Reals<kState> from;
    Reals<kNoise> noise = {}, z;
    for (int j = 0; j < kNoise; ++j) given[j] = generator.normal();
    for (int c = 0; c < kState; ++c) given[kNoise + c] = reference(step, c), from[c] = previous[Count(c) * size];
    recover.at(guide.row(step)), recover(given, from, noise, generator);
    mean_noise(function, proposal, from, z, generator);
    for (int j = 0; j < kNoise; ++j) z[j] = noise[j] - z[j];
    proposal.whiten(z);
    return 0.5f * (dot<kNoise>(z, z) - dot<kNoise>(noise, noise));
  }

  // Returns this member's largest log-weight.
  SMC_FN Real reweight(Count step) {
    Model::Observe function = observe;
    function.at(guide.row(step));
    const bool is_observed = guide.is_observed(step);
    const Real* states = history.states(step);
    Real *log_w = log_weights, top = splat(-kInfinity), power = splat(Scalar(arguments.temperature));
    for (Count i = team.rank, n = size; i < n; i += kTeam) {
      Reals<kState> x;
      Real term = {};
      SMC_EACH(c, kState) x[c] = states[c * n + i];
      if (is_observed) function(x, x, &term, particles.random);
      Real log_weight = fma(power, term, log_w[i]);
      Mask alive = log_weight < kInfinity;
      SMC_EACH(c, kState) alive = alive & (x[c] == x[c]);
      top = max(top, log_w[i] = select(alive, log_weight, splat(-kInfinity)));
    }
    return top;
  }

  SMC_FN void summarise(Count step, const Totals& totals) {
    tile.store(arguments.ess, length, step, totals.sum * totals.sum / totals.squares);
    for (Count c = 0; c < kState; ++c) {
      const Real* x = history.states(step) + c * size;
      MeanAndVariance moments = weighted_moments(particles, weights, totals.sum, [=](int i) SMC_PASS { return x[i]; });
      tile.store(arguments.mean, length * kState, step * kState + c, moments.mean);
      tile.store(arguments.variance, length * kState, step * kState + c, moments.variance);
    }
  }

  // A filter that died keeps its reference.
  SMC_FN void draw_path(const Totals& totals) {
    Mask dead = invert(totals.sum > 0);
    Int slot = particles.pick(weights, totals.sum);
    team.sync();
    for (Count step = length - 1; step >= 0; --step) {
      for (int c = 0; c < kState; ++c) {
        const Real* states = history.states(step) + Count(c) * size;
        Real x = size > 1 ? gather(states, slot) : states[0];
        tile.store(arguments.path, length * kState, step * kState + c, step < covered && any(dead) ? select(dead, reference(step, c), x) : x);
      }
      if (step) slot = history.ancestor(step, slot);
    }
  }
};

SMC_FN void run_guided(const GuidedArguments& arguments, Tile& tile) { GuidedFilter(arguments, tile).run(); }

}  // namespace smc

SMC_ENTRY(smc_guided, GuidedArguments, smc::run_guided)
