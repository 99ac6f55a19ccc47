/* Sums and extremes of states, each in one pass. reductions.py defines SPECIES before this text.

   A state is taken as a flat array, in groups of whole nodes. Each place in a group has sums of its
   own, so the compiler can use vector instructions without reordering any sum. */

#include <math.h>
#include <stdint.h>

enum { GROUP = SPECIES < 8 ? 4 * SPECIES : SPECIES, CHUNK = 32 * GROUP };

/* Runs the statements for each entry i below `count`, whose place in its group is j. */
#define EACH_ENTRY(count, ...)                                                \
  do {                                                                        \
    int64_t start = 0;                                                        \
    for (; start + GROUP <= (count); start += GROUP)                          \
      _Pragma("GCC unroll 1") for (int j = 0; j < GROUP; j++) {               \
        const int64_t i = start + j;                                          \
        __VA_ARGS__;                                                          \
      }                                                                       \
    for (int64_t j = 0, i = start; i < (count); j++, i++) { __VA_ARGS__; }    \
  } while (0)
#define EACH_PLACE for (int j = 0, s = 0; j < GROUP; j++, s = j % SPECIES)

typedef struct {
  double mean[SPECIES], squares[SPECIES], low[SPECIES], high[SPECIES], change[SPECIES];
  double volume[SPECIES];
} Moments;

/* Over one rank, which has the volume `whole`. The squares are about a nodal value at first, so
   that a faint pattern does not cancel against its mean. */
void moments(int64_t count, const double *restrict volumes, double whole, const double *restrict u,
             const double *restrict former, Moments *restrict out) {
  double centre[GROUP], low[GROUP], high[GROUP];
  double sum[GROUP] = {0}, squares[GROUP] = {0}, change[GROUP] = {0};
  EACH_PLACE centre[j] = count ? u[s] : 0, low[j] = INFINITY, high[j] = -INFINITY;
  EACH_ENTRY(count, {
    const double offset = u[i] - centre[j], step = u[i] - former[i];
    low[j] = u[i] < low[j] ? u[i] : low[j];
    high[j] = u[i] > high[j] ? u[i] : high[j];
    sum[j] += volumes[i] * offset;
    squares[j] += volumes[i] * offset * offset;
    change[j] += volumes[i] * step * step;
  });
  EACH_PLACE if (j != s) {
    low[s] = fmin(low[s], low[j]), high[s] = fmax(high[s], high[j]);
    sum[s] += sum[j], squares[s] += squares[j], change[s] += change[j];
  }
  for (int s = 0; s < SPECIES; s++) {
    const double offset = whole ? sum[s] / whole : 0;
    out->mean[s] = centre[s] + offset, out->squares[s] = squares[s] - offset * sum[s];
    out->low[s] = low[s], out->high[s] = high[s];
    out->change[s] = change[s], out->volume[s] = whole;
  }
}

/* Joins the ranks' moments (Chan, Golub and LeVeque 1983). The squares become root mean squares. */
void join(int64_t ranks, const Moments *restrict parts, Moments *restrict out) {
  *out = parts[0];
  for (int s = 0; s < SPECIES; s++) {
    for (const Moments *part = parts + 1; part < parts + ranks; part++) {
      const double gap = part->mean[s] - out->mean[s], volume = out->volume[s] + part->volume[s];
      const double share = volume ? part->volume[s] / volume : 0;
      out->squares[s] += part->squares[s] + gap * gap * share * out->volume[s];
      out->mean[s] += gap * share, out->change[s] += part->change[s], out->volume[s] = volume;
      out->low[s] = fmin(out->low[s], part->low[s]);
      out->high[s] = fmax(out->high[s], part->high[s]);
    }
    out->squares[s] = sqrt(fabs(out->squares[s]) / out->volume[s]);
    out->change[s] = sqrt(fabs(out->change[s]) / out->volume[s]);
  }
}

/* A value u may err by min(relative |u| + absolute, cap). */
typedef struct {
  double relative[SPECIES], absolute[SPECIES], cap[SPECIES], mean_scale[SPECIES];
} Limits;

#define SPREAD(name)  \
  double name[GROUP]; \
  EACH_PLACE name[j] = limits->name[s]
#define ALLOWED(u)                                         \
  double allowed = relative[j] * fabs(u) + absolute[j];    \
  allowed = allowed < cap[j] ? allowed : cap[j]

void allowed_errors(int64_t count, const Limits *limits, const double *restrict u,
                    double *restrict out) {
  SPREAD(relative); SPREAD(absolute); SPREAD(cap);
  EACH_ENTRY(count, ALLOWED(u[i]); out[i] = allowed);
}

/* For the error that is the weighted sum of `terms` states, `out` gets this rank's part of each
   species' mean, and last the sum of the scaled squares. That leaves out the `exempt` values, if
   there are any. With `apart`, `out` holds the whole means at first, and a species that has a
   `mean_scale` has its mean measured against that. */
void scaled_squares(int64_t count, const Limits *limits, const double *restrict volumes,
                    double measure, const double *restrict u, const uint8_t *exempt, int64_t terms,
                    const double *weights, const double *const *states, double *restrict out,
                    int64_t apart) {
  SPREAD(relative); SPREAD(absolute); SPREAD(cap);
  double mean[GROUP] = {0}, lift[GROUP] = {0};
  EACH_PLACE if (apart && limits->mean_scale[s])
    mean[j] = out[s], lift[j] = out[s] / limits->mean_scale[s];
  double integral[GROUP] = {0}, squares[GROUP] = {0};
  for (int64_t first = 0; first < count; first += CHUNK) {
    const int64_t size = count - first < CHUNK ? count - first : CHUNK;
    double error[CHUNK];
    for (int64_t i = 0; i < size; i++) error[i] = weights[0] * states[0][first + i];
    for (int64_t k = 1; k < terms; k++)
      for (int64_t i = 0; i < size; i++) error[i] += weights[k] * states[k][first + i];
    EACH_ENTRY(size, {
      ALLOWED(u[first + i]);
      integral[j] += volumes[first + i] * error[i];
      error[i] = (error[i] - mean[j]) / allowed + lift[j];
    });
    if (exempt)
      for (int64_t i = 0; i < size; i++) error[i] = exempt[first + i] ? 0 : error[i];
    EACH_ENTRY(size, squares[j] += error[i] * error[i]);
  }
  for (int s = 0; s <= SPECIES; s++) out[s] = 0;
  EACH_PLACE out[s] += integral[j] / measure, out[SPECIES] += squares[j];
}
