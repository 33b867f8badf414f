// A Wide holds the lanes of a Real as doubles, for sums over many particles or steps.
#pragma once

#include "lanes.h"

namespace smc {

#if SMC_WIDTH == 1 || SMC_DOUBLE

#if SMC_WIDTH == 1
using Wide = double;
#else
using Wide = Real;
#endif

SMC_FN Wide widen(Real value) { return value; }
SMC_FN Real narrow(Wide value) { return Real(value); }
SMC_FN Int truncate(Wide value) { return convert<Int>(value); }
SMC_FN Wide select_wide(Mask mask, Wide yes, Wide no) { return mask ? yes : no; }

#elif SMC_BYTES <= (SMC_AVX512 ? 32 : SMC_AVX ? 16 : 8)

// A program that works mostly in doubles has so few lanes that they fit one register.
typedef double Wide __attribute__((vector_size(2 * SMC_BYTES)));

SMC_FN Wide widen(Real value) { return convert<Wide>(value); }
SMC_FN Real narrow(Wide value) { return convert<Real>(value); }
SMC_FN Int truncate(Wide value) { return convert<Int>(value); }
SMC_FN Wide select_wide(Mask mask, Wide yes, Wide no) { return widen(select(mask, splat(1), Real{})) > 0 ? yes : no; }

#else

// GCC keeps a vector that is wider than a register in memory, which stalls a running sum. So this has two halves.
struct Wide {
  typedef double Half __attribute__((vector_size(SMC_BYTES)));
  typedef double Whole __attribute__((vector_size(2 * SMC_BYTES)));
  Half low, high;

  template <class To> SMC_FN To converted() const {
    Whole whole;
    __builtin_memcpy(&whole, this, sizeof whole);
    return convert<To>(whole);
  }
};

SMC_FN Wide widen(Real value) {
  Wide::Whole whole = convert<Wide::Whole>(value);
  Wide halves;
  __builtin_memcpy(&halves, &whole, sizeof whole);
  return halves;
}

SMC_FN Real narrow(Wide value) { return value.converted<Real>(); }
SMC_FN Int truncate(Wide value) { return value.converted<Int>(); }
SMC_FN double get(Wide value, int lane) { return lane < kWidth / 2 ? value.low[lane] : value.high[lane - kWidth / 2]; }

SMC_FN Wide operator+(Wide a, Wide b) { return {a.low + b.low, a.high + b.high}; }
SMC_FN Wide operator-(Wide a, Wide b) { return {a.low - b.low, a.high - b.high}; }
SMC_FN Wide operator*(double a, Wide b) { return {a * b.low, a * b.high}; }
SMC_FN Wide operator*(Wide a, Wide b) { return {a.low * b.low, a.high * b.high}; }
SMC_FN Wide operator/(Wide a, Wide b) { return {a.low / b.low, a.high / b.high}; }
SMC_FN void operator+=(Wide& a, Wide b) { a = a + b; }
SMC_FN void operator-=(Wide& a, Wide b) { a = a - b; }

SMC_FN Wide select_wide(Mask mask, Wide yes, Wide no) {
  Wide chosen = widen(select(mask, splat(1), Real{}));
  return {chosen.low > 0 ? yes.low : no.low, chosen.high > 0 ? yes.high : no.high};
}

#endif

}  // namespace smc
