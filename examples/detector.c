/* A plain C detector for an exported "apsm" or "apsm_plus" schedule, written to be read.
 *
 *     unfold-export uma-16qam schedule.h
 *     cc -O2 -I. examples/detector.c -o detector -lm
 *
 * For each problem it reads N, K and the noise variance, then H by rows and y as (re, im) pairs,
 * from standard input. It prints the K estimates as (re, im) pairs on one line.
 */
#include <float.h>
#include <math.h>
#include <stdio.h>

#include "schedule.h"

#define MAX_N 256
#define MAX_K 64
#define MAX_D (2 * MAX_K)
#define A_MAX ((UNFOLD_LEVELS - 1) * UNFOLD_MARGIN)

/* The real-valued problem, scaled so that G has a mean diagonal of one. M is the metric. */
static float G[MAX_D][MAX_D], M[MAX_D][MAX_D], b[MAX_D], energy, rho_unit;
static int D;

static float clip(float x, float low, float high) { return fminf(fmaxf(x, low), high); }

static float nearest(float x) {
  const float cell = rintf(x * (0.5f / UNFOLD_MARGIN) - 0.5f);
  return (clip(cell, -UNFOLD_LEVELS / 2, UNFOLD_LEVELS / 2 - 1) + 0.5f) * 2 * UNFOLD_MARGIN;
}

static float dot(const float *u, const float *v) {
  float sum = 0;
  for (int i = 0; i < D; i++) sum += u[i] * v[i];
  return sum;
}

/* Returns |Hz - y|^2 and writes its gradient. */
static float residual(const float *z, float *g) {
  for (int i = 0; i < D; i++) g[i] = 2 * (dot(G[i], z) - b[i]);
  return energy + dot(z, g) / 2 - dot(z, b);
}

static void set_metric(void) {
  for (int i = 0; i < D; i++)
    for (int j = 0; j < D; j++) {
#if defined UNFOLD_METRIC_GRAM
      M[i][j] = G[i][j] + (i == j) * UNFOLD_LOAD * fmaxf(G[i][i], FLT_EPSILON);
#elif defined UNFOLD_METRIC_DIAGONAL
      M[i][j] = (i == j) / fmaxf(G[i][i], FLT_EPSILON);
#else
      M[i][j] = i == j;
#endif
    }
#ifdef UNFOLD_METRIC_GRAM
  for (int k = 0; k < D; k++) { /* Gauss-Jordan elimination in place */
    const float pivot = M[k][k];
    M[k][k] = 1;
    for (int j = 0; j < D; j++) M[k][j] /= pivot;
    for (int i = 0; i < D; i++) {
      if (i == k) continue;
      const float factor = M[i][k];
      M[i][k] = 0;
      for (int j = 0; j < D; j++) M[i][j] -= factor * M[k][j];
    }
  }
#endif
}

static void set_problem(int N, int K, float h[][MAX_K][2], float y[][2], float noise_var) {
  static float H[2 * MAX_N][MAX_D];
  float power = 0;
  D = UNFOLD_AXES * K;
  for (int n = 0; n < N; n++)
    for (int k = 0; k < K; k++) {
      H[n][k] = H[N + n][K + k] = h[n][k][0];
      H[N + n][k] = h[n][k][1];
      H[n][K + k] = -h[n][k][1];
      power += (H[n][k] * H[n][k] + H[N + n][k] * H[N + n][k]) / K;
    }
  if (power < FLT_MIN) power = 1;
  energy = 0;
  for (int n = 0; n < N; n++) energy += (y[n][0] * y[n][0] + y[n][1] * y[n][1]) / power;
  for (int i = 0; i < D; i++) {
    b[i] = 0;
    for (int n = 0; n < 2 * N; n++) b[i] += H[n][i] * y[n % N][n / N] / power;
    for (int j = 0; j < D; j++) {
      G[i][j] = 0;
      for (int n = 0; n < 2 * N; n++) G[i][j] += H[n][i] * H[n][j] / power;
    }
  }
  rho_unit = N * noise_var / power;
#ifdef UNFOLD_RHO_UNIT_ABSOLUTE
  rho_unit = 1 / power;
#endif
  set_metric();
}

static float perturbation(int n, float u) {
  const float d = nearest(u) - u;
  float v = clip(d, -unfold_tau[n], unfold_tau[n]);
#if defined UNFOLD_PERTURBATION_L2
  v = d;
#elif defined UNFOLD_PERTURBATION_NONE
  v = 0;
#endif
#ifdef UNFOLD_ALGORITHM_APSM_PLUS
  v *= clip((1 - fabsf(d) / UNFOLD_MARGIN) / unfold_taper[n], 0, 1);
#endif
  return v;
}

static void detect(float *out) {
  float x[MAX_D] = {0}, previous[MAX_D] = {0}, z[MAX_D], g[MAX_D], p[MAX_D], least = INFINITY;
  for (int n = 0; n < UNFOLD_LAYERS; n++) {
#ifdef UNFOLD_ALGORITHM_APSM_PLUS
    const float inertia = unfold_gamma[n], cap = unfold_cap[n];
    const int every = UNFOLD_BEST_EVERY;
#else
    const float inertia = 0, cap = INFINITY;
    const int every = 0;
#endif
    for (int i = 0; i < D; i++) {
      const float u = x[i] + inertia * (x[i] - previous[i]);
      z[i] = u + unfold_beta[n] * perturbation(n, u);
      previous[i] = x[i];
    }
    /* A residual below 8 eps |y|^2 is rounding error. */
    const float rho = fmaxf(unfold_rho[n] * rho_unit, 8 * FLT_EPSILON * energy);
    const float theta = fmaxf(residual(z, g) - rho, 0);
    for (int i = 0; i < D; i++) p[i] = dot(M[i], g);
    const float norm = dot(g, p);
    const float length = norm > FLT_EPSILON * FLT_EPSILON ? fminf(theta / norm, cap) : 0;
    for (int i = 0; i < D; i++) x[i] = clip(z[i] - unfold_mu[n] * length * p[i], -A_MAX, A_MAX);

    if (every) {
      if ((n + 1) % (every ? every : 1) && n + 1 < UNFOLD_LAYERS) continue;
      for (int i = 0; i < D; i++) z[i] = nearest(x[i]);
      const float sliced = residual(z, g);
      if (sliced >= least) continue;
      least = sliced;
    }
    for (int i = 0; i < D; i++) out[i] = x[i];
  }
}

int main(void) {
  static float h[MAX_N][MAX_K][2], y[MAX_N][2];
  float noise_var;
  int N, K;
  while (scanf("%d %d %f", &N, &K, &noise_var) == 3) {
    float x[MAX_D] = {0};
    int complete = N >= 1 && N <= MAX_N && K >= 1 && K <= MAX_K;
    for (int i = 0; complete && i < N * K; i++)
      complete = scanf("%f %f", &h[i / K][i % K][0], &h[i / K][i % K][1]) == 2;
    for (int n = 0; complete && n < N; n++) complete = scanf("%f %f", &y[n][0], &y[n][1]) == 2;
    if (!complete) {
      fprintf(stderr, "Give N <= %d, K <= %d, the noise variance, H and y.\n", MAX_N, MAX_K);
      return 1;
    }
    set_problem(N, K, h, y, noise_var);
    detect(x);
    for (int k = 0; k < K; k++) printf("%.7g %.7g%c", x[k], x[K + k], k + 1 < K ? ' ' : '\n');
  }
  return 0;
}
