// Quadratic approximations of a log-likelihood in the state: of one row, and of all later ones.
#pragma once

#include "steps.h"

namespace smc {

// slope * u - curvature * u^2 / 2, where u is `direction` times the change of state. See model/structure/sites.py.
struct Site {
  Real slope, curvature, direction[kState];
};

struct Expansion {
  Real value;
  Site sites[Model::kSites ? Model::kSites : 1];

  SMC_FN void temper(Scalar temperature) {
    for (int j = 0; j < Model::kSites; ++j) sites[j].slope *= temperature, sites[j].curvature *= temperature;
  }
};

// slope' d - d' curvature d / 2, for the change of state d.
struct Quadratic {
  Reals<kState> slope;
  Matrix curvature;

  SMC_FN void add(const Expansion& expansion) {
    for (int j = 0; j < Model::kSites; ++j) {
      const Site& site = expansion.sites[j];
      add_scaled<kState>(slope, site.slope, site.direction), curvature.add_outer(site.curvature, site.direction);
    }
  }

  SMC_FN void move_origin(const Real* from, const Real* to) {
    for (int i = 0; i < kState; ++i) add_scaled<kState>(slope, from[i] - to[i], curvature[i]);
  }

  SMC_FN Mask is_sound() const {
    Real sum = {};
    SMC_EACH(i, kState) sum += slope[i] + curvature[i][i];
    return is_finite(sum);
  }

  SMC_FN void reset_where(Mask mask) {
    for (int i = 0; i < kState; ++i) {
      slope[i] = select(mask, Real{}, slope[i]);
      for (int j = 0; j < kState; ++j) curvature[i][j] = select(mask, Real{}, curvature[i][j]);
    }
  }

  // Integrates out the noise of the draw that `step` linearises at `proposal.centre`, and completes the proposal.
  // Returns what its shift is expected to add to the log-density of the path.
  //
  // With G = (A B) and the curvature P, the noise has the precision Q = I + B'PB and the gain -Q^-1 B'P, whose
  // product with A is K. The new curvature is (A + BK)' P (A + BK) + K'K. Unlike A'PA - K'QK, that survives a precise
  // observation in float32.
  template <class Step> SMC_FN Real step_back(const Step& step, NoiseProposal<Step::kNoise>& proposal, bool is_first) {
    constexpr int kNoise = Step::kNoise, kInputs = Step::kInputs;
    Real pg[kState][kInputs], pb[kNoise ? kNoise : 1][kState], pulled[kInputs], column[kState];
    Reals<kNoise> pivots, inverses;
    Real expected = {};
    for (int i = 0; i < kState; ++i) step.pull(curvature[i], pg[i]);
    step.pull(slope, pulled);
    for (int j = 0; j < kNoise; ++j) proposal.shift[j] = pulled[kState + j] - proposal.centre[j];

    for (int j = 0; j < kNoise; ++j) {
      SMC_EACH(i, kState) pb[j][i] = pg[i][kState + j];
      step.pull(pb[j], pulled);
      SMC_EACH(c, kState) proposal.gain[j][c] = -pb[j][c];
      Real *q = pulled + kState, pivot = 1 + q[j];
      for (int i = 0; i < j; ++i) {
        for (int m = 0; m < i; ++m) q[i] = fma(-q[m], proposal.at(i, m), q[i]);
        Real factor = proposal.at(j, i) = q[i] * inverses[i];
        pivot = fma(-factor, q[i], pivot), proposal.shift[j] = fma(-factor, proposal.shift[i], proposal.shift[j]);
        add_scaled<kState>(proposal.gain[j], -factor, proposal.gain[i]);
      }
      pivots[j] = max(splat(1), pivot), inverses[j] = 1 / pivots[j];  // Only rounding takes a pivot below 1.
    }
    for (int j = kNoise - 1; j >= 0; --j) {
      expected = fma(proposal.shift[j] * proposal.shift[j], inverses[j], expected);
      proposal.at(j, j) = sqrt(inverses[j]), proposal.shift[j] *= inverses[j];
      SMC_EACH(c, kState) proposal.gain[j][c] *= inverses[j];
      for (int i = j + 1; i < kNoise; ++i) {
        proposal.shift[j] = fma(-proposal.at(i, j), proposal.shift[i], proposal.shift[j]);
        add_scaled<kState>(proposal.gain[j], -proposal.at(i, j), proposal.gain[i]);
      }
    }
    if (is_first) return 0.5f * expected;

    const auto gain = step.feedback(proposal);
    for (int j = 0; j < kNoise; ++j) add_scaled<kState>(slope, -proposal.shift[j], pb[j]);
    step.pull(slope, pulled), copy<kState>(slope, pulled);
    for (int j = 0; j < kNoise; ++j)
      add_scaled<kState>(slope, pulled[kState + j] - (proposal.centre[j] + proposal.shift[j]), gain.rows[j]);
    for (int c = 0; c < kState; ++c) {
      SMC_EACH(i, kState) column[i] = pg[i][c];
      for (int j = 0; j < kNoise; ++j) add_scaled<kState>(column, gain.rows[j][c], pb[j]);
      step.pull(column, pulled);
      for (int j = 0; j < kNoise; ++j) add_scaled<kState>(pulled, pulled[kState + j] + gain.rows[j][c], gain.rows[j]);
      copy<kState>(curvature[c], pulled);
    }
    return 0.5f * expected;
  }
};

// The same with its origin and half its matrix, as a filter reads it.
struct Twist {
  Reals<kState> origin, slope;
  Reals<triangle(kState)> lower;  // of minus the curvature, with half its diagonal

  SMC_FN void set_where(Mask mask, const Real* point, const Quadratic& quadratic) {
    copy_where<kState>(mask, origin, point), copy_where<kState>(mask, slope, quadratic.slope);
    for (int i = 0, k = 0; i < kState; ++i)
      for (int j = 0; j <= i; ++j, ++k) lower[k] = select(mask, (i == j ? -0.5f : -1.0f) * quadratic.curvature[i][j], lower[k]);
  }

  SMC_FN Real operator()(const Real* point) const {
    Reals<kState> offset;
    SMC_EACH(c, kState) offset[c] = point[c] - origin[c];
    Real sum = {};
    SMC_EACH(i, kState) {
      Real factor = slope[i];
      SMC_EACH(j, i + 1) factor = fma(lower[triangle(i) + j], offset[j], factor);
      sum = fma(factor, offset[i], sum);
    }
    return select(is_finite(sum), sum, Real{});
  }
};

}  // namespace smc
