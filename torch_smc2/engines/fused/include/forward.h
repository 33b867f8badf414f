// The forward algorithm for a model with finitely many states, with backward sampling and the gradient.
//
// Probabilities are kept as logarithms, so that a state which is all but ruled out can come back.
#pragma once

#include "entry.h"
#include "resampling.h"
#include "weights.h"

namespace smc {

static_assert(kTeam == 1, "one thread runs a filter");

template <class Model> class Forward {
  static constexpr int kState = Model::kState, kEdge = 2 + Model::kOutcomes;
  // A sum below this may have lost terms to underflow.
  static constexpr Scalar kTiny = kSmallestNormal * Scalar(1e12);
  static constexpr Scalar kLargest = 1 / kSmallestNormal;

  struct Edges {
    const Scalar* table;
    int count;
    Real *log_p, *p, *weight;

    SMC_FN int source(int e) const { return int(table[Count(e) * kEdge]); }
    SMC_FN int target(int e) const { return int(table[Count(e) * kEdge + 1]); }
  };

 public:
  SMC_FN Forward(const ForwardArguments& arguments, Tile& tile)
      : arguments(arguments),
        tile(tile),
        size(int(arguments.states)),
        length(arguments.stop - arguments.start),
        keeps(arguments.path || arguments.gradient),
        first(claim(arguments.edge_table, arguments.initial_edges)),
        later(claim(arguments.edge_table + arguments.initial_edges * kEdge, arguments.edges)),
        p(tile.claim(size)),
        spare(tile.claim(size)),
        log_p(tile.claim(size)),
        random(tile.random(0)) {
    for (int i = 0; i < Model::kValues; ++i) values[i] = tile.load(arguments.values, Model::kValues, i);
    bind(initial), bind(transition), bind(observe), bind(observe_partial);
  }

  // scratch_size in forward.py adds up what this claims.
  SMC_FN void run() {
    for (int k = 0; k < size; ++k) log_p[k] = carried(k), p[k] = exp(log_p[k]);
    if (!Model::kVaries) weigh(transition, later, 0, 0);
    Wide log_likelihood = {};
    for (Count step = 0; step < length; ++step) {
      if (tile.cancelled()) return;
      for (int substep = first_substep(step); substep < substeps(step); ++substep) {
        if (substep > first_substep(step)) for (int k = 0; k < size; ++k) p[k] = exp(log_p[k]);
        if (substep < 0) weigh(initial, first, step, 0);
        else if (Model::kVaries) weigh(transition, later, step, substep);
        predict(substep < 0 ? first : later);
      }
      Real increment = update(step);
      log_likelihood += widen(increment);
      if (arguments.increments) tile.store(arguments.increments, length, step, increment);
      if (arguments.ess) summarise(step);
    }
    tile.store(arguments.log_likelihood, 1, 0, log_likelihood);
    if (arguments.carry) for (int k = 0; k < size; ++k) tile.store(arguments.carry, size, k, log_p[k]);
    if (arguments.path) go_back(true);
    if (Model::kHasGradient && arguments.gradient) go_back(false);
  }

 private:
  const ForwardArguments& arguments;
  Tile& tile;
  int size;
  Count length;
  bool keeps;
  Edges first, later;
  Real *p, *spare, *log_p;
  Random random;
  Reals<Model::kValues> values;
  typename Model::Initial initial;
  typename Model::Transition transition;
  typename Model::Observe observe;
  typename Model::ObservePartial observe_partial;

  template <class Function> SMC_FN void bind(Function& function) const { function.bind(values, tile.batch.table); }

  SMC_FN Edges claim(const Scalar* table, Count count) {
    Real* arrays = tile.claim(3 * count);
    return {table, int(count), arrays, arrays + count, arrays + 2 * count};
  }

  SMC_FN const Scalar* row(Count step) const { return tile.batch.rows + (arguments.start + step) * Model::kRow; }
  SMC_FN int first_substep(Count step) const { return -(arguments.start + step == 0); }  // -1 stands for `initial`
  SMC_FN int substeps(Count step) const { return int(row(step)[1]); }

  SMC_FN Real carried(int k) const {
    Real value = {};
    for (int lane = 0; arguments.before && lane < kWidth; ++lane)
      set(value, lane, Scalar(arguments.before[(tile.first + get(tile.lane_rows, lane)) * size + k]));
    return value;
  }

  // Calls visit(e, outcomes) for each edge, with `function` at its source, which follows the row of data.
  template <class Function, class Visit>
  SMC_FN void for_each_edge(Function& function, const Edges& edges, Count step, int substep, Visit visit) const {
    Scalar extended[Model::kRow + kState];
    for (int i = 0; i < Model::kRow; ++i) extended[i] = row(step)[i];
    for (int e = 0; e < edges.count; ++e) {
      if (e == 0 || edges.source(e) != edges.source(e - 1)) {
        for (int c = 0; c < kState; ++c) extended[Model::kRow + c] = arguments.state_table[edges.source(e) * kState + c];
        function.at(extended, substep);
      }
      Real outcomes[kState + Model::kOutcomes];
      for (int j = 0; j < Model::kOutcomes; ++j) outcomes[kState + j] = splat(edges.table[Count(e) * kEdge + 2 + j]);
      visit(e, outcomes);
    }
  }

  template <class Function> SMC_FN void weigh(Function& function, const Edges& edges, Count step, int substep) {
    for_each_edge(function, edges, step, substep, [&](int e, const Real* outcomes) {
      Real term;
      function(outcomes, outcomes, &term, random);
      edges.p[e] = exp(edges.log_p[e] = sound(term));
    });
  }

  // Moves log_p on by one draw. Where a path or gradient is wanted, scratch keeps it from before and after.
  SMC_FN void predict(const Edges& edges) {
    Real* kept = tile.claim(keeps ? 2 * size : 0);
    for (int k = 0; k < size; ++k) kept[k] = log_p[k], spare[k] = Real{};
    for (int e = 0; e < edges.count; ++e)
      spare[edges.target(e)] = fma(p[edges.source(e)], edges.p[e], spare[edges.target(e)]);
    Mask lossy = splat_mask(false);
    for (int k = 0; k < size; ++k) log_p[k] = log(spare[k]), lossy = lossy | (spare[k] < kTiny);
    if (any(lossy)) {
      Real* sum = kept + size;
      for (int k = 0; k < size; ++k) p[k] = splat(-kLargest), sum[k] = Real{};
      for (int e = 0; e < edges.count; ++e)
        p[edges.target(e)] = max(p[edges.target(e)], kept[edges.source(e)] + edges.log_p[e]);
      for (int e = 0; e < edges.count; ++e)
        sum[edges.target(e)] += exp(kept[edges.source(e)] + edges.log_p[e] - p[edges.target(e)]);
      for (int k = 0; k < size; ++k) log_p[k] = select(spare[k] < kTiny, p[k] + log(sum[k]), log_p[k]);
    }
    if (keeps) for (int k = 0; k < size; ++k) kept[size + k] = log_p[k];
  }

  // Calls function on state k. A gradient also gets the state's weight.
  template <class Function> SMC_FN void at_state(const Function& function, int k, Real weight, Real* out) {
    Real x[kState + 1];
    for (int c = 0; c < kState; ++c) x[c] = splat(arguments.state_table[k * kState + c]);
    x[kState] = weight;
    function(x, x, out, random);
  }

  template <class Function> SMC_FN void score(Function& function, Count step) {
    function.at(row(step));
    for (int k = 0; k < size; ++k) {
      Real term;
      at_state(function, k, Real{}, &term);
      log_p[k] = sound(log_p[k] + term);
    }
  }

  // Conditions on the row, normalises, and returns its log-predictive.
  SMC_FN Real update(Count step) {
    if (row(step)[0] == Scalar(kObserved)) score(observe, step);
    if (Model::kHasPartial && row(step)[0] == Scalar(kPartlyObserved)) score(observe_partial, step);
    Real top = splat(-kLargest), sum = {};
    for (int k = 0; k < size; ++k) top = max(top, log_p[k]);
    for (int k = 0; k < size; ++k) sum += p[k] = exp(log_p[k] - top);
    Real log_sum = log(sum), scale = select(sum > 0, 1 / sum, Real{});
    for (int k = 0; k < size; ++k) p[k] = p[k] * scale, log_p[k] = sound(log_p[k] - top - log_sum);
    return top + log_sum;
  }

  SMC_FN void summarise(Count step) const {
    tile.store(arguments.ess, length, step, splat(kInfinity));
    for (int c = 0; c < kState; ++c) {
      Real total = {}, mean = {}, variance = {};
      for (int k = 0; k < size; ++k) total += p[k], mean += p[k] * arguments.state_table[k * kState + c];
      mean = mean / total;
      for (int k = 0; k < size; ++k) {
        Real deviation = arguments.state_table[k * kState + c] - mean;
        variance = fma(p[k] * deviation, deviation, variance);
      }
      tile.store(arguments.mean, length * kState, step * kState + c, mean);
      tile.store(arguments.variance, length * kState, step * kState + c, variance);
    }
  }

  // Takes p back as the smoothed probabilities. If it `samples`, they are those given the states drawn so far.
  SMC_FN void go_back(bool samples) {
    typename Model::InitialGradient initial_gradient;
    typename Model::TransitionGradient transition_gradient;
    typename Model::ObserveGradient observe_gradient;
    typename Model::ObservePartialGradient partial_gradient;
    bind(initial_gradient), bind(transition_gradient), bind(observe_gradient), bind(partial_gradient);
    Reals<Model::kValues> gradient = {};
    const Real* kept = tile.scratch;
    for (int k = 0; k < size; ++k) p[k] = exp(log_p[k]);
    for (int e = 0; e < first.count; ++e) first.weight[e] = Real{};
    for (int e = 0; e < later.count; ++e) later.weight[e] = Real{};

    for (Count step = length - 1; step >= 0 && !tile.cancelled(); --step) {
      if (samples) draw_state(step);
      else if (row(step)[0] == Scalar(kObserved)) add_by_state(observe_gradient, step, gradient);
      else if (row(step)[0] == Scalar(kPartlyObserved)) add_by_state(partial_gradient, step, gradient);
      for (int substep = substeps(step) - 1; substep >= first_substep(step); --substep) {
        if (Model::kVaries && substep >= 0) weigh(transition, later, step, substep);
        smooth(substep < 0 ? first : later, kept -= 2 * size);
        if (!samples && Model::kVaries && substep >= 0) add_by_edge(transition_gradient, later, step, substep, gradient);
      }
    }
    if (samples) return;
    if (!Model::kVaries) add_by_edge(transition_gradient, later, 0, 0, gradient);
    add_by_edge(initial_gradient, first, 0, 0, gradient);
    for (int i = 0; i < Model::kValues; ++i) tile.store(arguments.gradient, Model::kValues, i, gradient[i]);
  }

  // Takes p back over one draw, and adds each edge's probability to its weight.
  SMC_FN void smooth(const Edges& edges, const Real* kept) {
    for (int k = 0; k < size; ++k) spare[k] = p[k], p[k] = Real{};
    for (int e = 0; e < edges.count; ++e) {
      int source = edges.source(e), target = edges.target(e);
      Real flow = spare[target] * exp(sound(kept[source] + edges.log_p[e] - kept[size + target]));
      p[source] += flow, edges.weight[e] += flow;
    }
  }

  SMC_FN void draw_state(Count step) {
    Real total = {};
    for (int k = 0; k < size; ++k) total += p[k];
    Int chosen = pick(tile.team, p, size, total, random.uniform());
    for (int k = 0; k < size; ++k) p[k] = select(chosen == splat_index(k), splat(1), Real{});
    for (int c = 0; c < kState; ++c)
      tile.store(arguments.path, length * kState, step * kState + c, lookup(arguments.state_table + c, chosen * kState));
  }

  template <class Function> SMC_FN void add_by_state(Function& function, Count step, Real* gradient) {
    function.at(row(step));
    for (int k = 0; k < size; ++k) at_state(function, k, p[k], gradient);
  }

  // Uses up the edges' weights.
  template <class Function>
  SMC_FN void add_by_edge(Function& function, const Edges& edges, Count step, int substep, Real* gradient) {
    for_each_edge(function, edges, step, substep, [&](int e, const Real* outcomes) {
      Real weight[kState + 1];
      weight[kState] = edges.weight[e], edges.weight[e] = Real{};
      function(outcomes, weight, gradient, random);
    });
  }
};

template <class Model> SMC_FN void run_forward(const ForwardArguments& arguments, Tile& tile) {
  Forward<Model>(arguments, tile).run();
}

}  // namespace smc

SMC_ENTRY(smc_forward, ForwardArguments, smc::run_forward<smc::Model>)
