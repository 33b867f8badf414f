// Vectors whose lanes are independent filters, and the operations on them that differ between targets.
//
// The build sets SMC_WIDTH (lanes a vector; 1 on CUDA) and SMC_DOUBLE. No standard header is included: NVRTC has
// none, and <immintrin.h> alone takes longer to compile than a filter. Hence x86 and ARM instructions are
// written as assembly, which GCC and Clang spell alike, each beside a portable form that gives the same result.
#pragma once

#ifndef SMC_WIDTH
#define SMC_WIDTH 1
#endif
#ifndef SMC_DOUBLE
#define SMC_DOUBLE 0
#endif

#ifdef __CUDACC__
#define SMC_FN __device__ __forceinline__
#define SMC_OUTLINED inline __device__ __noinline__
#define SMC_UNROLL _Pragma("unroll")
#define SMC_PREFETCH(address) void(address)
#define SMC_PASS
#else
#define SMC_FN inline __attribute__((always_inline))
#ifdef _WIN32
#define SMC_EXPORT __declspec(dllexport)
#define SMC_OUTLINED inline __attribute__((noinline))
#else
#define SMC_EXPORT __attribute__((visibility("default")))
#define SMC_OUTLINED inline __attribute__((noinline, visibility("hidden")))
#endif
#define SMC_PASS __attribute__((always_inline))  // marks a lambda
#define SMC_UNROLL _Pragma("GCC unroll 16")
#define SMC_PREFETCH(address) __builtin_prefetch(address, 1, 2)
// No vector crosses the library's boundary, so how one wider than the hardware's is passed does not matter.
#pragma GCC diagnostic ignored "-Wpsabi"
#endif

// A DLL that is linked with Windows' own libraries alone lacks an entry point and a stack probe. The probe touches
// each page of a large frame in turn, since Windows grows a stack by one page at a time.
#ifdef SMC_NO_RUNTIME
extern "C" int DllMainCRTStartup(void*, unsigned long, void*) { return 1; }
extern "C" int _DllMainCRTStartup(void*, unsigned long, void*) { return 1; }  // as older versions of Zig spell it
#ifdef __x86_64__
asm(R"(.text
.globl ___chkstk_ms
___chkstk_ms:  # rax holds the frame's size, and every register must be kept
  push %rcx; push %rax
  lea 24(%rsp), %rcx
  jmp 2f
1: sub $4096, %rcx; test %rcx, (%rcx)
2: sub $4096, %rax; ja 1b
  sub %rax, %rcx; test %rcx, -4096(%rcx)
  pop %rax; pop %rcx
  ret)");
#else
asm(R"(.text
.p2align 2
.globl __chkstk
__chkstk:  // x15 holds the frame's size over 16, and only x16 and x17 may change
  sub x16, sp, x15, lsl 4
  mov x17, sp
1: sub x17, x17, 4096
  cmp x17, x16
  csel x17, x17, x16, hi
  ldr xzr, [x17]
  b.hi 1b
  ret)");
#endif
#endif

// The C library's function of this name for a Scalar.
#if defined(__CUDACC__) && SMC_DOUBLE
#define SMC_LIBM(name) ::name
#elif defined(__CUDACC__)
#define SMC_LIBM(name) ::name##f
#elif SMC_DOUBLE
#define SMC_LIBM(name) __builtin_##name
#else
#define SMC_LIBM(name) __builtin_##name##f
#endif

// SMC_AVX: a vector is exactly one register. SMC_AVX512: and AVX-512's instructions apply to it.
#define SMC_BYTES (SMC_WIDTH * (SMC_DOUBLE ? 8 : 4))
#if defined(__AVX512VL__) && SMC_BYTES >= 16 && SMC_BYTES <= 64
#define SMC_AVX 1
#define SMC_AVX512 1
#elif defined(__AVX__) && SMC_BYTES >= 16 && SMC_BYTES <= 32
#define SMC_AVX 1
#define SMC_AVX512 0
#else
#define SMC_AVX 0
#define SMC_AVX512 0
#endif

// SMC_NEON: a vector is exactly one register of a 64-bit ARM.
#if defined(__aarch64__) && SMC_BYTES == 16
#define SMC_NEON 1
#else
#define SMC_NEON 0
#endif

#if SMC_DOUBLE
#define SMC_PACKED(instruction) instruction "pd "
#define SMC_LANES(operand) "%" #operand ".2d"
#else
#define SMC_PACKED(instruction) instruction "ps "
#define SMC_LANES(operand) "%" #operand ".4s"
#endif

namespace smc {

// ---- Types

constexpr int kWidth = SMC_WIDTH;
constexpr bool kDouble = SMC_DOUBLE;
#if defined(__CUDACC__) || defined(__FMA__) || defined(__ARM_FEATURE_FMA) || defined(__FP_FAST_FMA)
constexpr bool kHasFma = true;
#else
constexpr bool kHasFma = false;
#endif

#if !SMC_DOUBLE
using Scalar = float;
using Index = int;
using Word = unsigned;
#elif defined(__CUDACC__) || defined(__clang__)
using Scalar = double;
using Index = long long;
using Word = unsigned long long;
#else  // Index must be the very type of a comparison's lanes, which in GCC is not always long long.
using Scalar = double;
using Index = __INT64_TYPE__;
using Word = __UINT64_TYPE__;
#endif

#if SMC_WIDTH == 1
using Real = Scalar;
using Int = Index;
using Bits = Word;
using Mask = bool;
#else
typedef Scalar Real __attribute__((vector_size(SMC_BYTES)));
typedef Index Int __attribute__((vector_size(SMC_BYTES)));
typedef Word Bits __attribute__((vector_size(SMC_BYTES)));
using Mask = Int;  // all ones or all zeros in each lane
#endif

constexpr int kWordBits = 8 * sizeof(Word);
constexpr int kMantissaBits = kDouble ? 52 : 23;
constexpr int kExponentBias = kDouble ? 1023 : 127;
constexpr Word kSignBit = Word(1) << (kWordBits - 1);
constexpr Scalar kEpsilon = Scalar(kDouble ? 0x1p-52 : 0x1p-23);
constexpr Scalar kSmallestNormal = Scalar(kDouble ? 0x1p-1022 : 0x1p-126);
#ifdef __CUDACC__
constexpr Scalar kInfinity = 1.0f / 0.0f;  // NVRTC lacks the builtins, but folds these quotients.
constexpr Scalar kNaN = 0.0f / 0.0f;
#else
constexpr Scalar kInfinity = __builtin_inff();
constexpr Scalar kNaN = __builtin_nanf("");
#endif

// Adding this to a small number rounds it to an integer, which is left in the low bits of the sum.
constexpr Scalar kRoundingShift = Scalar(1.5) / kEpsilon;

// ---- Lanes and conversions

SMC_FN Real splat(Scalar value) { return value - Real{}; }  // Adding zero would lose the sign of -0.
SMC_FN Int splat_index(Index value) { return value + Int{}; }

#if SMC_WIDTH == 1
template <class Vector> SMC_FN Vector get(Vector vector, int) { return vector; }
template <class Vector, class Value> SMC_FN void set(Vector& vector, int, Value value) { vector = Vector(value); }
template <class To, class From> SMC_FN To convert(From value) { return To(value); }
SMC_FN Mask splat_mask(bool value) { return value; }
SMC_FN Mask invert(Mask mask) { return !mask; }
#else
template <class Vector> SMC_FN auto get(Vector vector, int lane) { return vector[lane]; }
template <class Vector, class Value> SMC_FN void set(Vector& vector, int lane, Value value) { vector[lane] = value; }
SMC_FN void set(Mask& mask, int lane, bool value) { mask[lane] = -Index(value); }
template <class To, class From> SMC_FN To convert(From value) { return __builtin_convertvector(value, To); }
SMC_FN Mask splat_mask(bool value) { return splat_index(-Index(value)); }
SMC_FN Mask invert(Mask mask) { return ~mask; }
#endif

SMC_FN Real to_real(Int value) { return convert<Real>(value); }
SMC_FN Int to_int(Real value) { return convert<Int>(value); }  // Truncates; the value must fit.

#if defined(__CUDACC__) && SMC_DOUBLE
SMC_FN Bits as_bits(Real value) { return Bits(__double_as_longlong(value)); }
SMC_FN Real as_real(Bits bits) { return __longlong_as_double(Int(bits)); }
#elif defined(__CUDACC__)
SMC_FN Bits as_bits(Real value) { return __float_as_uint(value); }
SMC_FN Real as_real(Bits bits) { return __uint_as_float(bits); }
#elif SMC_WIDTH == 1
SMC_FN Bits as_bits(Real value) {
  Bits bits;
  __builtin_memcpy(&bits, &value, sizeof bits);
  return bits;
}
SMC_FN Real as_real(Bits bits) {
  Real value;
  __builtin_memcpy(&value, &bits, sizeof value);
  return value;
}
#else
SMC_FN Bits as_bits(Real value) { return Bits(value); }
SMC_FN Real as_real(Bits bits) { return Real(bits); }
#endif

// ---- Masks

SMC_FN Real select(Mask mask, Real yes, Real no) { return mask ? yes : no; }
SMC_FN Int select(Mask mask, Int yes, Int no) { return mask ? yes : no; }
SMC_FN Bits select(Mask mask, Bits yes, Bits no) { return mask ? yes : no; }

// Bit i is lane i.
SMC_FN unsigned lane_bits(Mask mask) {
#if SMC_AVX512 && SMC_BYTES == 64 && SMC_DOUBLE
  typedef long long Operand __attribute__((vector_size(64)));
  return __builtin_ia32_cmpq512_mask(Operand(mask), Operand{}, /* not equal */ 4, 0xff);
#elif SMC_AVX512 && SMC_BYTES == 64
  return __builtin_ia32_cmpd512_mask(mask, Int{}, /* not equal */ 4, 0xffff);
#elif SMC_AVX
  unsigned bits;
  asm(SMC_PACKED("vmovmsk") "%1, %0" : "=r"(bits) : "x"(mask));
  return bits;
#elif SMC_NEON
  typedef unsigned Words __attribute__((vector_size(16)));
  Words bits = Words(mask) & (kDouble ? Words{1, 0, 2, 0} : Words{1, 2, 4, 8});
  asm("addv %s0, %0.4s" : "+w"(bits));
  return bits[0];
#else
  unsigned bits = 0;
  for (int lane = 0; lane < kWidth; ++lane) bits |= unsigned(get(mask, lane) != 0) << lane;
  return bits;
#endif
}

SMC_FN bool any(Mask mask) {
#if SMC_NEON  // ARM has no test of a whole register, so fold it into its lower half.
  typedef unsigned long long Halves __attribute__((vector_size(16)));
  Halves folded;
  asm("umaxp %0.4s, %1.4s, %1.4s" : "=w"(folded) : "w"(mask));
  return folded[0] != 0;
#else
  return lane_bits(mask) != 0;
#endif
}

// The lowest set bit of a nonzero result of lane_bits.
SMC_FN int lowest_lane(unsigned bits) {
#ifdef __CUDACC__
  return __ffs(int(bits)) - 1;
#else
  return __builtin_ctz(bits);
#endif
}

// ---- Memory

// table[index[lane]]
SMC_FN Real lookup(const Scalar* table, Int index) {
#if SMC_AVX512 && SMC_BYTES == 64 && SMC_DOUBLE
  typedef long long Operand __attribute__((vector_size(64)));
  return __builtin_ia32_gatherdiv8df(Real{}, table, Operand(index), -1, sizeof(Scalar));
#elif SMC_AVX512 && SMC_BYTES == 64
  return __builtin_ia32_gathersiv16sf(Real{}, table, index, -1, sizeof(Scalar));
#else
  Real result = {};
  SMC_UNROLL
  for (int lane = 0; lane < kWidth; ++lane) set(result, lane, table[get(index, lane)]);
  return result;
#endif
}

// rows[index[lane]][lane]
#if SMC_WIDTH == 1
SMC_FN Real gather(const Real* rows, Int index) { return rows[index]; }
SMC_FN Int gather(const Int* rows, Int index) { return rows[index]; }
#else
SMC_FN Real gather(const Real* rows, Int index) {
  alignas(Int) static constexpr Index kLanes[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return lookup(reinterpret_cast<const Scalar*>(rows), index * kWidth + *reinterpret_cast<const Int*>(kLanes));
}
SMC_FN Int gather(const Int* rows, Int index) { return Int(gather(reinterpret_cast<const Real*>(rows), index)); }
#endif

// ---- Arithmetic

// a * b + c, rounded once where kHasFma.
SMC_FN Real fma(Real a, Real b, Real c) {
#if defined(__clang__) && !defined(__CUDACC__)
#pragma clang fp contract(on)
  return a * b + c;
#elif SMC_AVX512 && SMC_BYTES == 64 && SMC_DOUBLE
  return __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, /* current rounding mode */ 4);
#elif SMC_AVX512 && SMC_BYTES == 64
  return __builtin_ia32_vfmaddps512_mask(a, b, c, -1, /* current rounding mode */ 4);
#elif defined(__FMA__) && SMC_BYTES == 32 && SMC_DOUBLE
  return __builtin_ia32_vfmaddpd256(a, b, c);
#elif defined(__FMA__) && SMC_BYTES == 32
  return __builtin_ia32_vfmaddps256(a, b, c);
#elif defined(__FMA__) && SMC_BYTES == 16 && SMC_DOUBLE
  return __builtin_ia32_vfmaddpd(a, b, c);
#elif defined(__FMA__) && SMC_BYTES == 16
  return __builtin_ia32_vfmaddps(a, b, c);
#elif SMC_NEON
  asm("fmla " SMC_LANES(0) ", " SMC_LANES(1) ", " SMC_LANES(2) : "+w"(c) : "w"(a), "w"(b));
  return c;
#else
  if (!kHasFma) return a * b + c;
  for (int lane = 0; lane < kWidth; ++lane) set(c, lane, SMC_LIBM(fma)(get(a, lane), get(b, lane), get(c, lane)));
  return c;
#endif
}

// Defines `name` as an x86 or an ARM instruction, or else as the C library's `fallback` on each lane.
#if SMC_AVX
#define SMC_UNARY(name, fallback, arm, x86)    \
  SMC_FN Real name(Real x) {                   \
    Real result;                               \
    asm(x86 "%1, %0" : "=v"(result) : "v"(x)); \
    return result;                             \
  }
#elif SMC_NEON
#define SMC_UNARY(name, fallback, arm, x86)                              \
  SMC_FN Real name(Real x) {                                             \
    Real result;                                                         \
    asm(arm " " SMC_LANES(0) ", " SMC_LANES(1) : "=w"(result) : "w"(x)); \
    return result;                                                       \
  }
#else
#define SMC_UNARY(name, fallback, arm, x86)                                                   \
  SMC_FN Real name(Real x) {                                                                  \
    for (int lane = 0; lane < kWidth; ++lane) set(x, lane, SMC_LIBM(fallback)(get(x, lane))); \
    return x;                                                                                 \
  }
#endif
#if SMC_AVX512
#define SMC_ROUND(mode) SMC_PACKED("vrndscale") "$" #mode ", "
#else
#define SMC_ROUND(mode) SMC_PACKED("vround") "$" #mode ", "
#endif
SMC_UNARY(sqrt, sqrt, "fsqrt", SMC_PACKED("vsqrt"))
SMC_UNARY(round, rint, "frintn", SMC_ROUND(8))  // Halves go to the even neighbour.
SMC_UNARY(floor, floor, "frintm", SMC_ROUND(9))
SMC_UNARY(ceil, ceil, "frintp", SMC_ROUND(10))
SMC_UNARY(trunc, trunc, "frintz", SMC_ROUND(11))
#undef SMC_ROUND
#undef SMC_UNARY

SMC_FN Real abs(Real x) { return as_real(as_bits(x) & ~kSignBit); }

// Both give b if either argument is NaN.
#if SMC_AVX
SMC_FN Real max(Real a, Real b) {
  Real result;
  asm(SMC_PACKED("vmax") "%2, %1, %0" : "=v"(result) : "v"(a), "v"(b));
  return result;
}
SMC_FN Real min(Real a, Real b) {
  Real result;
  asm(SMC_PACKED("vmin") "%2, %1, %0" : "=v"(result) : "v"(a), "v"(b));
  return result;
}
#else  // On ARM a comparison and a selection, since its fmax and fmaxnm have other rules for NaN.
SMC_FN Real max(Real a, Real b) { return a > b ? a : b; }
SMC_FN Real min(Real a, Real b) { return a < b ? a : b; }
#endif
SMC_FN Int max(Int a, Int b) { return a > b ? a : b; }
SMC_FN Int min(Int a, Int b) { return a < b ? a : b; }

// ---- Exponents

// x * 2^n, rounded once, for x of moderate size and a whole n within 1.5 * kExponentBias of zero.
SMC_FN Real times_power_of_two(Real x, Real n) {
#if SMC_AVX512
  Real result;
  asm(SMC_PACKED("vscalef") "%2, %1, %0" : "=v"(result) : "v"(x), "v"(n));
  return result;
#else
  // In two halves, since 2^n itself may overflow or be subnormal.
  Bits biased = as_bits(n + (kRoundingShift + 2 * kExponentBias));
  Bits half = biased >> 1;
  return x * as_real(half << kMantissaBits) * as_real((biased - half) << kMantissaBits);
#endif
}

// A number as mantissa * 2^exponent, with the mantissa in [3/4, 3/2).
struct Decomposed {
  Real mantissa, exponent;
};

// For a positive, finite x that is not subnormal.
SMC_FN Decomposed decompose_normal(Real x) {
#if SMC_AVX512
  Real mantissa, exponent, excess;
  asm(SMC_PACKED("vgetmant") "$15, %1, %0" : "=v"(mantissa) : "v"(x));  // NaN for a negative x
  asm(SMC_PACKED("vgetexp") "%1, %0" : "=v"(exponent) : "v"(x));
  asm(SMC_PACKED("vgetexp") "%1, %0" : "=v"(excess) : "v"(mantissa));
  return {mantissa, exponent - excess};
#else
  Bits lowest = as_bits(splat(0.75f));
  Bits carried = as_bits(x) + (as_bits(splat(1)) - lowest);
  Real mantissa = as_real((carried & ((Word(1) << kMantissaBits) - 1)) + lowest);
  Real biased = as_real((carried >> kMantissaBits) | as_bits(splat(kRoundingShift)));
  return {mantissa, biased - (kRoundingShift + kExponentBias)};
#endif
}

// For any x. The exponent is -inf for 0, inf for inf, and NaN for NaN or a negative number.
SMC_FN Decomposed decompose(Real x) {
#if SMC_AVX512
  return decompose_normal(x);
#else
#if SMC_AVX  // Testing for the usual case is cheaper than the selections below.
  if (__builtin_expect(!any(invert((x >= kSmallestNormal) & (x < kInfinity))), 1)) return decompose_normal(x);
#endif
  Mask subnormal = x < kSmallestNormal;
  Decomposed parts = decompose_normal(select(subnormal, x * (1 / kEpsilon), x));
  Real offset = select(subnormal, splat(-kMantissaBits), Real{});
  Real special = select(x == 0, splat(-kInfinity), select(x < 0, splat(kNaN), x));
  return {parts.mantissa, select((x > 0) & (x < kInfinity), parts.exponent + offset, special)};
#endif
}

}  // namespace smc
