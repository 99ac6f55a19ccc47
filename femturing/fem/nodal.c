/* Loops over one rank's nodes. kernels.py puts the model's pointwise functions before this text.

   The rate is F = m reaction(u) - weights(u) K channels(u), and A = shift m - dF/du.
   Channel arrays have rows for ghost nodes too, which the caller fills between two loops. */

#include <stdint.h>
#include <string.h>

enum { BLOCK = SPECIES * SPECIES };

typedef struct {
  int64_t count;
  const int32_t *starts, *neighbours; /* K without its diagonal, by rows */
  const double *links;                /* minus those entries */
  const double *mass, *site, *parameters;
  double *frozen_parameters, *coefficients, *blocks, *inverses; /* the linearisation */
} Nodes;

#define EACH(i, n) for (int64_t i = 0; i < (n); i++)

/* Local copies tell the compiler that stores cannot change them. */
#define UNPACK(source)      \
  const Nodes g = *nodes;   \
  double p[PARAMETERS];     \
  memcpy(p, g.source, sizeof p)

static inline int all_finite(const double *values, int count) {
  double sum = 0;
  EACH(j, count) sum += values[j];
  return isfinite(sum);
}

/* Call a pointwise function; where it has no value at zero density, take its limit. */
#define EVALUATE(function, out, count, state, ...)                                    \
  do {                                                                                \
    function(state, __VA_ARGS__, out);                                                \
    if (__builtin_expect(!all_finite(out, count), 0)) {                               \
      double near[SPECIES];                                                           \
      EACH(j, SPECIES) {                                                              \
        const double value = (state)[j];                                              \
        near[j] = value == 0 || (NONNEGATIVE[j] && value < TINY) ? TINY : value;      \
      }                                                                               \
      function(near, __VA_ARGS__, out);                                               \
    }                                                                                 \
  } while (0)

/* Row i of K w. Differences make it exactly zero on constants. */
static inline void stiffness_row(const Nodes *g, int64_t i, const double *restrict w, double *out) {
  double sum[CHANNELS] = {0};
  for (int32_t e = g->starts[i]; e < g->starts[i + 1]; e++) {
    const double *other = w + (int64_t)g->neighbours[e] * CHANNELS;
    EACH(c, CHANNELS) sum[c] += g->links[e] * (w[i * CHANNELS + c] - other[c]);
  }
  EACH(c, CHANNELS) out[c] = sum[c];
}

static inline void add_product(const double *block, const double *x, double *y) {
  EACH(a, SPECIES) EACH(b, SPECIES) y[a] += block[a * SPECIES + b] * x[b];
}

/* Row i of A x, where w holds the channels of x. */
static inline void operator_row(const Nodes *g, const double *p, int64_t i, const double *x,
                                const double *w, double *y) {
  double k[CHANNELS];
  stiffness_row(g, i, w, k);
  from_channels(g->coefficients + i * COEFFICIENTS, p, k, y);
  add_product(g->blocks + i * BLOCK, x + i * SPECIES, y);
}

/* How the transport at node i responds to the state at node j, per unit of stiffness. */
static inline void transport_block(const Nodes *g, const double *p, int64_t i, int64_t j,
                                   double *block) {
  EACH(b, SPECIES) {
    double unit[SPECIES] = {0}, w[CHANNELS], column[SPECIES];
    unit[b] = 1;
    to_channels(g->coefficients + j * COEFFICIENTS, p, unit, w);
    from_channels(g->coefficients + i * COEFFICIENTS, p, w, column);
    EACH(a, SPECIES) block[a * SPECIES + b] = column[a];
  }
}

/* Gauss-Jordan with row pivoting; destroys its input. */
static inline void invert(double *block, double *inverse) {
  double(*a)[SPECIES] = (void *)block, (*b)[SPECIES] = (void *)inverse;
  EACH(i, SPECIES) EACH(j, SPECIES) b[i][j] = i == j;
  EACH(i, SPECIES) {
    for (int r = i + 1; r < SPECIES; r++)
      if (0.01 * fabs(a[r][i]) > fabs(a[i][i])) EACH(j, SPECIES) {
          const double first = a[i][j], second = b[i][j];
          a[i][j] = a[r][j], b[i][j] = b[r][j];
          a[r][j] = first, b[r][j] = second;
        }
    const double scale = a[i][i] != 0 ? 1 / a[i][i] : 0;
    EACH(j, SPECIES) a[i][j] *= scale, b[i][j] *= scale;
    EACH(r, SPECIES) if (r != i) {
      const double factor = a[r][i];
      EACH(j, SPECIES) a[r][j] -= factor * a[i][j], b[r][j] -= factor * b[i][j];
    }
  }
}

void channels(const Nodes *nodes, const double *restrict u, double *restrict w) {
  UNPACK(parameters);
  EACH(i, g.count)
  EVALUATE(channel_values, w + i * CHANNELS, CHANNELS, u + i * SPECIES, p, g.site + i * SITE);
}

void rates(const Nodes *nodes, const double *restrict u, const double *restrict w,
           double *restrict out) {
  UNPACK(parameters);
  EACH(i, g.count) {
    double k[CHANNELS];
    stiffness_row(&g, i, w, k);
    EVALUATE(node_rates, out + i * SPECIES, SPECIES, u + i * SPECIES, p, g.site + i * SITE,
             g.mass[i], k);
  }
}

/* Store A at the state u, whose channels are w. Returns the sum of the transport's diagonal. */
double linearise(const Nodes *nodes, const double *restrict u, const double *restrict w,
                 double shift) {
  UNPACK(parameters);
  memcpy(g.frozen_parameters, p, sizeof p);
  double stiffness = 0;
  EACH(i, g.count) {
    const double *state = u + i * SPECIES, *site = g.site + i * SITE;
    double k[CHANNELS], slopes[BLOCK], diagonal[BLOCK], *block = g.blocks + i * BLOCK;
    stiffness_row(&g, i, w, k);
    EVALUATE(node_slopes, slopes, BLOCK, state, p, site, g.mass[i], k);
    EVALUATE(transport_coefficients, g.coefficients + i * COEFFICIENTS, COEFFICIENTS, state, p, site);
    EACH(a, BLOCK) block[a] = -slopes[a];
    EACH(a, SPECIES) block[a * SPECIES + a] += shift * g.mass[i];

    /* The smoother's diagonal leaves out self-growth and the links of obtuse cells. Either would
       push the eigenvalues of the scaled operator above 2. */
    double reach = 0;
    for (int32_t e = g.starts[i]; e < g.starts[i + 1]; e++) reach += g.links[e] > 0 ? g.links[e] : 0;
    transport_block(&g, p, i, i, diagonal);
    EACH(a, SPECIES) stiffness += reach * diagonal[a * SPECIES + a];
    EACH(a, BLOCK) diagonal[a] = reach * diagonal[a] + block[a];
    EACH(a, SPECIES) {
      const double growth = slopes[a * SPECIES + a];
      diagonal[a * SPECIES + a] += growth > 0 ? growth : 0;
    }
    invert(diagonal, g.inverses + i * BLOCK);
  }
  return stiffness;
}

/* The values of A in compressed rows, each row's diagonal block first. Needs ghost coefficients. */
void entries(const Nodes *nodes, double *restrict values) {
  UNPACK(frozen_parameters);
  EACH(i, g.count) {
    const int64_t links = g.starts[i + 1] - g.starts[i], width = (links + 1) * SPECIES;
    double block[BLOCK], diagonal = 0, *row = values + (g.starts[i] + i) * BLOCK;
    EACH(e, links) {
      const double link = g.links[g.starts[i] + e];
      transport_block(&g, p, i, g.neighbours[g.starts[i] + e], block);
      EACH(a, SPECIES) EACH(b, SPECIES)
      row[a * width + (e + 1) * SPECIES + b] = -link * block[a * SPECIES + b];
      diagonal += link;
    }
    transport_block(&g, p, i, i, block);
    EACH(a, SPECIES) EACH(b, SPECIES)
    row[a * width + b] = diagonal * block[a * SPECIES + b] + g.blocks[i * BLOCK + a * SPECIES + b];
  }
}

/* The channels of a perturbation x. */
void spread(const Nodes *nodes, const double *restrict x, double *restrict w) {
  UNPACK(frozen_parameters);
  EACH(i, g.count)
  to_channels(g.coefficients + i * COEFFICIENTS, p, x + i * SPECIES, w + i * CHANNELS);
}

void product(const Nodes *nodes, const double *restrict x, const double *restrict w,
             double *restrict y) {
  UNPACK(frozen_parameters);
  EACH(i, g.count) {
    double row[SPECIES];
    operator_row(&g, p, i, x, w, row);
    EACH(a, SPECIES) y[i * SPECIES + a] = row[a];
  }
}

/* The first sweep on A x = b, from x = 0. */
void first_sweep(const Nodes *nodes, const double *restrict b, double *restrict x,
                 double *restrict change, double *restrict w, double gain) {
  UNPACK(frozen_parameters);
  EACH(i, g.count) {
    double step[SPECIES] = {0};
    add_product(g.inverses + i * BLOCK, b + i * SPECIES, step);
    EACH(a, SPECIES) x[i * SPECIES + a] = change[i * SPECIES + a] = gain * step[a];
    to_channels(g.coefficients + i * COEFFICIENTS, p, x + i * SPECIES, w + i * CHANNELS);
  }
}

/* One block-Jacobi sweep with momentum, which also leaves the new channels in `next`. */
void sweep(const Nodes *nodes, const double *restrict b, double *restrict x,
           double *restrict change, const double *restrict w, double *restrict next,
           double momentum, double gain) {
  UNPACK(frozen_parameters);
  EACH(i, g.count) {
    double defect[SPECIES], step[SPECIES] = {0};
    operator_row(&g, p, i, x, w, defect);
    EACH(a, SPECIES) defect[a] = b[i * SPECIES + a] - defect[a];
    add_product(g.inverses + i * BLOCK, defect, step);
    EACH(a, SPECIES) {
      change[i * SPECIES + a] = momentum * change[i * SPECIES + a] + gain * step[a];
      x[i * SPECIES + a] += change[i * SPECIES + a];
    }
    to_channels(g.coefficients + i * COEFFICIENTS, p, x + i * SPECIES, next + i * CHANNELS);
  }
}
