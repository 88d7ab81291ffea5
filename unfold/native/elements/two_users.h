// The guided detector for two users, as in guided/two_users.py. It tries every point of one user, the root,
// and slices the other, both ways round. It forms neither G nor an inverse, so float32 serves any channel.
#pragma once
#include "elements/problem.h"

namespace {

template <class T> struct ElementTwoUsers {
  using V = Lanes<T>;
  using P = Pair<T>;
  static constexpr T QUIETEST = 1e-12;  // over a user's mean power; float32 samples resolve no less
  static constexpr T FAINT = 1e-9;      // in deviations of the noise; one over it bounds the samples
  static constexpr T BLURRED = 8;       // noise blurs levels that lie fewer nats apart

  // Up to a constant, the log-likelihood is -|u - a other - b root|^2 - |v - d root|^2.
  struct Triangle {
    V a, d;
    P b, u, v;
  };

  ElementProblem<T> &problem;
  const Job &job;
  Triangle of_root[2];
  V whitener, over_rest;  // one over the noise's deviation, and over the length of the second column's rest
  P cosine;               // the rotation from the triangle of user 1 to that of user 0
  V sine;
  V sinr[2];

  ElementTwoUsers(ElementProblem<T> &problem, Arena &) : problem(problem), job(problem.job) {}

  // No channel needs a second pass, so the feed has nothing to note.
  template <class Feed> INLINE bool prepare(Feed &) {
    factorise();
    return true;
  }

  NOT_INLINE void detect() {
    project();
    if (job.prior) problem.take_prior();
    if (job.x) decide();
    for (Index k = 0; job.llr && k < 2; k++)
      with_levels(problem.modulations[k].levels, [&](auto levels) ALWAYS_INLINE { demap<levels>(k); });
  }

 private:
  // BPSK has real symbols, so only the real part of an inner product counts.
  INLINE P on_axes(P a) const { return {a[RE], job.axes == 2 ? a[IM] : V{}}; }

  // Gram-Schmidt leaves a unit vector in the first column of h, and what is orthogonal to it in the second.
  NOT_INLINE void factorise() {
    // Measure the columns, and make the noise's variance one.
    P *const h = problem.h;
    V first = {};
    V second = {};
    P cross = {};
    each(job.antennas, [&](Index n) ALWAYS_INLINE {
      first += squared_size(h[2 * n]);
      second += squared_size(h[2 * n + 1]);
      cross = plus_conjugate_product(cross, h[2 * n], h[2 * n + 1]);
    });
    const V power = (first + second) / 2;
    const V least = at_least(power * at_least(QUIETEST, T(fixed_noise(job))), splat(Real<T>::tiny));
    whitener = 1 / root(at_least(at_most(problem.noise_var, power / QUIETEST), least)) + 0 * power;

    // Take the first column out of the second.
    const V over_first = 1 / root(at_least(first, splat(Real<T>::tiny)));
    const P leak = on_axes(cross) * over_first;
    V rest = {};
    each(job.antennas, [&](Index n) ALWAYS_INLINE {
      h[2 * n] = h[2 * n] * over_first;
      h[2 * n + 1] = plus_product(h[2 * n + 1], -leak, h[2 * n]) * whitener;
      rest += squared_size(h[2 * n + 1]);
    });
    over_rest = 1 / root(at_least(rest, splat(FAINT * FAINT)));
    const V a = first * over_first * whitener;
    const V d = rest * over_rest;
    const P b = leak * whitener;
    set_triangle(1, a, b, d);

    // A Givens rotation puts the second column first.
    const V square = squared_size(b) + d * d;
    const V over_second = 1 / root(at_least(square, splat(Real<T>::tiny)));
    cosine = b * over_second;
    sine = square < Real<T>::tiny ? splat(T(1)) : d * over_second;
    set_triangle(0, square * over_second, conjugate(cosine) * a, sine * a);
  }

  // Notes user k's SINR after LMMSE, and its triangle for symbols in half distances.
  INLINE void set_triangle(Index k, V a, P b, V d) {
    const T over_noise = job.axes == 2 ? 1 : 2;  // BPSK meets only the real half of the noise
    sinr[k] = over_noise * (d * d + squared_size(b) / (1 + over_noise * a * a));
    const T unit = problem.half_distance * problem.modulations[k].gain;
    of_root[k].a = at_least(a * (problem.half_distance * problem.modulations[1 - k].gain), splat(FAINT));
    of_root[k].b = b * unit;
    of_root[k].d = d * unit;
  }

  // Finds y's coordinates in both triangles.
  INLINE void project() {
    const P *const h = problem.h;
    const P *const y = problem.y;
    P u = {};
    P v = {};
    each(job.antennas, [&](Index n) ALWAYS_INLINE { u = plus_conjugate_product(u, h[2 * n], y[n]); });
    u = on_axes(u);
    each(job.antennas, [&](Index n) ALWAYS_INLINE {
      v = plus_conjugate_product(v, h[2 * n + 1], plus_product(y[n], -u, h[2 * n]));
    });
    problem.invalid = 0 * u[RE] + 0 * v[RE] + 0 * whitener;

    // Bound them, so that no square overflows.
    u = at_most(at_least(u * whitener, -1 / FAINT), 1 / FAINT);
    v = at_most(at_least(on_axes(v) * over_rest * whitener, -1 / FAINT), 1 / FAINT);
    of_root[1].u = u;
    of_root[1].v = v;
    of_root[0].u = plus_conjugate_product(v * sine, cosine, u);
    of_root[0].v = plus_product(u * sine, -cosine, v);

    // BPSK is searched as QPSK, with imaginary parts that one point fits exactly.
    for (Index k = 0; job.axes == 1 && k < 2; k++) {
      of_root[k].u[IM] = of_root[k].a + of_root[k].b[RE];
      of_root[k].v[IM] = of_root[k].d;
    }
  }

  // Where the other user's estimate lies, given the root. Its levels are counted 0, 1, 2 and so on.
  struct Other {
    V weight, last;  // of a squared error, and the last level
    P centre, leak;  // the estimate is centre + leak * root

    INLINE Other(const Triangle &triangle, Index levels)
        : weight(4 * triangle.a * triangle.a), last(splat(T(levels - 1))) {
      const V unit = T(0.5) / triangle.a;
      centre = triangle.u * unit + last / 2;
      leak = -triangle.b * unit;
    }

    INLINE P nearest(P z) const {
      return z.each([&](V x, Index) ALWAYS_INLINE { return rounded(clip(x, V{}, last)); });
    }
  };

  // Writes the extrinsic LLRs of user k.
  template <Index LEVELS> NOT_INLINE void demap(Index k) {
    const Other other(of_root[k], problem.modulations[1 - k].levels);
    P own[LEVELS];
    P best[LEVELS];
    const V sliced = 1 - weigh_levels<LEVELS>(k, other, own);
    if (job.prior) {
      // With a prior, the likeliest level of the other user need not be the nearest.
      const P *const logits = problem.prior_logits + (1 - k) * MOST_LEVELS;
      tabulate<LEVELS>(Index(LEVELS), other, own, best, [&](P z) ALWAYS_INLINE {
        P most = P{} - Real<T>::huge;
        each(problem.modulations[1 - k].levels, [&](Index l) ALWAYS_INLINE {
          most = at_least(logits[l] - (z - T(l)) * (z - T(l)) * other.weight, most);
        });
        return sliced * (most[RE] + most[IM]);
      });
    } else {
      const V weight = -sliced * other.weight;
      tabulate<LEVELS>(Constant<LEVELS>(), other, own, best,
                       [&](P z) ALWAYS_INLINE { return weight * squared_size(z - other.nearest(z)); });
    }

    // Sum over the levels of each axis. An idle user gets zeros.
    each(Index(2), [&](Index axis) ALWAYS_INLINE {
      V logits[LEVELS];
      unrolled<LEVELS>([&](Index l) ALWAYS_INLINE { logits[l] = best[l][axis]; });
      unrolled<BITS_OF<LEVELS>>([&](Index bit) ALWAYS_INLINE {
        const V llr = exact_llr<LEVELS, T>(logits, bit) - problem.prior[k * MOST_AXIS_BITS + bit][axis];
        problem.llr[k * MOST_AXIS_BITS + bit][axis] = sinr[k] == 0 ? V{} : llr;
      });
    });
  }

  // Writes the part of the logit that each of the root's axes decides alone. Where noise blurs the other
  // user's levels, a Gaussian stands in for a share of them. It returns that share.
  template <Index LEVELS> INLINE V weigh_levels(Index k, const Other &other, P *own) const {
    const Triangle &triangle = of_root[k];
    Moments<P> known = {P{}, P{} + problem.modulations[1 - k].energy};
    if (job.prior) known = problem.prior_of(1 - k);
    const V snr = problem.over_axes(known.variance) * other.weight * (T(0.5) / job.axes);
    const V share = at_least(BLURRED - other.weight, V{}) / (BLURRED + snr);
    const V weight = share / (1 + snr);
    const P slope =
        plus_conjugate_product(P{}, triangle.b, triangle.u - known.mean * triangle.a) * (2 * weight);
    const V curve = squared_size(triangle.b) * weight;
    unrolled<LEVELS>([&](Index l) ALWAYS_INLINE {
      const T level = 2 * l + 1 - LEVELS;
      const P error = triangle.v - triangle.d * level;
      own[l] = (slope - curve * level) * level - error * error;
    });
    if (job.prior)
      unrolled<LEVELS>([&](Index l)
                           ALWAYS_INLINE { own[l] = own[l] + problem.prior_logits[k * MOST_LEVELS + l]; });
    return share;
  }

  // Writes the greatest logit of any vector that has each level on each of the root's axes.
  template <Index LEVELS, class Columns, class OfOther>
  static INLINE void tabulate(Columns columns, const Other &other, const P *own, P *best, OfOther of_other) {
    // Work out where each imaginary level moves the other user's estimate.
    P start[LEVELS];
    unrolled<LEVELS>([&](Index l) ALWAYS_INLINE {
      start[l] = other.centre + P{-other.leak[IM], other.leak[RE]} * T(2 * l + 1 - LEVELS);
      best[l][IM] = splat(-Real<T>::huge);
    });

    // Try the points, a row for each real level.
    each(LEVELS, [&](Index re) ALWAYS_INLINE {
      const P shift = other.leak * T(2 * re + 1 - LEVELS);
      V most = splat(-Real<T>::huge);
      each(columns, [&](Index im) ALWAYS_INLINE {
        const V logit = of_other(start[im] + shift) + own[im][IM];
        most = at_least(logit, most);
        best[im][IM] = at_least(logit + own[re][RE], best[im][IM]);
      });
      best[re][RE] = most + own[re][RE];
    });
  }

  // Writes the likeliest vector. An idle user gets zero.
  NOT_INLINE void decide() {
    // Find the root's best point.
    const Triangle &triangle = of_root[1];
    const Index levels = problem.modulations[1].levels;
    const Other other(triangle, problem.modulations[0].levels);
    V least = splat(Real<T>::huge);
    P best = P{} + 1;
    for (Index re = 1 - levels; re < levels; re += 2)
      for (Index im = 1 - levels; im < levels; im += 2) {
        const P point = {splat(T(re)), splat(T(im))};
        const P z = plus_product(other.centre, other.leak, point);
        const V cost =
            squared_size(triangle.v - point * triangle.d) + other.weight * squared_size(z - other.nearest(z));
        best = {cost < least ? point[RE] : best[RE], cost < least ? point[IM] : best[IM]};
        least = at_most(least, cost);
      }

    // Slice the other user.
    problem.x[0] = 2 * other.nearest(plus_product(other.centre, other.leak, best)) - other.last;
    problem.x[1] = best;
    for (Index k = 0; k < 2; k++) problem.x[k] = problem.x[k] * (sinr[k] == 0 ? V{} : splat(T(1)));
  }
};

}  // namespace
