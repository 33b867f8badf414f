// The sparse matrices of a linear Gaussian System, which linear_programs.py generates, and their coefficients.
//
// A matrix is a table of terms, and loops run over those. In a small system (SMC_SMALL) the loops are unrolled, so
// that the tables fold away and the arrays live in registers.
#pragma once

#include "tile.h"

#if !SMC_SMALL
#define SMC_FOR for
#elif defined(__CUDACC__)
#define SMC_FOR _Pragma("unroll") for
#else
#define SMC_FOR _Pragma("GCC unroll 1024") for
#endif

namespace smc {

constexpr int kLinear = System::kLinear, kRest = System::kRest, kMeasurements = System::kMeasurements;
constexpr int kAugmented = kLinear + System::kShared;

// Wides are claimed before any Reals, so that they are aligned.
SMC_FN Wide* claim_wides(Tile& tile, Count count) {
  return reinterpret_cast<Wide*>(tile.claim(count * Count(sizeof(Wide) / sizeof(Real))));
}

// A thread's own array: local, or in scratch if it is too large for a stack. linear_programs.py has the same limit.
template <int kSize, bool kIsLocal = (kSize <= 1024)> struct Wides {
  Wide items[kSize ? kSize : 1];
  SMC_FN explicit Wides(Tile&) {}
  SMC_FN Wide& operator[](int i) { return items[i]; }
  SMC_FN const Wide& operator[](int i) const { return items[i]; }
};

template <int kSize> struct Wides<kSize, false> {
  Wide* __restrict__ items;
  SMC_FN explicit Wides(Tile& tile) : items(claim_wides(tile, Count(kSize) * kTeam) + tile.team.rank * kSize) {}
  SMC_FN Wide& operator[](int i) const { return items[i]; }
};

SMC_FN Wide splat_wide(Scalar value) { return widen(splat(value)); }

// Adding to minus zero changes nothing, so the compiler drops the first addition of a sum.
SMC_FN Wide empty_sum() { return splat_wide(-Scalar(0)); }

struct Term {
  int row, column, slot;
  int unit;        // the coefficient if it is the constant 1 or -1, else 0
  int first;       // the first term in the same column of a matrix of noise
  bool has_slope;  // whether the coefficient depends on the values
};

template <class Matrix> SMC_FN Term term(int k) {
  return {Matrix::field(6 * k),     Matrix::field(6 * k + 1), Matrix::field(6 * k + 2),
          Matrix::field(6 * k + 3), Matrix::field(6 * k + 4), Matrix::field(6 * k + 5) != 0};
}

// For functions that draw nothing, and so need no generator to be seeded.
union NoRandom {
  Random random;
  SMC_FN NoRandom() {}
};

// The coefficients of one method. The first kFixed depend only on the values.
template <class Method> class Coefficients {
  static constexpr int kFixed = Method::kFixed, kVarying = Method::kVarying;

 public:
  SMC_FN Coefficients(Tile& tile, const Real* values) : slots(tile) {
    typename Method::Fixed fixed;
    fixed.bind(values, tile.batch.table), varying.bind(values, tile.batch.table);
    fixed_fault = fill<0, kFixed>(fixed, nullptr, nullptr, Real{});
  }

  SMC_FN void at(const Scalar* row, int substep = 0) { varying.at(row, substep); }

  // Takes the rest of the state, now and before. Returns 0, or NaN where a coefficient is not finite.
  SMC_FN Real evaluate(const Real* x, const Real* previous) {
    return fill<kFixed, kVarying>(varying, x, previous, fixed_fault);
  }

  SMC_FN Wide operator()(const Term& term) const {
    return SMC_SMALL && term.unit ? splat_wide(Scalar(term.unit)) : slots[term.slot];
  }

  // Adds the product of the matrix A, or of its transpose, and `vector` to `sum`.
  template <bool kTransposed> SMC_FN void multiply(const Wide* vector, Wide* sum) const {
    SMC_FOR (int k = 0; k < Method::State::kTerms; ++k) {
      Term a = term<typename Method::State>(k);
      sum[kTransposed ? a.column : a.row] += (*this)(a) * vector[kTransposed ? a.row : a.column];
    }
  }

 private:
  Wides<kFixed + kVarying> slots;
  typename Method::Varying varying;
  Real fixed_fault;

  template <int kFirst, int kCount, class Function>
  SMC_FN Real fill(const Function& function, const Real* x, const Real* previous, Real fault) {
    Reals<kCount> out;
    NoRandom none;
    function(x, previous, out, none.random);
    SMC_FOR (int k = 0; k < kCount; ++k) slots[kFirst + k] = widen(out[k]), fault = fma(out[k], Real{}, fault);
    return fault;
  }
};

}  // namespace smc
