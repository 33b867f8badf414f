// Gamma, Poisson and binomial draws.
//
// Lanes that have their draw wait, with their streams held still, while the others try again, so a lane's draws never
// depend on another lane. An invalid argument gives NaN and draws nothing.
#pragma once

#include "random.h"
#include "special.h"

namespace smc {

namespace detail {

// Counts with a smaller mean are drawn by inversion; the rejection methods are valid from here.
constexpr Scalar kSmallMean = 10;

// log(1 + x) - x, without cancellation near 0.
SMC_FN Real log1p_minus_x(Real x) {
  Real s = x / (2 + x), square = s * s;
  Real series = s * fma(square, fitted::atanh(square), -x);
  Mask far = abs(s) > Scalar(0.2);
  return any(far) ? select(far, log(1 + x) - x, series) : series;
}

// With successor = k + 1 and gap = mean - successor, the Poisson probability of k is
// exp(this) sqrt(successor / (2 pi)) / mean. No term is large, whereas k log(mean) - mean - lgamma(k + 1) would lose
// every digit of a float32 at a mean of 1e6.
SMC_OUTLINED Real poisson_exponent(Real successor, Real gap) {
  Real error = stirling_error(successor);
  if (any(successor < kAsymptotic)) {
    constexpr double kErrors[] = {0.08106146679532726, 0.0413406959554093, 0.02767792568499834, 0.020790672103765093,
                                  0.016644691189821193, 0.013876128823070748, 0.01189670994589177};
    SMC_UNROLL
    for (int k = 1; k < kAsymptotic; ++k) error = select(successor == Scalar(k), splat(Scalar(kErrors[k - 1])), error);
  }
  return fma(successor, log1p_minus_x(gap / successor), -error);
}

// Inversion for a count with P(0) = exp(log_zero) and P(k + 1) = P(k) (first_ratio - k decline) / (k + 1).
// It walks down P(count > k), which unlike P(count <= k) keeps its precision when any event at all is rare.
SMC_FN Real invert_count(Random& random, Mask pending, Real log_zero, Real first_ratio, Real decline) {
  Real zero = exp(log_zero), positive = -expm1(log_zero), negligible = positive * (kEpsilon / 256);
  Real count = {};
  do {
    Real level = select(pending, random.uniform(pending), splat(kInfinity)), mass = zero, beyond = positive;
    count = select(pending, Real{}, count);
    pending = splat_mask(false);
    Mask walking = level < beyond;
    for (Scalar k = 0; any(walking); ++k) {
      mass *= (first_ratio - k * decline) * (1 / (k + 1));
      beyond -= mass;
      count = select(walking, splat(k + 1), count);
      // Rounding can leave a sliver of probability past the last count. A lane that lands in it starts again.
      Mask exhausted = mass <= negligible;
      pending = pending | (walking & exhausted);
      walking = walking & invert(exhausted) & (level < beyond);
    }
  } while (any(pending));
  return count;
}

// The hat of Hormann's transformed rejection: a uniform u on (-1/2, 1/2) proposes the whole part of
// (2 tail / (1/2 - |u|) + width) u + centre. Proposals are offsets from the whole part of the mean, so they stay exact
// when the mean is large.
struct Hat {
  Real tail, width, centre;
  Real sure_height;      // Away from the tails, a proposal below this height is accepted without its probability.
  Real lowest, highest;  // The support.
};

// `accepts(lanes, offset, height)` says whether the target's probability, on the hat's scale, is at least `height`.
template <class Accepts> SMC_FN Real transformed_rejection(Random& random, Mask pending, Hat hat, Accepts accepts) {
  Real result = {};
  do {
    Real u = random.uniform(pending) - 0.5f, height = random.uniform(pending);
    Real margin = 0.5f - abs(u), stretch = hat.tail / margin;
    Real offset = floor(fma(fma(splat(2), stretch, hat.width), u, hat.centre));
    Mask possible = pending & (offset >= hat.lowest) & (offset <= hat.highest);
    Mask accepted = possible & (margin >= Scalar(0.07)) & (height <= hat.sure_height);
    Mask unsure = possible & invert(accepted);
    if (any(unsure)) {
      Real square = margin * margin, under_hat = height * square / fma(hat.width, square, hat.tail);
      Mask below = accepts(unsure, select(unsure, offset, Real{}), under_hat);
      accepted = accepted | (unsure & below);
    }
    result = select(accepted, offset, result);
    pending = pending & invert(accepted);
  } while (any(pending));
  return result;
}

// PTRS: Hormann (1993), "The transformed rejection method for generating Poisson random variables".
SMC_FN Real large_poisson(Random& random, Mask active, Real rate) {
  Real whole = floor(rate), fraction = rate - whole;
  Real width = fma(splat(Scalar(2.53)), sqrt(rate), splat(Scalar(0.931)));
  Hat hat = {fma(splat(Scalar(0.02483)), width, splat(Scalar(-0.059))), width, fraction + Scalar(0.43),
             Scalar(0.9277) - Scalar(3.6224) / (width - 2), -whole, splat(kInfinity)};
  Real scale = (Scalar(1.1239) + Scalar(1.1328) / (width - Scalar(3.4))) * Scalar(2.50662827463100050242);
  return whole + transformed_rejection(random, active, hat, [&](Mask, Real offset, Real height) SMC_PASS {
           Real successor = whole + (offset + 1);
           Real exponent = poisson_exponent(successor, fraction - (offset + 1));
           return height * scale * (rate / sqrt(successor)) <= exp(exponent);
         });
}

// A number that lies within `error` of `value`.
struct Enclosure {
  Real value, error;
};

// log(mean^k / k!) up to a constant, by Stirling's series in middle = k + 1/2 and the series of atanh in
// v = (middle - mean) / (middle + mean). Past v = 2/3, the truth may lie lower still.
SMC_FN Enclosure rough_poisson_exponent(Real middle, Real excess) {
  Real total = 2 * middle - excess, v = excess / total, square = v * v, stirling = Scalar(1.0 / 24) / middle;
  Real series = fma(square, fma(square, splat(Scalar(1.0 / 7)), splat(Scalar(1.0 / 5))), splat(Scalar(1.0 / 3)));
  Real leading = excess * v, deviance = fma(leading, (v + square) * series, leading);
  Real relative_error = fma(square * square, square * Scalar(0.34), splat(Scalar(1e-5)));
  return {stirling - deviance, fma(leading, relative_error, 3 * stirling * stirling)};
}

// BTRS: Hormann (1993), "The generation of binomial random variates". For a probability of at most 1/2.
SMC_FN Real large_binomial(Random& random, Mask active, Real count, Real probability) {
  Real mean = count * probability, whole = floor(mean), fraction = mean - whole, rest = count - whole;
  Real deviation = sqrt(mean * (1 - probability));
  Real width = fma(splat(Scalar(2.53)), deviation, splat(Scalar(1.15))), inverse_width = 1 / width;
  Hat hat = {Scalar(0.0248) * width + Scalar(0.01) * probability - Scalar(0.0873), width, fraction + 0.5f,
             Scalar(0.92) - Scalar(4.2) * inverse_width, -whole, rest};
  Real scale = (Scalar(2.83) + Scalar(5.1) * inverse_width) * deviation;

  // A binomial probability is proportional to the Poisson probabilities of the successes and of the failures.
  auto exponent = [&](Real offset) SMC_PASS {
    return poisson_exponent(whole + (offset + 1), fraction - (offset + 1)) +
           poisson_exponent(rest - (offset - 1), (offset - 1) - fraction);
  };
  // The same with bounds that are far cheaper, and settle nearly every proposal.
  Real shift = 0.5f - fraction - probability;
  auto rough = [&](Real offset) SMC_PASS {
    Enclosure successes = rough_poisson_exponent(whole + (offset + 0.5f), offset + shift);
    Enclosure failures = rough_poisson_exponent(rest - (offset - 0.5f), -(offset + shift));
    return Enclosure{successes.value + failures.value, successes.error + failures.error};
  };
  Real mode = floor(fraction + probability);
  Enclosure peak = rough(mode);
  return whole + transformed_rejection(random, active, hat, [&](Mask unsure, Real offset, Real height) SMC_PASS {
           Enclosure here = rough(offset);
           Real gap = (here.value - peak.value) - log_normal(height * scale);
           Real error = here.error + (peak.error + Scalar(1e-4));
           Mask below = (gap > error) & (offset < 3 * mean), above = gap < -error;
           Mask close = unsure & invert(below | above);
           if (!any(close)) return below;
           Real ratio = (whole + (offset + 1)) / (whole + (mode + 1)) * ((rest - (offset - 1)) / (rest - (mode - 1)));
           return Mask(below | (close & (height * scale <= sqrt(ratio) * exp(exponent(offset) - exponent(mode)))));
         });
}

}  // namespace detail

// Marsaglia and Tsang (2000), "A simple method for generating gamma variables". As in torch, a draw is at least the
// smallest normal number, which is also what a shape of 0 gives.
SMC_OUTLINED Real standard_gamma(Random& random, Real shape) {
  Mask valid = (shape >= 0) & (shape < kInfinity), boosted = valid & (shape < 1);
  Real centre = select(boosted, shape + 1, shape) - Scalar(1.0 / 3), spread = Scalar(1.0 / 3) / sqrt(centre);
  Real step = {};
  for (Mask pending = valid; any(pending);) {
    step = select(pending, spread * random.normal(pending), step);
    // The paper's test with its large terms cancelled by hand: what is left of log(1 + step) after three terms.
    Real remainder = fma(step * step, fma(step, splat(Scalar(-1.0 / 3)), splat(0.5f)), detail::log1p_minus_x(step));
    Mask accepted = (step > -1) & (random.uniform(pending) < exp(centre * (3 * remainder)));
    pending = pending & invert(accepted);
  }
  // centre (1 + step)^3, expanded where rounding 1 + step would leave gaps between the possible draws.
  Real root = 1 + step, growth = step * fma(step, step + 3, splat(3));
  Real draw = select(step > -0.125f, fma(centre, growth, centre), centre * root * root * root);
  if (any(boosted)) draw = select(boosted, draw * exp(-random.exponential(boosted) / abs(shape)), draw);
  return select(valid, max(draw, splat(kSmallestNormal)), splat(kNaN));
}

SMC_OUTLINED Real poisson(Random& random, Real rate) {
  Mask small = (rate >= 0) & (rate < detail::kSmallMean), large = (rate >= detail::kSmallMean) & (rate < kInfinity);
  Real draw = splat(kNaN);
  // Idle lanes get harmless arguments, lest they wander into slow subnormal arithmetic.
  if (any(small)) {
    Real mean = select(small, rate, Real{});
    draw = select(small, detail::invert_count(random, small, -mean, mean, Real{}), draw);
  }
  if (any(large)) draw = select(large, detail::large_poisson(random, large, select(large, rate, splat(100))), draw);
  return draw;
}

SMC_OUTLINED Real binomial(Random& random, Real count, Real probability) {
  Mask valid = (count >= 0) & (count < kInfinity) & (floor(count) == count) & (probability >= 0) & (probability <= 1);
  Real rarer = min(probability, 1 - probability);  // The rarer outcome is the one counted.
  Mask small = valid & (count * rarer < detail::kSmallMean), large = valid & invert(small);
  Real draw = splat(kNaN);
  if (any(small)) {
    Real chance = select(small, rarer, Real{}), odds = chance / (1 - chance);
    draw = select(small, detail::invert_count(random, small, count * log1p(-chance), count * odds, odds), draw);
  }
  if (any(large)) {
    Real trials = select(large, count, splat(200)), chance = select(large, rarer, splat(0.5f));
    draw = select(large, detail::large_binomial(random, large, trials, chance), draw);
  }
  return select(probability > 0.5f, count - draw, draw);
}

}  // namespace smc
