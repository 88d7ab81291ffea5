// Moves numbers between lanes, and from scattered places into them.
#pragma once
#include "simd/pair.h"

namespace {

// Takes lanes from a and b in turn, from their first halves or from their second.
template <Index HALF, class V> INLINE V zipped(V a, V b) {
  constexpr Index LANES = sizeof a / sizeof a[0];
  return shuffled(a, b, [](Index l) ALWAYS_INLINE { return HALF * LANES / 2 + l / 2 + l % 2 * LANES; });
}

// Undoes that for two registers of (re, im) pairs.
template <class V> INLINE Bundle<V, 2> unzipped(V a, V b) {
  return {shuffled(a, b, [](Index l) ALWAYS_INLINE { return 2 * l; }),
          shuffled(a, b, [](Index l) ALWAYS_INLINE { return 2 * l + 1; })};
}

template <class V, class Value, size_t... LANE> INLINE V built(Value value, std::index_sequence<LANE...>) {
  return V{value(LANE)...};
}

// Lane l takes value(l).
template <class V, class Value> INLINE V built(Value value) {
  return built<V>(value, std::make_index_sequence<sizeof(V) / sizeof(Element<V>)>());
}

// Each lane loads the number at its offset in bytes. Single loads are faster than gathers on most processors.
template <class V> INLINE V gathered(const char *from, const Index *offsets) {
  return built<V>([&](Index lane) ALWAYS_INLINE {
    Element<V> number;
    memcpy(&number, from + offsets[lane], sizeof number);
    return number;
  });
}

// The same for complex numbers. Two floats move as one double.
template <class T> INLINE Pair<T> gathered_pairs(const char *from, const Index *offsets) {
  using V = Lanes<T>;
  using Doubles = Lanes<double>;
  if constexpr (sizeof(T) == 8) return {gathered<V>(from, offsets), gathered<V>(from + sizeof(T), offsets)};
  else
    return unzipped(V(gathered<Doubles>(from, offsets)), V(gathered<Doubles>(from, offsets + WIDTH<double>)));
}

// Each lane takes its own number from the row that it names.
template <class V, class Rows> INLINE V from_rows(const V *rows, Rows which) {
  return built<V>([&](Index lane) ALWAYS_INLINE { return rows[uint32_t(which[lane])][lane]; });
}

}  // namespace
