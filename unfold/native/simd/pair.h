// Complex numbers with one in each lane: a register of real parts, and one of imaginary parts.
#pragma once
#include "simd/bundle.h"

namespace {

// The operators of a bundle take both axes alike. The functions below are those of complex numbers.
template <class T> using Pair = Bundle<Lanes<T>, 2>;
enum Part { RE, IM };

template <class P> INLINE P conjugate(P a) { return {a[RE], -a[IM]}; }
template <class P> INLINE auto squared_size(P a) { return a[RE] * a[RE] + a[IM] * a[IM]; }

// Returns sum + a b.
template <class P> INLINE P plus_product(P sum, P a, P b) {
  return {sum[RE] + a[RE] * b[RE] - a[IM] * b[IM], sum[IM] + a[RE] * b[IM] + a[IM] * b[RE]};
}

// Returns sum + conj(a) b.
template <class P> INLINE P plus_conjugate_product(P sum, P a, P b) {
  return {sum[RE] + a[RE] * b[RE] + a[IM] * b[IM], sum[IM] + a[RE] * b[IM] - a[IM] * b[RE]};
}

}  // namespace
