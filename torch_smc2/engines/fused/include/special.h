// The error and gamma families, on every lane at once.
//
// Errors are a few ulp, except that lgamma and digamma of a negative number come from a difference of two terms, so
// beside their roots there the error is a few ulp of those terms.
#pragma once

#include "elementary.h"

namespace smc {

// ---- The error function

namespace detail {

// erfc(x) exp(x^2) for x >= 0.
SMC_FN Real scaled_erfc(Real x) {
  Real finite = min(splat(1e18f), x);
  return fitted::erfcx((finite - 3) / (finite + 3)) / (x + 0.5f);
}

SMC_FN Real erfc_of_positive(Real x) { return scaled_erfc(x) * exp_extended(exact_product(-x, x)); }

}  // namespace detail

SMC_OUTLINED Real erf(Real x) {
  Real central = x * fitted::erf(x * x);
  Mask outer = abs(x) > 1;
  if (!any(outer)) return central;
  return select(outer, detail::times_sign(1 - detail::erfc_of_positive(abs(x)), x), central);
}

SMC_OUTLINED Real erfc(Real x) {
  Real tail = detail::erfc_of_positive(abs(x));
  return select(abs(x) < 0.25f, fma(-x, fitted::erf(x * x), splat(1)), select(x < 0, 2 - tail, tail));
}

SMC_OUTLINED Real erfinv(Real y) {
  Real depth = -log((1 - y) * (1 + y));
  Real ratio = fitted::erfinv_centre(depth - 2);
  Mask tail = depth > 4;
  if (any(tail)) ratio = select(tail, fitted::erfinv_tail(sqrt(depth) - 3.5f), ratio);
  return y * select(abs(y) == 1, splat(kInfinity), ratio);
}

// The logarithm of the standard normal distribution function.
SMC_OUTLINED Real log_ndtr(Real x) {
  Real scaled_tail = 0.5f * detail::scaled_erfc(abs(x) * Scalar(0.70710678118654752440));
  detail::Extended exponent = detail::exact_product(-0.5f * x, x);
  return select(x < 0, log(scaled_tail) + exponent.high, log1p(-scaled_tail * detail::exp_extended(exponent)));
}

// ---- The gamma function

namespace detail {

constexpr Scalar kHalfLog2Pi = Scalar(0.91893853320467274178);
// The asymptotic forms hold from here; smaller arguments are moved by the recurrences.
constexpr int kAsymptotic = 8;

// lgamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2 for x >= kAsymptotic.
SMC_FN Real stirling_error(Real x) {
  Real inverse = 1 / x;
  return inverse * fitted::stirling(inverse * inverse);
}

// For x >= -1/2.
SMC_FN Real lgamma_unreflected(Real x) {
  Mask small = x < kAsymptotic;
  if (!any(small)) return fma(x - 0.5f, log(x) - 1, stirling_error(x) + (kHalfLog2Pi - 0.5f));

  // gamma(x) is gamma(2 + offset) divided by `factors` below 3/2, and times them above.
  Real nearest = round(x), offset = x - nearest;
  Real factors = select(nearest == 0, abs(fma(x, x, x)), select(nearest == 1, x, splat(1)));
  SMC_UNROLL
  for (int k = 2; k < kAsymptotic; ++k) factors = select(nearest > Scalar(k), factors * (offset + Scalar(k)), factors);
  Real logarithm = log(select(small, factors, x));
  Real recurred = fma(offset, fitted::lgamma(offset), select(nearest < 2, -logarithm, logarithm));
  return select(small, recurred, fma(x - 0.5f, logarithm - 1, stirling_error(x) + (kHalfLog2Pi - 0.5f)));
}

// For x >= 0.
SMC_FN Real digamma_unreflected(Real x) {
  Real inverse = 1 / x, square = inverse * inverse;
  Real asymptotic = log(x) - fma(square, fitted::digamma_tail(square), 0.5f * inverse);
  Mask small = x < kAsymptotic;
  if (!any(small)) return asymptotic;

  // digamma(1 + fraction), plus the sum of 1 / (k + fraction) kept as one quotient to save divisions.
  Real whole = floor(x), fraction = x - whole, numerator = {}, denominator = splat(1);
  SMC_UNROLL
  for (int k = 1; k < kAsymptotic - 1; ++k) {
    Mask included = whole > Scalar(k);
    numerator = select(included, fma(numerator, fraction + Scalar(k), denominator), numerator);
    denominator = select(included, denominator * (fraction + Scalar(k)), denominator);
  }
  constexpr double kRoot = 0.46163214496836236, kRootLow = -1.5522348162858677e-17;  // less 1
  Real from_root = (fraction - Scalar(kRoot)) - Scalar(kRoot - Scalar(kRoot) + kRootLow);
  Real steps = select(x < 1, -inverse, numerator / denominator);
  return select(small, fma(from_root, fitted::digamma(fraction - 0.5f), steps), asymptotic);
}

// For x >= 0.
SMC_FN Real trigamma_unreflected(Real x) {
  Real steps = select(x < kAsymptotic, kAsymptotic - floor(x), Real{});
  Real inverse = 1 / (x + steps), square = inverse * inverse;
  Real sum = fma(square, fma(inverse, fitted::trigamma_tail(square), splat(0.5f)), inverse);
  // Smallest terms first.
  for (Mask stepping = steps > 0; any(stepping); stepping = steps > 0) {
    steps -= 1;
    inverse = 1 / (x + steps);
    sum = select(stepping, fma(inverse, inverse, sum), sum);
  }
  return sum;
}

}  // namespace detail

SMC_OUTLINED Real lgamma(Real x) {
  Mask reflected = x < -0.5f;
  Real result = detail::lgamma_unreflected(select(reflected, -x, x));
  if (!any(reflected)) return result;
  Real nearest = round(x);
  Real mirrored = -log(abs(x * detail::sin_pi(x - nearest)) * (1 / detail::kPi)) - result;
  return select(reflected, select(x == nearest, splat(kInfinity), mirrored), result);
}

SMC_OUTLINED Real digamma(Real x) {
  Mask reflected = x < 0;
  Real result = detail::digamma_unreflected(select(reflected, 1 - x, x));
  if (!any(reflected)) return result;
  Real offset = x - round(x);
  Real mirrored = result - detail::kPi * detail::cos_pi(offset) / detail::sin_pi(offset);
  return select(reflected, select(offset == 0, splat(kNaN), mirrored), result);
}

SMC_OUTLINED Real trigamma(Real x) {
  Mask reflected = x < 0;
  Real result = detail::trigamma_unreflected(select(reflected, 1 - x, x));
  if (!any(reflected)) return result;
  Real cosecant = detail::kPi / detail::sin_pi(x - round(x));
  return select(reflected, fma(cosecant, cosecant, -result), result);
}

// Gives the index. One that is finite and out of range is also left in `report`, where the host looks for it.
SMC_FN Real checked(Real index, Real low, Real size, const Scalar* report) {
  Mask stray = ((index < low) | (index >= size)) & (abs(index) < kInfinity);
  if (any(stray)) *const_cast<Scalar*>(report) = get(index, lowest_lane(lane_bits(stray)));
  return index;
}

}  // namespace smc
