/* Puts the C library in the place of a base station's equaliser and demapper. It is both C and C++.
 *
 *     make install PREFIX=$HOME/.local
 *     unfold-export guided schedule.h
 *     cc -O2 -I. examples/ports.c $(pkg-config --cflags --libs unfold) -o ports && ./ports
 *
 * This host has an array of bfloat16 for each port, and a channel estimate for each resource element. It
 * demodulates one OFDM symbol at a time, into int8 LLRs as [element][layer][bit].
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "unfold.h"
#include "schedule.h"

/* ---- The glue. */

enum { MOST_PORTS = 8, MOST_LAYERS = 4 };

/* Call this once for each thread. */
unfold_status create_demodulator(unfold_receiver **receiver) {
  unfold_limits limits;
  memset(&limits, 0, sizeof limits);
  limits.size = sizeof limits;
  limits.antennas = MOST_PORTS;
  limits.users = MOST_LAYERS;
  return unfold_receiver_create(unfold_schedule_bytes, sizeof unfold_schedule_bytes, &limits, receiver);
}

/* `samples` has a pointer for each port, and `estimates` [layers][ports] of them. */
unfold_status demodulate_symbol(unfold_receiver *receiver, int ports, int layers, int bits, int elements,
                                const void *const *samples, const void *const *estimates,
                                const float *noise_vars, int8_t *llr, float *sinr) {
  uint8_t bits_of_layers[MOST_LAYERS];
  memset(bits_of_layers, bits, sizeof bits_of_layers);
  unfold_slot slot;
  memset(&slot, 0, sizeof slot);
  slot.size = sizeof slot;
  slot.antennas = ports;
  slot.users = layers;
  slot.bits = bits_of_layers;
  slot.subcarriers = elements;
  slot.symbols = 1;

  /* Point to the host's arrays. A port with the variance zero is left out. */
  slot.y_ports = samples;
  slot.y.type = UNFOLD_BFLOAT16;
  slot.y.subcarrier = 1;
  slot.h_ports = estimates;
  slot.h_ports_per_user = 1;
  slot.h.type = UNFOLD_BFLOAT16;
  slot.h.subcarrier = 1;
  slot.noise.data = noise_vars;
  slot.noise.kind = UNFOLD_PER_ANTENNA;

  /* Say what its decoder and its scheduler take. */
  slot.llr = llr;
  slot.format.type = UNFOLD_INT8;
  slot.format.scale = UNFOLD_INT8_SCALE;
  slot.format.limit = 120;
  slot.format.positive_for_zero = 1;
  slot.format.user = bits;
  slot.format.subcarrier = layers * bits;
  slot.sinr = sinr;
  return unfold_slot_llrs(receiver, &slot);
}

/* ---- A stand-in for the host: two layers of 16-QAM on iid channels, and four ports of which one is dead. */

enum { PORTS = 4, LAYERS = 2, BITS = 4, ELEMENTS = 273 * 12, SYMBOLS = 14 };
static const float NOISE_VARS[PORTS] = {0.1f, 0.1f, 0, 0.2f};

static uint16_t *y[PORTS], *h[LAYERS][PORTS];
static int8_t sent[ELEMENTS][LAYERS][BITS], received[ELEMENTS][LAYERS][BITS];

static float gaussian(float variance) {
  const double u = (rand() + 1.0) / (RAND_MAX + 1.0);
  const double v = rand() / (RAND_MAX + 1.0);
  return (float)(sqrt(-2 * variance * log(u)) * cos(6.283185307 * v));
}

static void put(uint16_t *array, int element, float re, float im) {
  const float both[2] = {re, im};
  uint32_t words[2];
  memcpy(words, both, sizeof words);
  for (int i = 0; i < 2; i++) array[2 * element + i] = (uint16_t)((words[i] + 0x8000) >> 16);
}

static void transmit(int element) {
  for (int i = 0; i < LAYERS * BITS; i++) sent[element][i / BITS][i % BITS] = rand() >> 8 & 1;
  for (int n = 0; n < PORTS; n++) {
    /* Add each layer's symbol to the noise. */
    float re = gaussian(NOISE_VARS[n] / 2);
    float im = gaussian(NOISE_VARS[n] / 2);
    for (int k = 0; k < LAYERS; k++) {
      const int8_t *const b = sent[element][k];
      const float symbol_re = (1 - 2 * b[0]) * (1 + 2 * b[2]) / sqrtf(10);
      const float symbol_im = (1 - 2 * b[1]) * (1 + 2 * b[3]) / sqrtf(10);
      const float gain_re = gaussian(NOISE_VARS[n] ? 0.5f : 0);
      const float gain_im = gaussian(NOISE_VARS[n] ? 0.5f : 0);
      re += gain_re * symbol_re - gain_im * symbol_im;
      im += gain_re * symbol_im + gain_im * symbol_re;
      put(h[k][n], element, gain_re, gain_im);
    }
    put(y[n], element, re, im);
  }
}

static void check(unfold_status status) {
  if (!status) return;
  fprintf(stderr, "%s\n", unfold_message(status));
  exit(1);
}

static uint16_t *new_array(void) {
  uint16_t *const array = (uint16_t *)calloc(ELEMENTS, 2 * sizeof *array);
  check(array ? UNFOLD_OK : UNFOLD_NO_MEMORY);
  return array;
}

int main(void) {
  unfold_receiver *receiver;
  check(create_demodulator(&receiver));
  const void *samples[PORTS];
  const void *estimates[LAYERS * PORTS];
  for (int n = 0; n < PORTS; n++) samples[n] = y[n] = new_array();
  for (int i = 0; i < LAYERS * PORTS; i++) estimates[i] = h[i / PORTS][i % PORTS] = new_array();

  long errors = 0;
  float sinr[LAYERS];
  for (int symbol = 0; symbol < SYMBOLS; symbol++) {
    for (int element = 0; element < ELEMENTS; element++) transmit(element);
    check(demodulate_symbol(receiver, PORTS, LAYERS, BITS, ELEMENTS, samples, estimates, NOISE_VARS,
                            (int8_t *)received, sinr));
    for (size_t i = 0; i < sizeof sent; i++) errors += (((int8_t *)received)[i] < 0) != ((int8_t *)sent)[i];
  }
  unfold_receiver_destroy(receiver);

  printf("bit error rate: %.2e\n", (double)errors / (SYMBOLS * sizeof sent));
  for (int k = 0; k < LAYERS; k++) printf("SINR of layer %d: %.1f dB\n", k, 10 * log10(sinr[k]));
  return 0;
}
