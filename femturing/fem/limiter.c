/* The limiter. With coefficients averaged over an edge, part of the outflow from a node, the pull,
   is proportional to the density of its neighbour, and so would drain an empty node. It is positive
   where the cell Peclet number is above 2, or the edge's weight is negative. There, the neighbour
   counts as at most STEEPEST times as dense as the node. Both ends of the edge see the same flux,
   so mass is conserved. This is upwinding with a limited slope (Chertock and Kurganov 2008),
   applied only to the part that diffusion does not cancel (Spalding 1972). */
static const double STEEPEST = 3, EMPTY = 1e-100;

#define EACH_EDGE(g, i) for (int64_t e = (g)->starts[i]; e < (g)->starts[i + 1]; e++)

/* Its derivatives by the operands of a node and of its neighbours, if the node is limited. */
typedef struct {
  double *own, *neighbours;
  uint8_t *is_limited;
} Slopes;

INLINE int is_steep(double low, double high) { return (high > STEEPEST * low) & (high > EMPTY); }

/* A quick test, as few nodes have one. */
INLINE int has_steep_edge(const Nodes *g, int64_t i, const double *w) {
  int found = 0;
  EACH(s, LIMITED) {
    const double own = w[i * OPERANDS + DENSITY[s]];
    double least = own, most = own;
    EACH_EDGE(g, i) {
      const double other = w[(int64_t)g->neighbours[e] * OPERANDS + DENSITY[s]];
      least = least < other ? least : other, most = most > other ? most : other;
    }
    found |= is_steep(own, most) | is_steep(least, own);
  }
  return found;
}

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

/* Its change to each limited outflow of a chunk. If `store` is given, it gets the slopes. */
INLINE void limiter_rows(const Nodes *g, const double *p, int64_t first, int64_t size,
                         const double *restrict w, double *restrict changes, const Slopes *store) {
  if (!LIMITED) return;
  memset(changes, 0, size * LIMITED * sizeof *changes);
  if (store) memset(store->is_limited + first, 0, size);
  for (int64_t i = first; i < first + size; i++) {
    const double *own = w + i * OPERANDS;
    if (!has_steep_edge(g, i, w)) continue;
    EACH_EDGE(g, i) EACH(s, LIMITED) {
      const double *other = w + (int64_t)g->neighbours[e] * OPERANDS;
      const int is_low = is_steep(own[DENSITY[s]], other[DENSITY[s]]);
      if (!(is_low | is_steep(other[DENSITY[s]], own[DENSITY[s]]))) continue;
      double slopes[2 * OPERANDS];
      const double sign = is_low ? -1 : 1;
      const double amount =
          withheld(g, p, e, s, is_low ? own : other, is_low ? other : own, store ? slopes : 0);
      changes[(i - first) * LIMITED + s] += sign * amount;
      if (!store || amount == 0) continue;
      if (!store->is_limited[i]) {
        memset(store->own + i * SLOPES, 0, SLOPES * sizeof(double));
        EACH_EDGE(g, i) memset(store->neighbours + e * SLOPES, 0, SLOPES * sizeof(double));
      }
      store->is_limited[i] = 1;
      EACH(c, OPERANDS) {
        store->own[i * SLOPES + s * OPERANDS + c] += sign * slopes[!is_low * OPERANDS + c];
        store->neighbours[e * SLOPES + s * OPERANDS + c] = sign * slopes[is_low * OPERANDS + c];
      }
    }
  }
}

INLINE void add_slopes(const double *slopes, const double *w, double *change) {
  EACH(s, LIMITED) EACH(c, OPERANDS) change[s] += slopes[s * OPERANDS + c] * w[c];
}

/* The same changes for a perturbation. */
INLINE void linear_limiter_rows(const Nodes *g, const Slopes *slopes, int64_t first, int64_t size,
                                const double *restrict w, double *restrict changes) {
  if (!LIMITED) return;
  memset(changes, 0, size * LIMITED * sizeof *changes);
  if (!memchr(slopes->is_limited + first, 1, size)) return;
  for (int64_t i = first; i < first + size; i++) {
    if (!slopes->is_limited[i]) continue;
    double *change = changes + (i - first) * LIMITED;
    add_slopes(slopes->own + i * SLOPES, w + i * OPERANDS, change);
    EACH_EDGE(g, i)
    add_slopes(slopes->neighbours + e * SLOPES, w + (int64_t)g->neighbours[e] * OPERANDS, change);
  }
}

/* Declares a chunk's rows of K w, and room for the limiter's changes. */
#define STIFFNESS(w, streams)                                       \
  double k[CHUNK * OPERANDS] ALIGNED, changes[CHUNK * LIMITED + 1]; \
  stiffness_rows(nodes, streams, first, size, w, k)
/* The current node's part of those two. */
#define TRANSPORT k + l * OPERANDS, changes + l * LIMITED
