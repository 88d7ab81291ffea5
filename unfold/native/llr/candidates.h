// The best of the candidates that a detector examines, as in llr/candidates.py. A cost is |Hs - y|^2, less
// the log of the prior in the same unit. With a candidate come its neighbours, which differ in one entry.
#pragma once
#include "system/linear.h"

namespace {

template <class T> struct Candidates {
  using V = Lanes<T>;

  const System<T> &system;
  const Prior<T> &prior;
  const bool listing;  // whether LLRs are wanted
  V *costs;            // [levels] vectors: the least cost with each level in each entry
  V *q;                // Gs - b of the candidate in hand
  V *best, *best_q;
  V *reciprocal;       // of G's diagonal
  V *change, *target;  // for each entry, what its best move does to the cost, and the level that it goes to
  V *scratch;
  T least = 0;  // the cost of `best`

  Candidates(const Linear<T> &linear, Arena &arena)
      : system(linear.system),
        prior(linear.prior),
        listing(system.job.llr || system.job.logits),
        costs(system.vector(arena, system.alphabet.levels)),
        q(system.vector(arena)),
        best(system.vector(arena)),
        best_q(system.vector(arena)),
        reciprocal(system.vector(arena)),
        change(system.vector(arena)),
        target(system.vector(arena)),
        scratch(system.vector(arena)) {}

  void clear() {
    least = INFINITY;
    for (Index r = 0; r < system.regs; r++)
      reciprocal[r] = 1 / at_least(system.diagonal[r], splat(Real<T>::eps));
    for (Index i = 0; listing && i < system.alphabet.levels * system.regs; i++)
      costs[i] = splat(Real<T>::huge);
  }

  // Examines s, and s after the best move of one entry. Returns whether `best` has changed.
  // USERS is the number of users if it is known when compiling, or zero.
  // `meanwhile` is the caller's work that can hide in the wait for the product.
  template <Index USERS, class Work>
  INLINE bool examine(const Received<T> &received, const V *s, Work meanwhile) {
    const Index users = USERS ? USERS : system.job.users;
    const Index regs = registers<T>(users);
    product(system.channel.gram, system.stride, s, users, q);
    meanwhile();

    // Find the cost, and each entry's best move.
    V sum = {};
    V gain = {};
    for (Index r = 0; r < regs; r++) {
      const V slope = q[r] - received.b[r];
      const V level = system.alphabet_of(r).quickly(s[r] - slope * reciprocal[r]) * system.live[r];
      const V move = level - s[r];
      const V saved = move * (2 * slope + move * system.diagonal[r]);
      sum += s[r] * (slope - received.b[r]);
      gain = at_most(gain, saved);
      q[r] = slope;
      target[r] = level;
      change[r] = saved;
    }
    T cost = sum_of(sum)[0] + received.energy;
    if (system.job.prior) cost += list_with_prior(s, cost, gain);
    else if (listing) list(s, cost, regs);

    // Keep it if it wins by more than rounding, by which the same candidate may differ from itself.
    cost += least_of(gain)[0];
    if (!(cost < least - 4 * Real<T>::eps * received.energy) && least < INFINITY) return false;
    least = cost;
    keep(s);
    return true;
  }

  // Lists s and its neighbours, without looking for a better candidate.
  void add(const Received<T> &received, const V *s) {
    system.times(system.channel.gram, s, q);
    V sum = {};
    V gain = {};
    for (Index r = 0; r < system.regs; r++) {
      q[r] -= received.b[r];
      sum += s[r] * (q[r] - received.b[r]);
    }
    if (system.job.prior) list_with_prior(s, sum_of(sum)[0] + received.energy, gain);
    else list(s, sum_of(sum)[0] + received.energy, system.regs);
  }

  // Turns the costs into log-probabilities, and returns them.
  V *logits() {
    for (Index i = 0; i < system.alphabet.levels * system.regs; i++) costs[i] *= -1 / (2 * system.noise);
    return costs;
  }

 private:
  INLINE void list(const V *s, T cost, Index regs) {
    for (Index l = 0; l < system.alphabet.levels; l++)
      for (Index r = 0; r < regs; r++) {
        const V move = system.alphabet.level(l) - s[r];
        costs[l * regs + r] =
            at_most(cost + move * (2 * q[r] + move * system.diagonal[r]), costs[l * regs + r]);
      }
  }

  // Lists s, finds the best moves anew, and returns what the prior adds to its cost.
  T list_with_prior(const V *s, T cost, V &gain) {
    const Alphabet<T> &alphabet = system.alphabet;
    const Index regs = system.regs;
    const T unit = -2 * system.noise;

    // What the prior charges each entry of s goes to `scratch`.
    V sum = {};
    for (Index r = 0; r < regs; r++) {
      V own = {};
      for (Index l = 0; l < alphabet.levels; l++)
        own = magnitude(alphabet.level(l) - s[r]) < alphabet.half_distance ? prior.logits[l * regs + r] : own;
      scratch[r] = unit * own;
      sum += scratch[r];
    }
    const T added = sum_of(sum)[0];

    // Try each level in each entry.
    gain = V{};
    for (Index r = 0; r < regs; r++) {
      change[r] = V{};
      target[r] = s[r];
      for (Index l = 0; l < alphabet.levels; l++) {
        const V level = alphabet.level(l) * system.live[r];
        const V move = level - s[r];
        const V step =
            move * (2 * q[r] + move * system.diagonal[r]) + unit * prior.logits[l * regs + r] - scratch[r];
        costs[l * regs + r] = at_most(cost + added + step, costs[l * regs + r]);
        target[r] = step < change[r] ? level : target[r];
        change[r] = at_most(change[r], step);
      }
      gain = at_most(gain, change[r]);
    }
    return added;
  }

  // Makes s, with the one move that saves most, the best candidate.
  void keep(const V *s) {
    for (Index r = 0; r < system.regs; r++) scratch[r] = 1 / (Real<T>::eps - at_most(change[r], V{}));
    const Index i = at_most(index_of_least<T>(scratch, system.regs), system.end - 1);
    const T level = entries<T>(target)[i];
    const T move = level - entries<T>(s)[i];
    const V *column = reinterpret_cast<const V *>(system.channel.gram + i / 2 * system.stride);
    for (Index r = 0; r < system.regs; r++) {
      best[r] = lane_numbers<T>() == T(i - r * WIDTH<T>) ? splat(level) : s[r];
      best_q[r] = q[r] + move * (i & 1 ? times_i(column[r]) : column[r]);
    }
  }
};

}  // namespace
