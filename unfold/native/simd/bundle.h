// Several registers that take each step together. A long chain of dependent steps on one register leaves
// the processor waiting, since it cannot look far enough ahead to find the next register's work.
#pragma once
#include "simd/lanes.h"

namespace {

template <class V, Index N = (SIMD_REGISTERS > 16 ? 4 : 2)> struct Bundle {
  using Number = Element<V>;
  static constexpr Index SIZE = N;
  V part[SIZE];

  INLINE V &operator[](Index n) { return part[n]; }
  INLINE const V &operator[](Index n) const { return part[n]; }

  // The registers of `array` from `first` on.
  static INLINE Bundle load(const V *array, Index first) {
    Bundle x;
    unrolled<SIZE>([&](auto n) ALWAYS_INLINE { x.part[n] = array[first + n]; });
    return x;
  }
  INLINE void store(V *array, Index first) const {
    unrolled<SIZE>([&](auto n) ALWAYS_INLINE { array[first + n] = part[n]; });
  }
  template <class Function> INLINE Bundle each(Function function) const {
    Bundle x;
    unrolled<SIZE>([&](auto n) ALWAYS_INLINE { x.part[n] = function(part[n], n); });
    return x;
  }
};

// Arithmetic with another bundle, with a register, or with a number on either side.
#define BUNDLE_OPERATOR(SIGN)                                                                     \
  template <class V, Index N> INLINE Bundle<V, N> operator SIGN(Bundle<V, N> a, Bundle<V, N> b) { \
    return a.each([&](V x, Index n) ALWAYS_INLINE { return x SIGN b.part[n]; });                  \
  }                                                                                               \
  template <class V, Index N> INLINE Bundle<V, N> operator SIGN(Bundle<V, N> a, V b) {            \
    return a.each([&](V x, Index) ALWAYS_INLINE { return x SIGN b; });                            \
  }                                                                                               \
  template <class V, Index N> INLINE Bundle<V, N> operator SIGN(Bundle<V, N> a, Element<V> b) {   \
    return a.each([&](V x, Index) ALWAYS_INLINE { return x SIGN b; });                            \
  }                                                                                               \
  template <class V, Index N> INLINE Bundle<V, N> operator SIGN(Element<V> a, Bundle<V, N> b) {   \
    return b.each([&](V x, Index) ALWAYS_INLINE { return a SIGN x; });                            \
  }
BUNDLE_OPERATOR(+)
BUNDLE_OPERATOR(-)
BUNDLE_OPERATOR(*)
BUNDLE_OPERATOR(/)
#undef BUNDLE_OPERATOR

template <class V, Index N> INLINE Bundle<V, N> operator-(Bundle<V, N> a) {
  return a.each([](V x, Index) ALWAYS_INLINE { return -x; });
}
template <class V, Index N> INLINE Bundle<V, N> at_least(Bundle<V, N> a, Bundle<V, N> bound) {
  return a.each([&](V x, Index n) ALWAYS_INLINE { return at_least(x, bound.part[n]); });
}
template <class V, Index N> INLINE Bundle<V, N> at_least(Bundle<V, N> a, Element<V> bound) {
  return a.each([&](V x, Index) ALWAYS_INLINE { return at_least(x, splat(bound)); });
}
template <class V, Index N> INLINE Bundle<V, N> at_most(Bundle<V, N> a, Bundle<V, N> bound) {
  return a.each([&](V x, Index n) ALWAYS_INLINE { return at_most(x, bound.part[n]); });
}
template <class V, Index N> INLINE Bundle<V, N> at_most(Bundle<V, N> a, Element<V> bound) {
  return a.each([&](V x, Index) ALWAYS_INLINE { return at_most(x, splat(bound)); });
}
template <class V, Index N> INLINE Bundle<V, N> magnitude(Bundle<V, N> a) {
  return a.each([](V x, Index) ALWAYS_INLINE { return magnitude(x); });
}
template <class V, Index N> INLINE Bundle<V, N> sum_and_difference(Bundle<V, N> a) {
  return a.each([&](V x, Index) ALWAYS_INLINE { return sum_and_difference(x); });
}

}  // namespace
