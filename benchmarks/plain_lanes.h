/* What the plain yardsticks share: complex numbers with an element in each lane. */
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define W 16
#elif defined(__AVX2__)
#define W 8
#else
#define W 4
#endif
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

typedef float Floats __attribute__((vector_size(4 * W)));
typedef int32_t Words __attribute__((vector_size(4 * W)));
typedef struct {
  Floats re, im;
} Complex;

static inline Complex load(const float *from) {
  Floats low, high;
  Words even = {};
  memcpy(&low, from, sizeof low);
  memcpy(&high, from + W, sizeof high);
  EACH(lane, W) even[lane] = 2 * lane;
  return (Complex){__builtin_shuffle(low, high, even), __builtin_shuffle(low, high, even + 1)};
}

/* Returns sum + sign conj(a) b. */
static inline Complex with_product(Complex sum, float sign, Complex a, Complex b) {
  return (Complex){sum.re + sign * a.re * b.re + sign * a.im * b.im,
                   sum.im + sign * a.re * b.im - sign * a.im * b.re};
}

static inline Complex scaled(Complex a, Floats factor) { return (Complex){a.re * factor, a.im * factor}; }
static inline Complex conjugate(Complex a) { return (Complex){a.re, -a.im}; }
static inline Floats chosen(Words first, Floats a, Floats b) {
  return (Floats)((first & (Words)a) | (~first & (Words)b));
}

/* Rounds by adding a large number, and leaves the byte. */
static inline Words byte(Floats x) {
  const Floats limit = (Floats){} + 127;
  return (Words)(chosen(x > limit, limit, chosen(x < -limit, -limit, x)) + 12582912.0f) & 255;
}
