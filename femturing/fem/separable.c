/* Split nodal values into the parts that are even or odd along each axis. See separable.py. */

#include <stdint.h>

/* Packing the scattered values into vectors would take three times as long as using them. */
#pragma GCC optimize("no-tree-slp-vectorize")

#define INLINE static inline __attribute__((always_inline))

typedef struct {
    int64_t species, blocks, points; /* the blocks of all ranks, and the points in each */
    const int32_t *nodes;            /* each point's mirror images, or -1 where this rank has none */
    const double *offsets;           /* taken out of each species before folding */
    double *folded;                  /* by block, species and point */
} Layout;

/* Sums and differences along each mirrored axis. It is its own transpose. */
INLINE void butterflies(int blocks, double *x) {
#pragma GCC unroll 3
    for (int gap = 1; gap < blocks; gap *= 2)
#pragma GCC unroll 8
        for (int b = 0; b < blocks; b++)
            if (!(b & gap)) {
                double low = x[b], high = x[b + gap];
                x[b] = low + high;
                x[b + gap] = low - high;
            }
}

INLINE void fold_blocks(int blocks, Layout g, const double *values) {
    for (int64_t s = 0; s < g.species; s++) {
        const double *column = values + s, offset = g.offsets[s];
        for (int64_t p = 0; p < g.points; p++) {
            double x[8];
            for (int b = 0; b < blocks; b++) {
                int64_t node = g.nodes[p * blocks + b];
                x[b] = node < 0 ? 0 : column[node * g.species] - offset;
            }
            butterflies(blocks, x);
            for (int b = 0; b < blocks; b++) g.folded[(b * g.species + s) * g.points + p] = x[b];
        }
    }
}

INLINE void unfold_blocks(int blocks, Layout g, double *values) {
    for (int64_t s = 0; s < g.species; s++) {
        double *column = values + s, offset = g.offsets[s];
        for (int64_t p = 0; p < g.points; p++) {
            double x[8];
            for (int b = 0; b < blocks; b++) x[b] = g.folded[(b * g.species + s) * g.points + p];
            butterflies(blocks, x);
            for (int b = 0; b < blocks; b++) {
                int64_t node = g.nodes[p * blocks + b];
                if (node >= 0) column[node * g.species] = x[b] + offset;
            }
        }
    }
}

void fold(const Layout *g, const double *values) {
    if (g->blocks == 8) fold_blocks(8, *g, values);
    else if (g->blocks == 4) fold_blocks(4, *g, values);
    else if (g->blocks == 2) fold_blocks(2, *g, values);
    else fold_blocks(1, *g, values);
}

void unfold(const Layout *g, double *values) {
    if (g->blocks == 8) unfold_blocks(8, *g, values);
    else if (g->blocks == 4) unfold_blocks(4, *g, values);
    else if (g->blocks == 2) unfold_blocks(2, *g, values);
    else unfold_blocks(1, *g, values);
}
