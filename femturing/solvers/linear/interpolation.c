/* A scalar sparse matrix times a state. interpolation.py defines SPECIES before this text. */

#include <stdint.h>

#define EACH_SPECIES _Pragma("GCC unroll 16") for (int s = 0; s < SPECIES; s++)

typedef struct {
  int64_t rows;
  const int32_t *starts, *columns;
  const double *values;
} Sparse;

/* y += P x, for each species. */
void add_product(const Sparse *p, const double *restrict x, double *restrict y) {
  for (int64_t i = 0; i < p->rows; i++) {
    double sum[SPECIES];
    EACH_SPECIES sum[s] = y[i * SPECIES + s];
    for (int64_t e = p->starts[i]; e < p->starts[i + 1]; e++)
      EACH_SPECIES sum[s] += p->values[e] * x[(int64_t)p->columns[e] * SPECIES + s];
    EACH_SPECIES y[i * SPECIES + s] = sum[s];
  }
}
