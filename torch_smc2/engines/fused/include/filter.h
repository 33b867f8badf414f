// The bootstrap filter, for any generated Model: ordinary or conditional, with its proposal, at any temperature.
//
// Each pass over the particles is a loop of its own. That keeps the loops short enough for their values to stay in
// registers, and compiles each of the model's functions once.
#pragma once

#include "entry.h"
#include "history.h"
#include "moments.h"

namespace smc {

struct NoObservation {
  SMC_FN void at(const Scalar*) {}
  SMC_FN void operator()(const Real*, const Real*, Real* out, Random&) const { out[0] = Real{}; }
};

template <class Model> class Filter {
  static constexpr int kState = Model::kState;

 public:
  SMC_FN Filter(const FilterArguments& arguments, Tile& tile)
      : arguments(arguments),
        tile(tile),
        team(tile.team),
        particles(tile, arguments.size),
        size(particles.size),
        length(arguments.stop - arguments.start),
        covered(arguments.reference_stop - arguments.start),
        history(arguments, tile),
        parents_states(tile.claim(Count(kState) * size)),
        weights(tile.claim(size)) {
    for (int i = 0; i < Model::kValues; ++i) values[i] = tile.load(arguments.values, Model::kValues, i);
    bind(draw_transition), bind(propose), bind(correct), bind(observe), bind(observe_partial);
  }

  SMC_FN void run() {
    Wide log_likelihood = {};
    Totals totals = {};
    const Real* previous = set_out();
    for (Count step = 0; step < length; ++step) {
      if (tile.cancelled()) return;
      if (step > 0) previous = resample(step, totals);
      totals = particles.exponentiate(history.log_weights(step), weights, advance(step, previous));
      shift = totals.top + log(totals.sum / Scalar(particles.count));
      log_likelihood += widen(shift);
      if (arguments.increments) tile.store(arguments.increments, length, step, shift);
      if (arguments.ess) summarise(step, totals);
    }
    tile.store(arguments.log_likelihood, 1, 0, log_likelihood);
    if (arguments.path) draw_path(totals);
  }

 private:
  const FilterArguments& arguments;
  Tile& tile;
  Team team;
  Particles particles;
  int size;
  Count length, covered;
  History<kState> history;
  Real *parents_states, *weights;
  Reals<Model::kValues> values;

  // The next log-weights start from `carried - shift`, whose weights have mean 1, or from 0 where `fresh`.
  const Real* carried = nullptr;
  Real shift = {};
  Mask fresh = splat_mask(true);

  typename Model::DrawTransition draw_transition;
  typename Model::Propose propose;
  typename Model::Correct correct;
  typename Model::Observe observe;
  typename Model::ObservePartial observe_partial;

  template <class Function> SMC_FN void bind(Function& function) { function.bind(values, tile.batch.table); }

  template <class Function> SMC_FN Function bound() {
    Function function;
    bind(function);
    return function;
  }

  SMC_FN const Scalar* row(Count step) const { return tile.batch.rows + (arguments.start + step) * Model::kRow; }

  SMC_FN Real reference(Count step, int c) const {
    return tile.load(arguments.reference, covered * kState, step * kState + c);
  }

  SMC_FN const Real* set_out() {
    carried = history.log_weights(0);
    for (int i = team.rank; i < size; i += kTeam) history.log_weights(0)[i] = Real{};
    for (Count c = 0; c < kState; ++c) {
      Real x = arguments.before ? tile.load(arguments.before, kState, c) : Real{};
      for (int i = team.rank; i < size; i += kTeam) parents_states[c * size + i] = x;
    }
    return parents_states;
  }

  // Resamples the filters whose ESS is below half, and returns the states to move on from.
  SMC_FN const Real* resample(Count step, const Totals& totals) {
    fresh = (totals.sum * totals.sum < Scalar(0.5) * Scalar(particles.count) * totals.squares) & (totals.sum > 0);
    carried = history.log_weights(step - 1);
    if (team.rank == 0) history.resampled(step) = any(fresh);
    const Real* states = history.states(step - 1);
    bool conditional = step < covered, multinomial = arguments.multinomial;
    Resampling task{weights, states, parents_states, history.parents(step), fresh, conditional, multinomial};
    particles.template resample<kState>(task, totals.sum);
    return any(fresh) ? parents_states : states;
  }

  // Moves the particles and weights them. Returns the largest log-weight, as Particles::largest does.
  SMC_FN Real advance(Count step, const Real* previous) {
    int presence = arguments.temperature > 0 ? int(row(step)[0]) : int(kMissing);
    bool initial = arguments.start + step == 0;
    bool has_proposal = initial ? Model::kHasInitialProposal : Model::kHasProposal;
    int substeps = Model::kHasSubsteps ? int(row(step)[1]) : !initial;
    // A proposal has a weight only where one draw leads to the row.
    bool guided = has_proposal && presence != kMissing && arguments.guided && substeps == !initial;

    if (Model::kHasInitialProposal && guided && initial) {
      draw(bound<typename Model::ProposeInitial>(), step, previous);
      reweight(bound<typename Model::CorrectInitial>(), step, previous, 1);
    } else if (Model::kHasProposal && guided) {
      draw(propose, step, previous);
      reweight(correct, step, previous, 1);
    } else {
      if (initial) draw(bound<typename Model::DrawInitial>(), step, previous);
      for (int substep = 0; substep < substeps; ++substep)
        draw(draw_transition, step, initial || substep ? history.states(step) : previous, substep);
    }

    Scalar temperature = Scalar(arguments.temperature);
    if (presence == kObserved) return reweight(observe, step, previous, temperature);
    if (Model::kHasPartial && presence == kPartlyObserved)
      return reweight(observe_partial, step, previous, temperature);
    return reweight(NoObservation(), step, previous, 0);
  }

  // A pass copies its function and generator, since the compiler must assume that a store may change the originals.
  template <class Draw> SMC_FN void draw(Draw function, Count step, const Real* previous, int substep = 0) {
    function.at(row(step), substep);
    Real* states = history.states(step);
    // A whole history outgrows the cache, so the next step's part is fetched while this one computes.
    Count next = step + 1 < length ? step + 1 : step, n = size;
    const Real* next_states = history.states(next);
    const Int* next_parents = history.parents(next);
    particles.each([=, &function](int begin, int end, Random& random) SMC_PASS {
      Draw own = function;
      Random generator = random;
      for (int i = begin; i < end; i += kTeam) {
        Reals<kState> from, x;
        for (Count c = 0; c < kState; ++c) from[c] = previous[c * n + i];
        own(from, from, x, generator);
        for (Count c = 0; c < kState; ++c) states[c * n + i] = x[c], SMC_PREFETCH(next_states + c * n + i);
        SMC_PREFETCH(next_parents + i);
      }
      random = generator;
    });
    if (step < covered) for (int c = 0; c < kState; ++c) particles.set_first(states + c * n, reference(step, c));
  }

  template <class Density> SMC_FN Real reweight(Density function, Count step, const Real* previous, Scalar power) {
    function.at(row(step));
    const Real *states = history.states(step), *old = carried;
    Real* log_weights = history.log_weights(step);
    Real largest = particles.largest([=, &function](int begin, int end, Random& random) SMC_PASS {
      Density own = function;
      Real top = splat(-kInfinity), offset = shift;
      Mask restart = fresh;
      for (int i = begin, n = size; i < end; i += kTeam) {
        Reals<kState> x, from;
        for (Count c = 0; c < kState; ++c) x[c] = states[c * n + i], from[c] = previous[c * n + i];
        Real term;
        own(x, from, &term, random);
        Real log_weight = fma(splat(power), term, select(restart, Real{}, old[i] - offset));
        Mask alive = (log_weight < kInfinity) & particles.exists(i);
        for (int c = 0; c < kState; ++c) alive = alive & (x[c] == x[c]);
        top = max(top, log_weights[i] = select(alive, log_weight, splat(-kInfinity)));
      }
      return top;
    });
    carried = log_weights, shift = Real{}, fresh = splat_mask(false);
    return largest;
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

  SMC_FN void draw_path(const Totals& totals) {
    auto density = bound<typename Model::TransitionDensity>();
    auto replay = bound<typename Model::Replay>();
    bool backward = Model::kMemory > 0 && arguments.backward, replays = Model::kMemory > 1 && backward;
    Real* chosen = tile.claim(replays ? length * kState : 0);
    Mask dead = invert(totals.sum > 0);
    Int slot = particles.pick(weights, totals.sum);
    team.sync();
    for (Count step = length - 1; !tile.cancelled(); --step) {
      Reals<kState> x;
      for (int c = 0; c < kState; ++c) x[c] = particle(history.states(step) + Count(c) * size, slot);
      if (!replays) store(step, x, dead);
      else if (team.rank == 0) for (int c = 0; c < kState; ++c) chosen[step * kState + c] = x[c];
      if (replays) team.sync();
      if (step == 0) break;
      slot = history.ancestor(step, slot);
      if (!backward) continue;
      if (replays) score_by_replay(replay, step, chosen + step * kState);
      else score(density, step, x);
      slot = step_back(slot);
    }
    if (replays && !tile.cancelled()) store_replayed(replay, chosen, dead);
  }

  SMC_FN void store(Count step, const Real* x, Mask dead) const {
    for (int c = 0; c < kState; ++c) {
      Real kept = step < covered && any(dead) ? select(dead, reference(step, c), x[c]) : x[c];
      tile.store(arguments.path, length * kState, step * kState + c, kept);
    }
  }

  // The chosen states have new predecessors, so the entries that are computed from those are computed again.
  template <class Replay> SMC_FN void store_replayed(Replay replay, const Real* chosen, Mask dead) {
    Reals<kState> x;
    Real out[1 + kState];
    for (Count step = 0; step < length; ++step) {
      if (step) replay.at(row(step)), replay(chosen + step * kState, x, out, particles.random);
      for (int c = 0; c < kState; ++c) x[c] = step ? out[1 + c] : chosen[c];
      store(step, x, dead);
    }
  }

  // Writes the log-weights of backward sampling: each particle's own, times its density of moving to x.
  template <class Density> SMC_FN void score(Density function, Count step, const Real* x) {
    function.at(row(step));
    const Real *states = history.states(step - 1), *filtered = history.log_weights(step - 1);
    particles.each([=, &function, log_weights = weights](int begin, int end, Random& random) SMC_PASS {
      Density own = function;
      for (int i = begin, n = size; i < end; i += kTeam) {
        Reals<kState> from;
        for (Count c = 0; c < kState; ++c) from[c] = states[c * n + i];
        Real term;
        own(x, from, &term, random);
        log_weights[i] = filtered[i] + term;
      }
    });
  }

  // The same where a state lingers in later ones: each particle runs on with the draws `held` until it is forgotten.
  template <class Replay> SMC_FN void score_by_replay(Replay replay, Count step, const Real* held) {
    for (Count ahead = 0; ahead < Model::kMemory && step + ahead < length; ++ahead) {
      const Scalar* data = row(step + ahead);
      const Real* states = ahead ? parents_states : history.states(step - 1);
      const Real* so_far = ahead ? weights : history.log_weights(step - 1);
      int presence = arguments.temperature > 0 && ahead < Model::kMemory - 1 ? int(data[0]) : int(kMissing);
      replay.at(data), observe.at(data), observe_partial.at(data);
      particles.each([&](int begin, int end, Random& random) SMC_PASS {
        for (int i = begin, n = size; i < end; i += kTeam) {
          Reals<kState> from;
          Real out[1 + kState], seen = {};
          for (Count c = 0; c < kState; ++c) from[c] = states[c * n + i];
          replay(held + ahead * kState, from, out, random);
          if (presence == kObserved) observe(out + 1, from, &seen, random);
          if (Model::kHasPartial && presence == kPartlyObserved) observe_partial(out + 1, from, &seen, random);
          for (Count c = 0; c < kState; ++c) parents_states[c * n + i] = out[1 + c];
          weights[i] = so_far[i] + fma(splat(Scalar(arguments.temperature)), seen, out[0]);
        }
      });
    }
  }

  // Picks by those log-weights. A step with no density, as at a zero scale, could have come from its ancestor alone.
  SMC_FN Int step_back(Int ancestor) {
    Real largest = particles.largest([log_weights = weights](int begin, int end, Random&) SMC_PASS {
      Real top = splat(-kInfinity);
      for (int i = begin; i < end; i += kTeam) top = max(top, log_weights[i] = sound(log_weights[i]));
      return top;
    });
    team.sync();
    Mask has_density = particle(weights, ancestor) > -kInfinity;
    team.sync();
    Real total = particles.exponentiate(weights, weights, largest).sum;
    return select(has_density, particles.pick(weights, total), ancestor);
  }
};

template <class Model> SMC_FN void run_filter(const FilterArguments& arguments, Tile& tile) {
  Filter<Model>(arguments, tile).run();
}

}  // namespace smc

SMC_ENTRY(smc_filter, FilterArguments, smc::run_filter<smc::Model>)
