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
// Over the terms of one row. GCC ignores the pragma if the condition calls a function.
#define SMC_FOR_ROW(k, Matrix, row) SMC_FOR (int k = Matrix::start(row), end = Matrix::start(row + 1); k < end; ++k)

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

// The coefficients of one method. Generated code computes the first kFixed from the values, and the next kVarying at
// each step. A large matrix would take too long to compile that way, so its entries are products, which loops fill in:
// one of those coefficients times a factor, which is a value or a known number. The first kFixedProducts are fixed.
template <class Method> class Coefficients {
  static constexpr int kFixed = Method::kFixed, kComputed = kFixed + Method::kVarying, kProducts = Method::kProducts;

 public:
  Wides<kComputed + kProducts> slots;
  Wides<kProducts> factors;

  SMC_FN Coefficients(Tile& tile, const Real* values) : slots(tile), factors(tile) {
    typename Method::Fixed fixed;
    typename Method::Known known;
    fixed.bind(values, tile.batch.table), known.bind(values, tile.batch.table), varying.bind(values, tile.batch.table);
    fixed_fault = fill<0, kFixed>(fixed, nullptr, nullptr, Real{});
    for (int k = 0; k < kProducts; ++k) {
      Real index = splat(Scalar(k)), factor = {};
      NoRandom none;
      if (Method::value(k) < 0) known(&index, nullptr, &factor, none.random);
      else factor = values[Method::value(k)];
      factors[k] = widen(factor), fixed_fault = fma(factor, Real{}, fixed_fault);
    }
    fill_products(0, Method::kFixedProducts);
  }

  SMC_FN void at(const Scalar* row, int substep = 0) { varying.at(row, substep); }

  // Takes the rest of the state, now and before. Returns 0, or NaN where a coefficient is not finite.
  SMC_FN Real evaluate(const Real* x, const Real* previous) {
    Real fault = fill<kFixed, Method::kVarying>(varying, x, previous, fixed_fault);
    fill_products(Method::kFixedProducts, kProducts);
    return fault;
  }

  SMC_FN Wide operator()(const Term& term) const {
    return SMC_SMALL && term.unit ? splat_wide(Scalar(term.unit)) : slots[term.slot];
  }

  // Gives the product of a row of one of the method's matrices and `vector`.
  template <class Matrix> SMC_FN Wide dot(int row, const Wide* vector) const {
    Wide sum = empty_sum();
    SMC_FOR_ROW(k, Matrix, row) sum += (*this)(term<Matrix>(k)) * vector[term<Matrix>(k).column];
    return sum;
  }

  // Multiplies `vector` by a square matrix.
  template <class Matrix> SMC_FN void multiply(Wide* vector) const {
    Wide product[kLinear];
    SMC_FOR (int i = 0; i < kLinear; ++i) product[i] = dot<Matrix>(i, vector);
    SMC_FOR (int i = 0; i < kLinear; ++i) vector[i] = product[i];
  }

 private:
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

  SMC_FN void fill_products(int first, int stop) {
    for (int k = first; k < stop; ++k) slots[kComputed + k] = slots[Method::base(k)] * factors[k];
  }
};

}  // namespace smc
