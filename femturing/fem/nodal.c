/* Loops over one rank's nodes. kernels.py puts the model's pointwise functions before this text.

   The right side is F = m source(u) - W(u) K operands(u), and A = shift m - dF/du.
   Operand arrays have rows for ghost nodes too, which the caller fills between two loops.

   Nodes go in chunks: first the chunk's rows of K, then a pointwise loop that the compiler can
   vectorise. Within a chunk, the linearisation's blocks are stored entry by entry. */

#include <float.h>
#include <stdint.h>
#include <string.h>

enum { BLOCK = SPECIES * SPECIES };

typedef double Operands __attribute__((vector_size(8 * OPERANDS), aligned(8), may_alias));

typedef struct {
  int64_t count;
  /* Minus K without its diagonal. LANES rows at a time are padded to one length and interleaved. */
  const int32_t *starts, *neighbours;
  const double *weights;
  const double *mass, *positive_sum; /* the latter: of each row's weights that are positive */
  const double *site, *parameters;
  double *frozen_parameters, *coefficients, *blocks, *inverses; /* the linearisation */
} Nodes;

#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
#define EACH_CHUNK                                                     \
  for (int64_t first = 0, size; (size = g.count - first) > 0; first += CHUNK)
/* Node i is number l in its chunk. */
#define EACH_NODE                                                      \
  _Pragma("GCC ivdep") for (int64_t l = 0, i = first, end = size < CHUNK ? size : CHUNK; l < end; l++, i++)
#define ENTRY(array, j) g.array[first * BLOCK + (j) * CHUNK + l]
#define STATE (u + i * SPECIES)
#define SITE_DATA (g.site + i * SITE)
#define FROZEN (g.coefficients + i * COEFFICIENTS)

/* Local copies tell the compiler that stores cannot change them. */
#define UNPACK(source)    \
  const Nodes g = *nodes; \
  double p[PARAMETERS];   \
  memcpy(p, g.source, sizeof p)

INLINE int all_finite(const double *values, int64_t count) {
  int64_t bad = 0;
  for (int64_t j = 0; j < count; j++) bad |= !(fabs(values[j]) <= DBL_MAX);
  return !bad;
}

/* A pointwise function on a chunk. Where it has no value at zero density, take its limit. */
#define EVALUATE(function, out, width, states, ...)                                \
  do {                                                                             \
    EACH_NODE function(states + i * SPECIES, __VA_ARGS__, out + l * width);        \
    if (all_finite(out, (size < CHUNK ? size : CHUNK) * width)) break;             \
    EACH_NODE if (!all_finite(out + l * width, width)) {                           \
      double near[SPECIES], nearer[SPECIES], closer[width + 1];                    \
      EACH(j, SPECIES) {                                                           \
        const double value = states[i * SPECIES + j];                              \
        const int empty = value == 0 || (NONNEGATIVE[j] && value < TINY);          \
        near[j] = empty ? TINY : value;                                            \
        nearer[j] = empty ? TINIER : value;                                        \
      }                                                                            \
      function(near, __VA_ARGS__, out + l * width);                                \
      function(nearer, __VA_ARGS__, closer);                                       \
      EACH(j, width) {                                                             \
        if (fabs(closer[j]) < VANISHING * fabs((out)[l * width + j]))              \
          (out)[l * width + j] = 0;                                                \
      }                                                                            \
    }                                                                              \
  } while (0)

/* A chunk's rows of K w. Differences make them exactly zero on constants. */
INLINE void stiffness_rows(const Nodes *g, int64_t first, const double *restrict w,
                           double *restrict out) {
  const Operands *at = (const Operands *)w;
  for (int64_t i = first; i < first + CHUNK && i < g->count; i += LANES) {
    Operands sum[LANES] = {{0}};
    for (int64_t e = g->starts[i / LANES]; e < g->starts[i / LANES + 1]; e += LANES)
      EACH(l, LANES) sum[l] += g->weights[e + l] * (at[i + l] - at[g->neighbours[e + l]]);
    EACH(l, LANES)((Operands *)out)[i - first + l] = sum[l];
  }
}

#define STIFFNESS                                                  \
  double k[CHUNK * OPERANDS] __attribute__((aligned(64)));         \
  stiffness_rows(&g, first, w, k)

/* Declares y, the current node's row of A x. */
#define OPERATOR_ROW                              \
  double y[SPECIES];                              \
  from_operands(FROZEN, p, k + l * OPERANDS, y);  \
  EACH(a, SPECIES) EACH(c, SPECIES) y[a] += ENTRY(blocks, a * SPECIES + c) * x[i * SPECIES + c]

/* How the transport at node i responds to the state at node j, per unit of stiffness. */
INLINE void transport_block(const Nodes *g, const double *p, int64_t i, int64_t j, double *block) {
  EACH(b, SPECIES) {
    double unit[SPECIES], w[OPERANDS], column[SPECIES];
    EACH(a, SPECIES) unit[a] = a == b;
    to_operands(g->coefficients + j * COEFFICIENTS, p, unit, w);
    from_operands(g->coefficients + i * COEFFICIENTS, p, w, column);
    EACH(a, SPECIES) block[a * SPECIES + b] = column[a];
  }
}

/* Gauss-Jordan in place. It does not pivot: the smoother's blocks have a positive diagonal. */
INLINE void invert(double *a) {
  EACH(i, SPECIES) {
    const double scale = 1 / a[i * SPECIES + i];
    a[i * SPECIES + i] = 1;
    EACH(j, SPECIES) a[i * SPECIES + j] *= scale;
    EACH(r, SPECIES) if (r != i) {
      const double factor = a[r * SPECIES + i];
      a[r * SPECIES + i] = 0;
      EACH(j, SPECIES) a[r * SPECIES + j] -= factor * a[i * SPECIES + j];
    }
  }
}

void operands(const Nodes *nodes, const double *restrict u, double *restrict w) {
  UNPACK(parameters);
  EACH_CHUNK EVALUATE(operand_values, w + first * OPERANDS, OPERANDS, u, p, SITE_DATA);
}

void rhs(const Nodes *nodes, const double *restrict u, const double *restrict w,
           double *restrict out) {
  UNPACK(parameters);
  EACH_CHUNK {
    STIFFNESS;
    EVALUATE(node_rhs, out + first * SPECIES, SPECIES, u, p, SITE_DATA, g.mass[i],
             k + l * OPERANDS);
  }
}

/* older = a older + b u + c base + d du_dt + e F(u)/m. Its operands at time t go into `next`. */
void stage(const Nodes *nodes, const double *restrict u, double *restrict older,
           const double *restrict base, const double *restrict du_dt, const double *restrict w,
           double *restrict next, double t, double a, double b, double c, double d, double e) {
  UNPACK(parameters);
  double later[PARAMETERS];
  memcpy(later, p, sizeof p);
  later[TIME] = t;
  EACH_CHUNK {
    STIFFNESS;
    double f[CHUNK * SPECIES] __attribute__((aligned(64)));
    EVALUATE(node_rhs, f, SPECIES, u, p, SITE_DATA, g.mass[i], k + l * OPERANDS);
    EACH_NODE {
      double gain = e / g.mass[i], sum[SPECIES];
      EACH(s, SPECIES) {
        const int64_t j = i * SPECIES + s;
        sum[s] = a * older[j] + b * u[j] + c * base[j] + d * du_dt[j] + gain * f[l * SPECIES + s];
      }
      EACH(s, SPECIES) older[i * SPECIES + s] = sum[s];
    }
    EVALUATE(operand_values, next + first * OPERANDS, OPERANDS, older, later, SITE_DATA);
  }
}

/* Store A at the state u, whose operands are w. Returns the sum of the transport's diagonal. */
double linearise(const Nodes *nodes, const double *restrict u, const double *restrict w,
                 double shift) {
  UNPACK(parameters);
  memcpy(g.frozen_parameters, p, sizeof p);
  double stiffness[CHUNK] = {0}, total = 0;
  EACH_CHUNK {
    STIFFNESS;
    double jacobian[CHUNK * BLOCK];
    EVALUATE(node_jacobian, jacobian, BLOCK, u, p, SITE_DATA, g.mass[i], k + l * OPERANDS);
    EVALUATE(transport_coefficients, g.coefficients + first * COEFFICIENTS, COEFFICIENTS, u, p,
             SITE_DATA);
    EACH_NODE {
      double block[BLOCK], diagonal[BLOCK];
      EACH(a, BLOCK) block[a] = -jacobian[l * BLOCK + a];
      EACH(a, SPECIES) block[a * SPECIES + a] += shift * g.mass[i];

      /* The smoother's diagonal leaves out self-growth and the negative weights of obtuse cells. Either
         would push the eigenvalues of the scaled operator above 2. */
      transport_block(&g, p, i, i, diagonal);
      EACH(a, SPECIES) stiffness[l] += g.positive_sum[i] * diagonal[a * SPECIES + a];
      EACH(a, BLOCK) diagonal[a] = g.positive_sum[i] * diagonal[a] + block[a];
      EACH(a, SPECIES) {
        const double growth = jacobian[l * BLOCK + a * SPECIES + a];
        diagonal[a * SPECIES + a] += growth > 0 ? growth : 0;
      }
      invert(diagonal);
      EACH(a, BLOCK) ENTRY(blocks, a) = block[a], ENTRY(inverses, a) = diagonal[a];
    }
  }
  for (int l = 0; l < CHUNK; l++) total += stiffness[l];
  return total;
}

/* The values of A in compressed rows, each row's diagonal block first. `starts` are those of the
   unpadded rows of K. Needs the ghosts' coefficients. */
void entries(const Nodes *nodes, const int32_t *starts, double *restrict values) {
  UNPACK(frozen_parameters);
  EACH_CHUNK EACH_NODE {
    const int64_t count = starts[i + 1] - starts[i], width = (count + 1) * SPECIES;
    double block[BLOCK], diagonal = 0, *row = values + (starts[i] + i) * BLOCK;
    for (int64_t n = 0; n < count; n++) {
      const int64_t e = g.starts[i / LANES] + n * LANES + i % LANES;
      transport_block(&g, p, i, g.neighbours[e], block);
      EACH(a, SPECIES) EACH(b, SPECIES)
      row[a * width + (n + 1) * SPECIES + b] = -g.weights[e] * block[a * SPECIES + b];
      diagonal += g.weights[e];
    }
    transport_block(&g, p, i, i, block);
    EACH(a, SPECIES) EACH(b, SPECIES)
    row[a * width + b] = diagonal * block[a * SPECIES + b] + ENTRY(blocks, a * SPECIES + b);
  }
}

/* The operands of a perturbation x. */
void perturbed_operands(const Nodes *nodes, const double *restrict x, double *restrict w) {
  UNPACK(frozen_parameters);
  EACH_CHUNK EACH_NODE to_operands(FROZEN, p, x + i * SPECIES, w + i * OPERANDS);
}

void product(const Nodes *nodes, const double *restrict x, const double *restrict w,
             double *restrict out) {
  UNPACK(frozen_parameters);
  EACH_CHUNK {
    STIFFNESS;
    EACH_NODE {
      OPERATOR_ROW;
      EACH(a, SPECIES) out[i * SPECIES + a] = y[a];
    }
  }
}

void defect(const Nodes *nodes, const double *restrict b, const double *restrict x,
            const double *restrict w, double *restrict out) {
  UNPACK(frozen_parameters);
  EACH_CHUNK {
    STIFFNESS;
    EACH_NODE {
      OPERATOR_ROW;
      EACH(a, SPECIES) out[i * SPECIES + a] = b[i * SPECIES + a] - y[a];
    }
  }
}

/* The first sweep on A x = b, from x = 0. */
void first_sweep(const Nodes *nodes, const double *restrict b, double *restrict x,
                 double *restrict change, double *restrict w, double gain) {
  UNPACK(frozen_parameters);
  EACH_CHUNK EACH_NODE {
    double step[SPECIES] = {0};
    EACH(a, SPECIES) EACH(c, SPECIES)
    step[a] += ENTRY(inverses, a * SPECIES + c) * gain * b[i * SPECIES + c];
    to_operands(FROZEN, p, step, w + i * OPERANDS);
    EACH(a, SPECIES) change[i * SPECIES + a] = step[a];
    EACH(a, SPECIES) x[i * SPECIES + a] = step[a];
  }
}

/* One block-Jacobi sweep with momentum, which also leaves the new operands in `next`. */
void sweep(const Nodes *nodes, const double *restrict b, double *restrict x,
           double *restrict change, const double *restrict w, double *restrict next,
           double momentum, double gain) {
  UNPACK(frozen_parameters);
  if (momentum == 0) memset(change, 0, g.count * SPECIES * sizeof *change); /* it may hold NaN */
  EACH_CHUNK {
    STIFFNESS;
    EACH_NODE {
      OPERATOR_ROW;
      double step[SPECIES], moved[SPECIES];
      EACH(a, SPECIES) y[a] = gain * (b[i * SPECIES + a] - y[a]);
      EACH(a, SPECIES) {
        step[a] = momentum * change[i * SPECIES + a];
        EACH(c, SPECIES) step[a] += ENTRY(inverses, a * SPECIES + c) * y[c];
        moved[a] = x[i * SPECIES + a] + step[a];
      }
      to_operands(FROZEN, p, moved, next + i * OPERANDS);
      EACH(a, SPECIES) change[i * SPECIES + a] = step[a];
      EACH(a, SPECIES) x[i * SPECIES + a] = moved[a];
    }
  }
}
