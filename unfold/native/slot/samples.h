// Where a caller's samples lie, and how they become floats.
#pragma once
#include "simd/gather.h"
#include "slot/receiver.h"

namespace {

// Calls work(Constant<type>) for a type of samples.
template <class Work> INLINE void with_type(unfold_type type, Work work) {
  if (type == UNFOLD_FLOAT) return work(Constant<UNFOLD_FLOAT>());
  if (type == UNFOLD_INT16) return work(Constant<UNFOLD_INT16>());
  work(Constant<UNFOLD_BFLOAT16>());
}

// Widens samples of 16 bits, whose real parts are the low halves of the words.
template <Index TYPE> INLINE Pair<float> widened(Unsigned<float> words) {
  using V = Lanes<float>;
  const Unsigned<float> re = words << 16;
  const Unsigned<float> im = words & 0xffff0000u;
  if constexpr (TYPE == UNFOLD_BFLOAT16) return {V(re), V(im)};
  return {__builtin_convertvector(Whole<float>(re) >> 16, V),
          __builtin_convertvector(Whole<float>(im) >> 16, V)};
}

// The bytes from an entry's start to its sample for an item, which is a subcarrier or a channel.
INLINE Index offset_of(const Samples &samples, Index item) {
  if (!samples.block) return item * samples.by_item;
  return item / samples.block * samples.by_block + item % samples.block * samples.by_item;
}

// Tells whether `count` items from this one on lie side by side.
INLINE bool are_adjacent(const Samples &samples, Index item, Index count) {
  if (samples.by_item != samples.bytes || item + count > samples.items) return false;
  return !samples.block || item % samples.block + count <= samples.block;
}

}  // namespace
