/* Functions that a compiler can vectorise, which a call of the C library would prevent. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* Adding this rounds a number, and leaves the integer in the sum's lowest bits. */
static const double ROUNDER = 0x1.8p52;

/* 2 to the power of an integer that has ROUNDER added. */
INLINE double power_of_two(double rounded) {
  uint64_t bits;
  memcpy(&bits, &rounded, sizeof bits);
  bits = (bits + 1023) << 52;
  memcpy(&rounded, &bits, sizeof bits);
  return rounded;
}

/* exp(x) = 2^n exp(r), with log(2) in two parts (Cody and Waite 1980) and Taylor's series in r. */
INLINE double exponential(double x) {
  x = x < -746 ? -746 : x;
  x = x > 710 ? 710 : x;
  const double n = (x * 1.4426950408889634 + ROUNDER) - ROUNDER;
  const double r = (x - n * 0x1.62e42feep-1) - n * 1.9082149292705877e-10;
  double sum = 1 / 6227020800.0, factorial = 6227020800.0;
  _Pragma("GCC unroll 13") for (int k = 13; k > 0; k--) {
    factorial /= k;
    sum = sum * r + 1 / factorial;
  }
  /* 2^n itself may be out of range when the result is not. */
  const double half = n / 2 + ROUNDER;
  return sum * power_of_two(half) * power_of_two(n - (half - ROUNDER) + ROUNDER);
}
