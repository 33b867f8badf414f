// Fits the guide of a tile's filters: a proposal for each draw, and a twist for each row. tensor/guide.py does the same.
//
// An iterated extended Kalman filter gives a first path, which follows the data even where the dynamics are chaotic.
// Newton's method then moves it to the centre of the posterior: a backward pass expands around the path, and a
// forward pass follows the proposals that result. A lane stops by itself, so its guide does not depend on the others.
#pragma once

#include "quadratic.h"

namespace smc {

class Guide {
  static constexpr int kSites = Model::kSites;
  // An iteration stops once its next step is expected to gain less log-density than this. That step is still taken.
  static constexpr Scalar kTolerance = 1;
  static constexpr int kMostUpdates = 20, kMostBacktracks = 5;
  static constexpr Scalar kBacktrack = 0.25f, kMostWidening = 1.5f;
  // An iteration has failed if it stops with more than this left to gain, beside half for each row.
  static constexpr Scalar kMostLeft = 10;

  template <class Functions> struct Draw {
    NoiseProposal<Functions::kNoise> proposal;
    Reals<Functions::kNoise> noise;  // of the path
  };

  struct Row {
    Reals<kSites> spreads;  // the standard deviations of the sites' signals
    Twist twist;
  };

 public:
  // _scratch_size in guided.py adds up the same arrays.
  SMC_FN Guide(const GuidedArguments& arguments, Tile& tile)
      : arguments(arguments),
        tile(tile),
        first(claim<Draw<InitialFunctions>>(tile, 1)),
        later(claim<Draw<TransitionFunctions>>(tile, arguments.draws)),
        rows(claim<Row>(tile, arguments.stop - arguments.start)),
        path(tile.claim((arguments.draws + 1) * kState)),
        offsets(reinterpret_cast<int*>(tile.claim(arguments.stop - arguments.start + 1))) {}

  SMC_FN const Scalar* row(Count step) const { return tile.batch.rows + (arguments.start + step) * Model::kRow; }
  SMC_FN bool is_observed(Count step) const { return arguments.temperature > 0 && row(step)[0] != Scalar(kMissing); }

  // Draws are numbered through all rows.
  SMC_FN Count first_draw(Count step) const { return Model::kHasSubsteps ? offsets[step] : step; }
  SMC_FN bool has_one_draw(Count step) const { return first_draw(step + 1) - first_draw(step) == 1; }
  SMC_FN bool is_initial(Count draw) const { return arguments.start + draw == 0; }
  SMC_FN int substep(Count step, Count draw) const {
    return Model::kHasSubsteps ? int(draw - first_draw(step)) - (arguments.start + step == 0 && draw > 0) : 0;
  }

  SMC_FN const auto& initial_proposal() const { return first->proposal; }
  SMC_FN const auto& proposal(Count draw) const { return later[draw].proposal; }
  SMC_FN const Twist& twist(Count step) const { return rows[step].twist; }  // of the state before the row

  // Whether the states at a row and before it determine its noise, which a conditional filter must weigh.
  SMC_FN bool recovers(Count step) const {
    return has_one_draw(step) && (is_initial(step) ? InitialFunctions::kRecovers : TransitionFunctions::kRecovers);
  }

  SMC_FN void fit(const Real* values) {
    const Count length = arguments.stop - arguments.start, horizon = arguments.horizon - arguments.start;
    for (Count step = 0, draws = arguments.start == 0; Model::kHasSubsteps && step < length; ++step)
      offsets[0] = 0, offsets[step + 1] = int(draws += Count(row(step)[1]));
    Random unused = tile.random(0);
    Functions functions(values, tile, unused);
    filter_forward(functions);
    // The last comes first, so that each sets out from a filtered state.
    for (Count stop = length, begin; stop > 0 && !tile.cancelled(); stop = begin)
      improve(functions, begin = stop > horizon ? stop - 1 : 0, stop);

    for (Count step = 0; step < arguments.restricted_stop - arguments.start; ++step) {
      if (!recovers(step)) use_own_noise(step, splat_mask(true));
    }
  }

 private:
  const GuidedArguments& arguments;
  const Tile& tile;
  Draw<InitialFunctions>* first;
  Draw<TransitionFunctions>* later;
  Row* rows;
  Real* path;  // the coordinates of the state before each draw, and after the last
  int* offsets;

  struct Functions {
    Random& unused;
    Linearisation<InitialFunctions> initial;
    Linearisation<TransitionFunctions> transition;
    Model::Expand expand;
    Model::ExpandSmoothly expand_smoothly;

    SMC_FN Functions(const Real* values, const Tile& tile, Random& unused)
        : unused(unused), initial(values, tile, unused), transition(values, tile, unused) {
      expand.bind(values, tile.batch.table), expand_smoothly.bind(values, tile.batch.table);
    }
  };

  template <class Record> SMC_FN static Record* claim(Tile& tile, Count count) {
    return reinterpret_cast<Record*>(tile.claim(count * Count(sizeof(Record) / sizeof(Real))));
  }

  SMC_FN void use_own_noise(Count step, Mask lanes) {
    for (Count draw = first_draw(step); draw < first_draw(step + 1); ++draw)
      is_initial(draw) ? first->proposal.reset_where(lanes) : later[draw].proposal.reset_where(lanes);
  }

  SMC_FN Real* state(Count draw) const { return path + draw * kState; }

  SMC_FN void expand(Functions& functions, const Real* x, Expansion& expansion) const {
    functions.expand(x, x, &expansion.value, functions.unused);
    expansion.value *= Scalar(arguments.temperature), expansion.temper(Scalar(arguments.temperature));
  }

  // ---- The first path

  SMC_FN void filter_forward(Functions& functions) {
    Matrix covariance = {};
    Reals<kState> before, x;
    for (int c = 0; c < kState; ++c) before[c] = arguments.before ? tile.load(arguments.before, kState, c) : Real{};
    to_coordinates(before, x, functions.unused), copy<kState>(state(0), x);
    for (Count step = 0, length = arguments.stop - arguments.start; step < length; ++step) {
      for (Count draw = first_draw(step); draw < first_draw(step + 1); ++draw) {
        if (is_initial(draw)) predict(functions.initial, *first, step, draw, x, covariance);
        else predict(functions.transition, later[draw], step, draw, x, covariance);
      }
      if (is_observed(step)) update(functions, step, x, covariance);
      copy<kState>(state(first_draw(step + 1)), x);
    }
  }

  // Where the prediction overflows, the filter stays where it is and starts its covariance afresh.
  template <class Step, class Record>
  SMC_FN void predict(Step& linear, Record& record, Count step, Count draw, Real* x, Matrix& covariance) {
    Reals<Step::kNoise> none = {};
    linear.at(row(step), substep(step, draw), x, none), linear.propagate(covariance, nullptr);
    Real sum = {};
    SMC_EACH(c, kState) sum += linear.next()[c] + covariance[c][c];
    if (any(invert(is_finite(sum)))) {
      for (int c = 0; c < kState; ++c) {
        x[c] = select(is_finite(linear.next()[c]), linear.next()[c], x[c]);
        for (int i = 0; i < kState; ++i) covariance[c][i] = select(is_finite(sum), covariance[c][i], splat(c == i));
      }
    } else {
      copy<kState>(x, linear.next());
    }
    copy<kState>(state(draw + 1), x), copy<Step::kNoise>(record.noise, none);
  }

  // Moves x to the mode given the row, by Newton steps that backtrack. A point is mean + covariance * its `force`.
  SMC_FN void update(Functions& functions, Count step, Real* x, Matrix& covariance) {
    const Matrix prior = covariance;
    Reals<kState> mean, trial, force = {}, trial_force = {};
    copy<kState>(mean, x), copy<kState>(trial, x);
    Real score = {};
    Mask open = splat_mask(true);
    functions.expand.at(row(step));
    for (int tries = 0; tries < kMostUpdates; ++tries) {
      Expansion expansion;
      expand(functions, trial, expansion);
      Reals<kState> next, change, next_force = {};
      Reals<kSites> spreads;
      Matrix posterior = prior;
      SMC_EACH(c, kState) change[c] = mean[c] - trial[c];
      Real reached = fma(splat(0.5f), dot<kState>(trial_force, change), expansion.value), promised = expansion.value;
      for (int j = 0; j < kSites; ++j) spreads[j] = condition(expansion.sites[j], change, posterior);
      for (int j = 0; j < kSites; ++j) {
        const Site& site = expansion.sites[j];
        Real u = dot<kState>(site.direction, change);
        add_scaled<kState>(next_force, fma(-site.curvature, u, site.slope), site.direction);
        promised = fma(u, fma(-0.5f * site.curvature, u, site.slope), promised);
      }
      SMC_EACH(c, kState) next[c] = trial[c] + change[c], promised = fma(-0.5f * next_force[c], next[c] - mean[c], promised);

      Mask better = open & (splat_mask(tries == 0) | (reached > score));
      Mask done = better & (splat_mask(Model::kIsGaussian) | invert(promised - reached > kTolerance));
      Mask sound = better & is_finite(dot<kState>(change, change));
      copy_where<kState>(better, x, trial), copy_where<kState>(better, force, trial_force);
      copy_where<kState>(done & sound, x, next), copy_where<kSites>(better, rows[step].spreads, spreads);
      for (int i = 0; i < kState; ++i) copy_where<kState>(sound, covariance[i], posterior[i]);
      score = select(better, reached, score), open = open & invert(done);
      if (!any(open)) return;
      SMC_EACH(c, kState) {
        trial[c] = select(better, next[c], fma(splat(kBacktrack), trial[c] - x[c], x[c]));
        trial_force[c] = select(better, next_force[c], fma(splat(kBacktrack), trial_force[c] - force[c], force[c]));
      }
    }
  }

  // A Kalman update of a mean, relative to where the site is expanded. Returns the new spread of the site's signal.
  SMC_FN static Real condition(const Site& site, Real* mean, Matrix& covariance) {
    Reals<kState> cross;
    covariance.times(site.direction, cross);
    Real variance = max(dot<kState>(site.direction, cross), Real{}), shrinkage = 1 / fma(site.curvature, variance, splat(1));
    add_scaled<kState>(mean, fma(-site.curvature, dot<kState>(site.direction, mean), site.slope) * shrinkage, cross);
    if (kState == 1) covariance[0][0] *= shrinkage;
    else covariance.add_outer(-site.curvature * shrinkage, cross);
    return sqrt(variance * shrinkage);
  }

  // ---- Newton's method, on the rows from `begin` up to `stop`

  SMC_FN void improve(Functions& functions, Count begin, Count stop) {
    // The first path has the mode of a single row already, and an affine draw is the same wherever it is expanded.
    const bool is_final = stop - begin == 1 && is_affine(begin);
    Mask active = splat_mask(true);
    Real score = splat(-kInfinity), left = {};
    for (int round = 0; any(active); ++round) {
      Real expected = pass_backward(functions, begin, stop, active);
      if (is_final) return;
      left = select(active, expected, left);
      // The first path jumps from each prediction to its update, so it has no score and always needs a round.
      if (round > 0) active = active & (expected > kTolerance);
      if (round == arguments.rounds) break;
      // Smoothed sites aim at the mean, whose density is below the mode's.
      Real slack = Model::kSmooths ? min(2 * expected, splat(Scalar(stop - begin) / 10)) : Real{};
      Mask pending = active;
      Scalar step_size = 1;
      for (int tries = 0; tries < kMostBacktracks && any(pending); ++tries, step_size *= kBacktrack) {
        Real reached = pass_forward(functions, begin, stop, pending, step_size);
        Mask accepted = pending & (reached > score - slack);
        score = select(accepted, reached, score), pending = pending & invert(accepted);
      }
      active = active & invert(pending);
    }
    Mask failed = invert((score > -kInfinity) & (left < kMostLeft + Scalar(stop - begin) / 2));
    for (Count step = begin; step < stop && any(failed); ++step)  // These become bootstrap filters.
      use_own_noise(step, failed), rows[step].twist.set_where(failed, state(0), Quadratic{});
  }

  SMC_FN bool is_affine(Count step) const {
    return has_one_draw(step) && (is_initial(step) ? InitialFunctions::kIsAffine : TransitionFunctions::kIsAffine);
  }

  // Writes the proposals and twists of the active lanes. Returns what a full step is expected to gain.
  SMC_FN Real pass_backward(Functions& functions, Count begin, Count stop, Mask active) {
    Quadratic ahead = {};
    Real expected = {};
    for (Count step = stop - 1; step >= begin; --step) {
      if (is_observed(step)) {
        Expansion expansion;
        functions.expand_smoothly.at(row(step));
        functions.expand_smoothly(state(first_draw(step + 1)), rows[step].spreads, &expansion.sites[0].slope, functions.unused);
        expansion.temper(Scalar(arguments.temperature)), ahead.add(expansion);
      }
      for (Count draw = first_draw(step + 1) - 1; draw >= first_draw(step); --draw) {
        if (is_initial(draw)) expected += step_back(functions.initial, *first, step, draw, ahead, active, true);
        else expected += step_back(functions.transition, later[draw], step, draw, ahead, active, false);
      }
      // Two particles never resample.
      if (arguments.size > 2) rows[step].twist.set_where(active, state(first_draw(step)), ahead);
    }
    return expected;
  }

  // A draw whose numbers are not finite keeps the model's own noise, and hides the later rows from the earlier ones.
  template <class Step, class Record>
  SMC_FN Real step_back(Step& linear, Record& record, Count step, Count draw, Quadratic& ahead, Mask active, bool is_first) {
    NoiseProposal<Step::kNoise> proposal = {};
    linear.at(row(step), substep(step, draw), state(draw), record.noise);
    copy<kState>(proposal.anchor, linear.next()), copy<Step::kNoise>(proposal.centre, record.noise);
    ahead.move_origin(state(draw + 1), linear.next());
    Real expected = ahead.step_back(linear, proposal, is_first), sum = expected + dot<kState>(proposal.anchor, proposal.anchor);
    for (int j = 0; j < Step::kNoise; ++j) sum += 1 / proposal.at(j, j);
    Mask broken = invert(is_finite(sum) & ahead.is_sound());
    if (any(broken)) proposal.reset_where(broken), ahead.reset_where(broken), expected = select(broken, Real{}, expected);
    constexpr int kSize = sizeof proposal / sizeof(Real);
    copy_where<kSize>(active, record.proposal.anchor, proposal.anchor);
    return expected;
  }

  // Replaces the path of the pending lanes by the means of the proposals. Returns its log-density with the data.
  SMC_FN Real pass_forward(Functions& functions, Count begin, Count stop, Mask pending, Scalar step_size) {
    Matrix covariance = {};
    Reals<kState> x;
    Wide score = {};
    copy<kState>(x, state(first_draw(begin)));
    for (Count step = begin; step < stop; ++step) {
      Real term = {};
      for (Count draw = first_draw(step); draw < first_draw(step + 1); ++draw) {
        if (is_initial(draw)) term += follow(functions.initial, *first, step, draw, x, covariance, pending, step_size);
        else term += follow(functions.transition, later[draw], step, draw, x, covariance, pending, step_size);
      }
      if (is_observed(step)) {
        Expansion expansion;
        functions.expand.at(row(step)), expand(functions, x, expansion);
        term += expansion.value;
        for (int j = 0; Model::kSmooths && j < kSites; ++j) {
          Reals<kState> cross;
          covariance.times(expansion.sites[j].direction, cross);
          Real &spread = rows[step].spreads[j], variance = max(dot<kState>(expansion.sites[j].direction, cross), Real{});
          spread = select(pending, min(sqrt(variance), kMostWidening * spread), spread);
        }
      }
      score += widen(term);
    }
    return narrow(score);
  }

  template <class Step, class Record>
  SMC_FN Real follow(Step& linear, Record& record, Count step, Count draw, Real* x, Matrix& covariance, Mask pending,
                     Scalar step_size) {
    Reals<Step::kNoise> noise;
    linear.at(row(step), substep(step, draw), x, record.proposal.centre);
    record.proposal.mean(linear.next(), step_size, noise), linear.at(row(step), substep(step, draw), x, noise);
    if (Model::kSmooths) linear.propagate(covariance, &record.proposal);
    copy<kState>(x, linear.next());
    copy_where<kState>(pending, state(draw + 1), x), copy_where<Step::kNoise>(pending, record.noise, noise);
    return -0.5f * dot<Step::kNoise>(noise, noise);
  }
};

}  // namespace smc
