// The mean and the variance of a level, as in detectors/apsm/soft/layer.py, for a bundle of entries. `curve`
// is a quarter of the Gaussian's precision, since max(1 + t/4, 0)^4 stands for exp(t).
#pragma once
#include "simd/bundle.h"
#include "system/labels.h"

namespace {

// with_prior(l, logit) adds a quarter of the prior's logit for level l.
template <Index LEVELS, class B, class Prior>
INLINE Moments<B> posterior(B point, B curve, Prior with_prior) {
  using T = typename B::Number;

  // Weigh each level against the likeliest.
  const B slope = point * curve;
  B logit[LEVELS];
  B top;
  unrolled<LEVELS>([&](auto l) ALWAYS_INLINE {
    const T level = 2 * l + 1 - LEVELS;
    logit[l] =
        with_prior(l, level * level == 1 ? level * slope : level * slope - (level * level - 1) / 2 * curve);
    top = l == 0 ? logit[l] : at_least(logit[l], top);
  });
  const auto weight = [&](Index l) ALWAYS_INLINE {
    const B base = at_least(logit[l] - top + 1, 0);
    return (base * base) * (base * base);
  };

  // Take the levels in pairs of opposite sign, from the innermost.
  B mass = weight(LEVELS / 2) + weight(LEVELS / 2 - 1);
  B first = weight(LEVELS / 2) - weight(LEVELS / 2 - 1);
  B second = mass;
  unrolled<LEVELS, LEVELS / 2 + 1>([&](auto l) ALWAYS_INLINE {
    const T level = 2 * l + 1 - LEVELS;
    const B both = weight(l) + weight(LEVELS - 1 - l);
    mass = mass + both;
    first = first + level * (weight(l) - weight(LEVELS - 1 - l));
    second = second + level * level * both;
  });
  const B reciprocal = 1 / mass;
  const B mean = first * reciprocal;
  return {mean, at_least(second * reciprocal - mean * mean, 0)};
}

// The same for 16-QAM with no prior, in fewer steps.
template <class B> INLINE Moments<B> posterior_of_four(B point, B curve) {
  // Mirror the point to the positive side, where the likeliest level is 1 or 3.
  const B size = point.each([](auto x, Index) ALWAYS_INLINE { return signed_as(x, x); });
  const B twice = 2 * curve;
  const B apart = size * twice;
  const B outwards = apart - 2 * twice;

  // A base is a level's logit less the greatest, plus one.
  const B inner = 1 - at_least(outwards, 0);
  const B outer = inner + outwards;
  const auto weight = [](B base) ALWAYS_INLINE {
    const B square = at_least(base, 0) * at_least(base, 0);
    return square * square;
  };
  const B plus_one = weight(inner);
  const B plus_three = weight(outer);
  const B minus_one = weight(inner - apart);
  const B minus_three = weight(outer - 3 * apart);

  // Take the moments, and mirror the mean back.
  const B outers = plus_three + minus_three;
  const B reciprocal = 1 / (plus_one + minus_one + outers);
  const B mean = (plus_one - minus_one + 3 * (plus_three - minus_three)) * reciprocal;
  const B variance = at_least(1 + 8 * outers * reciprocal - mean * mean, 0);
  return {mean.each([&](auto x, Index n) ALWAYS_INLINE { return signed_as(x, point.part[n]); }), variance};
}

template <Index LEVELS, class B> INLINE Moments<B> posterior(B point, B curve) {
  if constexpr (LEVELS == 4) return posterior_of_four(point, curve);
  else return posterior<LEVELS>(point, curve, [](Index, B logit) ALWAYS_INLINE { return logit; });
}

}  // namespace
