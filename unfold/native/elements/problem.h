// The layout for few users: each lane has a resource element of its own, so the code reads as the scalar
// formula. This file goes from y and H to G and b, as system/problem.py does. The unit of the symbols is the
// half distance, so each user's levels are the odd integers up to its own outermost.
#pragma once
#include "elements/matrix.h"
#include "runtime/memory.h"
#include "system/labels.h"
#include "system/precision.h"

namespace {

// A user's modulation.
template <class T> struct Modulation {
  Index levels, bits;  // of an axis
  T energy;            // the mean square of the levels
  T gain;              // which goes into its column of H, as in mixed_constellation.py
};

template <class T> struct ElementProblem {
  using V = Lanes<T>;
  using P = Pair<T>;

  const Job &job;
  const Index users, dimension;
  const T half_distance;
  const T least_loading;  // what the rounding of G leaves visible
  Modulation<T> *modulations;

  // The inputs, which a feed loads.
  P *h, *y;  // [antennas, users] and [antennas]
  V noise_var = {};
  P *prior;  // [users, MOST_AXIS_BITS]

  // The outputs, which it stores.
  P *llr, *x;  // like the prior; and [users], in half distances

  P *gram, *b;
  V scale = {};     // gives G a mean diagonal of one
  V noise = {};     // the variance of a real sample, after that
  V nu = {};        // and in half distances
  V over_nu = {};   // one over that
  V invalid = {};   // zero, or NaN if an input is not finite
  P *prior_logits;  // [users, MOST_LEVELS]

  ElementProblem(const Job &job, Arena &arena)
      : job(job),
        users(job.users),
        dimension(job.axes * job.users),
        half_distance(job.margin),
        least_loading(2 * dimension * Real<T>::eps),
        modulations(arena.take<Modulation<T>>(users)),
        h(arena.reserve<P>(job.antennas * users)),
        y(arena.reserve<P>(job.antennas)),
        prior(arena.take<P>(users * MOST_AXIS_BITS)),
        llr(arena.take<P>(users * MOST_AXIS_BITS)),
        x(arena.take<P>(users)),
        gram(arena.take<P>(users * users)),
        b(arena.take<P>(users)),
        prior_logits(arena.reserve<P>(users * MOST_LEVELS)) {
    for (Index k = 0; modulations && k < users; k++) {
      const Index levels = job.user_bits ? 1 << job.user_bits[k] / 2 : job.levels;
      const double gain = sqrt(double(job.levels * job.levels - 1) / (levels * levels - 1));
      modulations[k] = {levels, __builtin_ctzll(levels), T(levels * levels - 1) / 3, T(gain)};
    }
  }

  INLINE V diagonal(Index k) const { return gram[k * users + k][RE]; }

  // The sum over a user's axes. BPSK has only the real one.
  INLINE V over_axes(P a) const { return job.axes == 2 ? a[RE] + a[IM] : a[RE]; }

  // Forms G from the loaded channels.
  NOT_INLINE void reduce_channel() {
    with_users<T>(users, [&](auto known) ALWAYS_INLINE { form_gram(known); });
    const V scaled = at_least(noise_var * scale, splat(T(fixed_noise(job))));
    noise = clip(scaled * (T(job.axes) / 2), splat(least_loading), splat(T(1e12))) * (T(1) / job.axes);
    nu = noise * (1 / (half_distance * half_distance));
    over_nu = 1 / nu;
  }

  // Forms b from the loaded vectors, and takes their priors.
  NOT_INLINE void reduce_vector() {
    V sum = noise;
    with_users<T>(users, [&](auto known) ALWAYS_INLINE {
      adjoint_product<P>({h, known}, job.antennas, known, {y, 1}, [&](Index k, P matched) ALWAYS_INLINE {
        const V unit = scale * (modulations[k].gain / half_distance);
        b[k] = {matched[RE] * unit, job.axes == 2 ? matched[IM] * unit : V{}};
        sum += b[k][RE] + diagonal(k);
      });
    });
    invalid = 0 * sum;
    if (job.prior) take_prior();
  }

  // Forms the logits of the levels from the loaded priors.
  NOT_INLINE void take_prior() {
    for (Index k = 0; k < users; k++)
      with_levels(modulations[k].levels, [&](auto levels) {
        each(Index(2), [&](Index axis) ALWAYS_INLINE {
          level_logits<levels, T>(&prior[k * MOST_AXIS_BITS][axis], nullptr, 2,
                                  &prior_logits[k * MOST_LEVELS][axis], 2);
        });
      });
  }

  // Returns the mean and the variance of a user's levels under the prior.
  NOT_INLINE Moments<P> prior_of(Index k) const {
    Moments<P> both = {};
    with_levels(modulations[k].levels, [&](auto levels) {
      each(job.axes, [&](Index axis) ALWAYS_INLINE {
        const Moments<V> own = prior_moments<levels, T>(&prior_logits[k * MOST_LEVELS][axis], 2);
        both.mean[axis] = own.mean;
        both.variance[axis] = own.variance;
      });
    });
    return both;
  }

  // Writes the extrinsic LLRs of a user whose level a has the log-likelihood slope a - curve a^2 / 2.
  NOT_INLINE void demap(Index k, const P &slope, const P &curve, P *out) const {
    with_levels(modulations[k].levels, [&](auto levels) ALWAYS_INLINE {
      each(Index(2), [&](Index axis) ALWAYS_INLINE {
        V logits[levels];
        each(levels, [&](Index l) ALWAYS_INLINE {
          const T level = 2 * l + 1 - levels;
          logits[l] = level * slope[axis] - (level * level - 1) / 2 * curve[axis];
        });
        if (job.prior)
          each(levels, [&](Index l) ALWAYS_INLINE { logits[l] += prior_logits[k * MOST_LEVELS + l][axis]; });
        unrolled<BITS_OF<levels>>([&](Index bit) ALWAYS_INLINE {
          out[bit][axis] = exact_llr<levels, T, true>(logits, bit) - prior[k * MOST_AXIS_BITS + bit][axis];
        });
      });
    });
  }

 private:
  template <class Users> INLINE void form_gram(Users users) {
    // Form the upper triangle.
    V trace = {};
    each(users, [&](Index j) ALWAYS_INLINE {
      adjoint_product<P>({h, users}, job.antennas, j + 1, {h + j, users},
                         [&](Index i, P entry) ALWAYS_INLINE { gram[i * users + j] = entry; });
      trace += gram[j * users + j][RE];
    });
    const V power = trace * (T(1) / users);
    scale = power < Real<T>::tiny ? splat(T(1)) : 1 / power;

    // Scale and mirror it. BPSK keeps only the real part.
    each(users, [&](auto j) ALWAYS_INLINE {
      const V by_column = scale * modulations[j].gain;
      gram[j * users + j] = {gram[j * users + j][RE] * by_column * modulations[j].gain, V{}};
      each(j, [&](Index i) ALWAYS_INLINE {
        const P entry = gram[i * users + j] * (by_column * modulations[i].gain);
        gram[i * users + j] = {entry[RE], job.axes == 2 ? entry[IM] : V{}};
        gram[j * users + i] = conjugate(gram[i * users + j]);
      });
    });
  }
};

}  // namespace
