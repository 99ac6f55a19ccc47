/* The product K w, for each of the three kinds of slice in slices.py. It sums weights times
   differences, and so is exactly zero on constants. `own` points at the slice's rows of w. */

typedef double Operands __attribute__((vector_size(8 * OPERANDS), aligned(8), may_alias));
#if WEIGHTS > 1
typedef Operands Weights;
#else
typedef double Weights;
#endif

/* The weights for vector v of a band's values. Loads are scarcer than shuffles. */
INLINE void spread(const double *weights, int v, Four *out) {
  if (WEIGHTS == OPERANDS) {
    *out = ((const Four *)weights)[v];
  } else if (OPERANDS == 2) {
    const Four four = ((const Four *)weights)[v / 2];
    *out = (Four){four[v % 2], four[v % 2], four[2 + v % 2], four[2 + v % 2]};
  } else {
    const double one = weights[4 * v / OPERANDS];
    *out = (Four){one, one, one, one};
  }
}

INLINE void sum_bands(Terms bands, int64_t slice, const double *own, const double *w, double *out) {
  /* So many vectors at a time fit into the registers. */
  enum { VECTORS = LANES * OPERANDS / 4, PART = VECTORS < 4 ? VECTORS : 4 };
  for (int part = 0; part < VECTORS; part += PART) {
    Four here[PART], sum[PART], weight;
    EACH(v, PART) here[v] = ((const Four *)own)[part + v], sum[v] = (Four){0};
    for (int64_t n = bands.starts[slice]; n < bands.starts[slice + 1]; n++) {
      const Four *there = (const Four *)(w + bands.sources[2 * n]) + part;
      const double *weights = bands.weights + bands.sources[2 * n + 1];
      EACH(v, PART) {
        spread(weights, part + v, &weight);
        sum[v] += weight * (here[v] - there[v]);
      }
    }
    EACH(v, PART) ((Four *)out)[part + v] = sum[v];
  }
}

/* Here a vector holds one operand of the four rows of half a slice. */
INLINE void sum_columns(Terms columns, int64_t half, const double *own, const double *w,
                        double *out) {
  /* Several partial sums hide the latency of an addition. */
  enum { SUMS = OPERANDS <= 2 ? 4 : 1 };
  const Four *weights = (const Four *)columns.weights;
  Four here[OPERANDS], sums[SUMS][OPERANDS];
  EACH(c, OPERANDS) {
    here[c] = (Four){own[c], own[OPERANDS + c], own[2 * OPERANDS + c], own[3 * OPERANDS + c]};
    EACH(j, SUMS) sums[j][c] = (Four){0};
  }
  for (int64_t n = columns.starts[half]; n < columns.starts[half + 1]; n += COLUMN_BATCH)
    EACH(j, COLUMN_BATCH) {
      const double *there = w + columns.sources[n + j];
      EACH(c, OPERANDS) sums[j % SUMS][c] += WEIGHT(weights, n + j, c) * (here[c] - there[c]);
    }
  EACH(c, OPERANDS) {
    EACH(j, SUMS - 1) sums[0][c] += sums[j + 1][c];
    EACH(l, 4) out[l * OPERANDS + c] = sums[0][c][l];
  }
}

/* Here a vector holds the operands of one row. */
INLINE void sum_gathers(Terms gathers, int64_t slice, const double *own, const double *w,
                        double *out) {
  const Operands *here = (const Operands *)own;
  const Weights *weights = (const Weights *)gathers.weights;
  Operands sum[LANES];
  EACH(l, LANES) sum[l] = (Operands){0};
  for (int64_t n = gathers.starts[slice]; n < gathers.starts[slice + 1]; n++)
    EACH(l, LANES) {
      const Operands *there = (const Operands *)(w + gathers.sources[n * LANES + l]);
      sum[l] += weights[n * LANES + l] * (here[l] - *there);
    }
  EACH(l, LANES) ((Operands *)out)[l] = sum[l];
}

/* The arrays that a pass goes through, with `width` numbers for each node. A width of 0 ends the
   list. On a large mesh, the next chunk of each is fetched while this one is multiplied by K.
   That pays for the Jacobian's blocks, but not for explicit stages. */
typedef struct {
  const double *values;
  int64_t width;
} Stream;

enum { CACHED_VALUES = 1 << 17 }; /* a pass over a state up to this size needs no such help */

INLINE void prefetch(const Stream *streams, int64_t node) {
  for (; streams->width; streams++)
    for (int64_t line = 0; line < streams->width; line++)
      __builtin_prefetch(streams->values + node * streams->width + line * LANES, 0, 2);
}

/* A chunk's rows of K w. */
OUTLINE void stiffness_rows(const Nodes *g, const Stream *streams, int64_t first, int64_t size,
                            const double *restrict w, double *restrict k) {
  enum { STEP = LANES * OPERANDS };
  const Terms bands = g->bands, columns = g->columns, gathers = g->gathers;
  const int64_t last = (first + size + LANES - 1) / LANES;
  const int fetches = streams && g->count * SPECIES > CACHED_VALUES && size == CHUNK;
  for (int64_t slice = first / LANES; slice < last; slice++, k += STEP) {
    const double *own = w + slice * STEP;
    if (fetches) prefetch(streams, slice * LANES + CHUNK);
    if (bands.starts[slice] < bands.starts[slice + 1]) {
      sum_bands(bands, slice, own, w, k);
    } else if (gathers.starts[slice] < gathers.starts[slice + 1]) {
      sum_gathers(gathers, slice, own, w, k);
    } else {
      for (int h = 0; h < 2; h++)
        sum_columns(columns, 2 * slice + h, own + h * STEP / 2, w, k + h * STEP / 2);
    }
  }
}
