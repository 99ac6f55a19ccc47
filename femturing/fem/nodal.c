/* Loops over one rank's nodes. kernels.py puts the model's pointwise functions before this text.

   The right side is F = m source(u) - W(u) K operands(u), and A = shift m - dF/du.
   Operand arrays have rows for ghost nodes too, which the caller fills between two loops.

   Nodes go in chunks: first the chunk's rows of K, then a pointwise loop that the compiler can
   vectorise. Within a chunk, the linearisation's blocks are stored entry by entry. */

#include <float.h>
#include <stdint.h>
#include <string.h>

/* A node's row holds K times each operand, then the limiter's change to each limited outflow. */
enum { BLOCK = SPECIES * SPECIES, ROW = OPERANDS + LIMITED, SLOPES = LIMITED * OPERANDS };

typedef double Operands __attribute__((vector_size(8 * OPERANDS), aligned(8), may_alias));
#if WEIGHTS > 1
typedef Operands Weights;
#else
typedef double Weights;
#endif

typedef struct {
  int64_t count;
  /* Minus K without its diagonal. LANES rows at a time are padded to one length and interleaved.
     An edge has one weight, or one for each operand if some have a matrix of their own. */
  const int32_t *starts, *neighbours;
  const double *weights;
  const double *mass, *positive_sum; /* the latter: of each row's weights that are positive */
  const double *site, *parameters;
  double *frozen_parameters, *coefficients, *blocks, *inverses; /* the linearisation */
  /* The limiter's, by the operands of a node and of its neighbours. Only if the node is limited. */
  double *own_slopes, *neighbour_slopes;
  uint8_t *is_limited;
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
#define WEIGHT(array, e, c) (array)[(e) * WEIGHTS + (c) % WEIGHTS]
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
  const Weights *weights = (const Weights *)g->weights;
  for (int64_t i = first; i < first + CHUNK && i < g->count; i += LANES) {
    Operands sum[LANES] = {{0}};
    for (int64_t e = g->starts[i / LANES]; e < g->starts[i / LANES + 1]; e += LANES)
      EACH(l, LANES) sum[l] += weights[e + l] * (at[i + l] - at[g->neighbours[e + l]]);
    EACH(l, LANES) *(Operands *)(out + (i - first + l) * ROW) = sum[l];
  }
}

/* The limiter. With coefficients averaged over an edge, part of the outflow from a node, the pull,
   is proportional to the density of its neighbour, and so would drain an empty node. It is positive
   where the cell Peclet number is above 2, or the edge's weight is negative. There, the neighbour
   counts as at most STEEPEST times as dense as the node. Both ends of the edge see the same flux,
   so mass is conserved. This is upwinding with a limited slope (Chertock and Kurganov 2008),
   applied only to the part that diffusion does not cancel (Spalding 1972). */
static const double STEEPEST = 3, EMPTY = 1e-100;

#define EACH_EDGE(g, i)                                                                         \
  for (int64_t e = (g)->starts[i / LANES] + i % LANES; e < (g)->starts[i / LANES + 1]; e += LANES)

INLINE int is_steep(double low, double high) { return (high > STEEPEST * low) & (high > EMPTY); }

/* What limited species s loses less from the node with the operands `low` to that with `high`.
   If `slopes` is given, it gets the derivatives by the former and then by the latter. */
INLINE double withheld(const Nodes *g, const double *p, int64_t e, int s, const double *low,
                       const double *high, double *slopes) {
  double weights[OPERANDS], pulls[LIMITED + 1], all[2 * SLOPES + 1];
  EACH(c, OPERANDS) weights[c] = WEIGHT(g->weights, e, c);
  edge_pulls(low, high, p, weights, pulls);
  if (!(pulls[s] > 0)) return 0;
  const double thin = low[DENSITY[s]], dense = high[DENSITY[s]];
  const double kept = thin > 0 ? STEEPEST * thin / dense : 0;
  if (slopes) {
    edge_slopes(low, high, p, weights, all);
    EACH(c, 2 * OPERANDS) slopes[c] = (1 - kept) * all[2 * s * OPERANDS + c];
    slopes[DENSITY[s]] -= thin >= 0 ? STEEPEST * pulls[s] / dense : 0;
    slopes[OPERANDS + DENSITY[s]] += kept * pulls[s] / dense;
  }
  return (1 - kept) * pulls[s];
}

/* The limiter's part of a chunk's rows. It can store its linearisation too. */
INLINE void limiter_rows(const Nodes *g, const double *p, int64_t first, const double *restrict w,
                         double *restrict out, int store) {
  for (int64_t i = first; LIMITED && i < first + CHUNK && i < g->count; i++) {
    const double *own = w + i * OPERANDS;
    double *change = out + (i - first) * ROW + OPERANDS;
    int limited = 0;
    EACH(s, LIMITED) change[s] = 0;
    EACH_EDGE(g, i) EACH(s, LIMITED) {
      const double *other = w + g->neighbours[e] * OPERANDS;
      const int is_low = is_steep(own[DENSITY[s]], other[DENSITY[s]]);
      if (!(is_low | is_steep(other[DENSITY[s]], own[DENSITY[s]]))) continue;
      double slopes[2 * OPERANDS];
      const double sign = is_low ? -1 : 1;
      const double amount =
          withheld(g, p, e, s, is_low ? own : other, is_low ? other : own, store ? slopes : 0);
      change[s] += sign * amount;
      if (!store || amount == 0) continue;
      if (!limited) {
        memset(g->own_slopes + i * SLOPES, 0, SLOPES * sizeof(double));
        EACH_EDGE(g, i) memset(g->neighbour_slopes + e * SLOPES, 0, SLOPES * sizeof(double));
      }
      limited = 1;
      EACH(c, OPERANDS) {
        g->own_slopes[i * SLOPES + s * OPERANDS + c] += sign * slopes[!is_low * OPERANDS + c];
        g->neighbour_slopes[e * SLOPES + s * OPERANDS + c] = sign * slopes[is_low * OPERANDS + c];
      }
    }
    if (store) g->is_limited[i] = limited;
  }
}

INLINE void add_slopes(const double *slopes, const double *w, double *change) {
  EACH(s, LIMITED) EACH(c, OPERANDS) change[s] += slopes[s * OPERANDS + c] * w[c];
}

/* The same for a perturbation. */
INLINE void linear_limiter_rows(const Nodes *g, int64_t first, const double *restrict w,
                                double *restrict out) {
  for (int64_t i = first; LIMITED && i < first + CHUNK && i < g->count; i++) {
    double *change = out + (i - first) * ROW + OPERANDS;
    EACH(s, LIMITED) change[s] = 0;
    if (!g->is_limited[i]) continue;
    add_slopes(g->own_slopes + i * SLOPES, w + i * OPERANDS, change);
    EACH_EDGE(g, i)
    add_slopes(g->neighbour_slopes + e * SLOPES, w + g->neighbours[e] * OPERANDS, change);
  }
}

#define STIFFNESS                                     \
  double k[CHUNK * ROW] __attribute__((aligned(64))); \
  stiffness_rows(&g, first, w, k)
#define TRANSPORT(store) \
  STIFFNESS;             \
  limiter_rows(&g, p, first, w, k, store)
#define LINEAR_TRANSPORT \
  STIFFNESS;             \
  linear_limiter_rows(&g, first, w, k)

/* Declares y, the current node's row of A x. */
#define OPERATOR_ROW                              \
  double y[SPECIES];                              \
  from_operands(FROZEN, p, k + l * ROW, y);       \
  EACH(a, SPECIES) EACH(c, SPECIES) y[a] += ENTRY(blocks, a * SPECIES + c) * x[i * SPECIES + c]

/* How the transport at node i responds to the state at node j, given K's entry for each operand and
   the limiter's slopes. */
INLINE void transport_block(const Nodes *g, const double *p, int64_t i, int64_t j,
                            const double *stiffness, const double *slopes, double *block) {
  EACH(b, SPECIES) {
    double unit[SPECIES], w[ROW] = {0}, column[SPECIES];
    EACH(a, SPECIES) unit[a] = a == b;
    to_operands(g->coefficients + j * COEFFICIENTS, p, unit, w);
    if (LIMITED && g->is_limited[i]) add_slopes(slopes, w, w + OPERANDS);
    EACH(c, OPERANDS) w[c] *= WEIGHT(stiffness, 0, c);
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
    TRANSPORT(0);
    EVALUATE(node_rhs, out + first * SPECIES, SPECIES, u, p, SITE_DATA, g.mass[i],
             k + l * ROW);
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
    TRANSPORT(0);
    double f[CHUNK * SPECIES] __attribute__((aligned(64)));
    EVALUATE(node_rhs, f, SPECIES, u, p, SITE_DATA, g.mass[i], k + l * ROW);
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
    TRANSPORT(1);
    double jacobian[CHUNK * BLOCK];
    EVALUATE(node_jacobian, jacobian, BLOCK, u, p, SITE_DATA, g.mass[i], k + l * ROW);
    EVALUATE(transport_coefficients, g.coefficients + first * COEFFICIENTS, COEFFICIENTS, u, p,
             SITE_DATA);
    EACH_NODE {
      double block[BLOCK], diagonal[BLOCK];
      EACH(a, BLOCK) block[a] = -jacobian[l * BLOCK + a];
      EACH(a, SPECIES) block[a * SPECIES + a] += shift * g.mass[i];

      /* The smoother's diagonal leaves out self-growth and the negative weights of obtuse cells. Either
         would push the eigenvalues of the scaled operator above 2. */
      transport_block(&g, p, i, i, g.positive_sum + i * WEIGHTS, g.own_slopes + i * SLOPES, diagonal);
      EACH(a, SPECIES) stiffness[l] += diagonal[a * SPECIES + a];
      EACH(a, BLOCK) diagonal[a] += block[a];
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
    double block[BLOCK], diagonal[WEIGHTS] = {0}, *row = values + (starts[i] + i) * BLOCK;
    for (int64_t n = 0; n < count; n++) {
      const int64_t e = g.starts[i / LANES] + n * LANES + i % LANES;
      double entry[WEIGHTS];
      EACH(c, WEIGHTS) entry[c] = -WEIGHT(g.weights, e, c), diagonal[c] -= entry[c];
      transport_block(&g, p, i, g.neighbours[e], entry, g.neighbour_slopes + e * SLOPES, block);
      EACH(a, SPECIES) EACH(b, SPECIES)
      row[a * width + (n + 1) * SPECIES + b] = block[a * SPECIES + b];
    }
    transport_block(&g, p, i, i, diagonal, g.own_slopes + i * SLOPES, block);
    EACH(a, SPECIES) EACH(b, SPECIES)
    row[a * width + b] = block[a * SPECIES + b] + ENTRY(blocks, a * SPECIES + b);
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
    LINEAR_TRANSPORT;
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
    LINEAR_TRANSPORT;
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
    LINEAR_TRANSPORT;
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
