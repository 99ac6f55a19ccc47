/* The loops of multifrontal.py, which describes the method.

   A front is cut into strips of four rows. A strip is stored by columns, so that each column is one
   vector register, and four columns make a square tile. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t Index;
typedef double Column __attribute__((vector_size(32), aligned(8), may_alias));

/* A front eliminates `width` unknowns from `first` on, which touch `border` later ones. Both counts
   are padded to multiples of four. */
typedef struct {
    Index first, width, border;
    Index touched;        /* the border without its padding */
    Index rows;           /* where the border begins in `borders` and `in_parent` */
    Index entries;        /* where its entries end in `sources` and `places` */
    Index factors;        /* where its own strips begin; the border's strips of L follow them */
    Index update;         /* where its Schur complement waits for the parent */
    Index child, sibling; /* or -1 */
    Index unknowns;       /* the width without its padding */
} Front;

typedef struct {
    Index size, count;
    const Front *fronts;
    const int *slots; /* each unknown's place in x */
    const int *sources, *places, *borders, *in_parent;
    double *factors, *updates, *x, *gathered;
} Factors;

/* The elimination tree of a symmetric pattern, and the entries below the diagonal in each column
   of L (Liu 1990). Row i of L is the union of the paths from its entries up to i. */
void elimination_tree(Index n, const Index *starts, const Index *columns, Index *parent,
                      Index *below, Index *seen) {
    for (Index i = 0; i < n; i++) {
        parent[i] = n, below[i] = 0, seen[i] = i;
        for (Index e = starts[i]; e < starts[i + 1]; e++)
            for (Index j = columns[e]; j < i && seen[j] != i; j = parent[j]) {
                if (parent[j] == n) parent[j] = i;
                below[j]++, seen[j] = i;
            }
    }
}

/* The last column of each column's front. A front joins its parent if that stores few zeros
   (Ashcraft and Grimes 1989). `width` begins as ones, and `zeros` as zeros. */
void amalgamate(Index n, const Index *parent, const Index *below, Index *last, Index *width,
                Index *zeros) {
    for (Index j = 0; j < n; j++) {
        Index p = parent[j];
        last[j] = j;
        if (p == n) continue;
        Index w = width[j] + width[p];
        Index z = zeros[j] + zeros[p] + width[j] * (width[p] + below[p] - below[j]);
        if (z <= 96 + (w * (w + 1) / 2 + w * below[p]) / 16)
            last[j] = p, width[p] = w, zeros[p] = z;
    }
    for (Index j = n - 1; j >= 0; j--) last[j] = last[last[j]];
}

static void extend_add(const Factors *f, const Front *front, const Front *child) {
    Index k = front->width, b = front->border, n = child->touched, split = 0;
    const int *to = f->in_parent + child->rows;
    double *own = f->factors + front->factors, *lower = own + k * (k + b);
    while (split < n && to[split] < k) split++;
    for (Index i = 0; i < n; i++) {
        const double *from = f->updates + child->update + (i & ~3) * child->border + (i & 3);
        Index strip = to[i] & ~3, lane = to[i] & 3;
        double *left = lane + (i < split ? own + strip * (k + b) : lower + (strip - k) * k);
        double *right = i < split ? left + 4 * k : f->updates + front->update + (strip - k) * b + lane;
        for (Index j = 0; j < split; j++) left[4 * to[j]] += from[4 * j];
        for (Index j = split; j < n; j++) right[4 * (to[j] - k)] += from[4 * j];
    }
}

/* The first n columns of a strip, times x. */
static inline Column times(const Column *strip, const double *x, Index n) {
    Column a = {0}, b = {0}, c = {0}, d = {0};
    for (Index j = 0; j < n; j += 4) {
        a += strip[j] * x[j], b += strip[j + 1] * x[j + 1];
        c += strip[j + 2] * x[j + 2], d += strip[j + 3] * x[j + 3];
    }
    return (a + b) + (c + d);
}

/* From a tile, subtract the first n columns of a strip times the tiles of U from `upper` down. */
static inline void subtract(Column *tile, const Column *strip, const Column *upper, Index n, Index m) {
    Column even[4], odd[4] = {{0}};
    for (int c = 0; c < 4; c++) even[c] = tile[c];
    for (Index j = 0; j < n; j += 4, upper += m)
        for (int c = 0; c < 4; c++) {
            const double *u = (const double *)(upper + c);
            even[c] -= strip[j] * u[0], odd[c] -= strip[j + 1] * u[1];
            even[c] -= strip[j + 2] * u[2], odd[c] -= strip[j + 3] * u[3];
        }
    for (int c = 0; c < 4; c++) tile[c] = even[c] + odd[c];
}

/* By Gauss-Jordan elimination on the columns, with pivoting. A zero pivot gives NaN. */
static void invert(Column *tile) {
    Column inverse[4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};
    for (int i = 0; i < 4; i++) {
        int best = i;
        for (int c = i + 1; c < 4; c++)
            if (fabs(tile[c][i]) > fabs(tile[best][i])) best = c;
        double scale = 1 / tile[best][i];
        Column pivot = tile[best] * scale, beside = inverse[best] * scale;
        tile[best] = tile[i], inverse[best] = inverse[i];
        for (int c = 0; c < 4; c++) {
            double multiple = tile[c][i];
            tile[c] -= multiple * pivot, inverse[c] -= multiple * beside;
        }
        tile[i] = pivot, inverse[i] = beside;
    }
    memcpy(tile, inverse, sizeof inverse);
}

/* Turn the first n columns of a strip into L. */
static inline void eliminate(Column *strip, const Column *own, Index n, Index m) {
    for (Index j = 0; j < n; j += 4) {
        Column tile[4];
        memcpy(tile, strip + j, sizeof tile);
        subtract(tile, strip, own + j, j, m);
        for (int c = 0; c < 4; c++)
            strip[j + c] = times(tile, (const double *)(own + j / 4 * m + j + c), 4);
    }
}

/* Block LU by Doolittle's scheme. The diagonal tiles of U are kept as their inverses. */
static void factor_front(const Factors *f, const Front *front) {
    Index k = front->width, b = front->border, m = k + b;
    Column *own = (Column *)(f->factors + front->factors), *lower = own + k / 4 * m;
    Column *update = (Column *)(f->updates + front->update);
    for (Index i = 0; i < k; i += 4) {
        Column *strip = own + i / 4 * m;
        eliminate(strip, own, i, m);
        for (Index j = i; i && j < m; j += 4) subtract(strip + j, strip, own + j, i, m);
        invert(strip + i);
    }
    for (Index i = 0; i < b / 4; i++) eliminate(lower + i * k, own, k, m);
    for (Index start = 0; start < b; start += 32) /* so that this part of U stays in the cache */
        for (Index i = 0; i < b / 4; i++)
            for (Index j = start; j < b && j < start + 32; j += 4)
                subtract(update + i * b + j, lower + i * k, own + k + j, k, m);
}

void factor(const Factors *f, const double *values) {
    Index e = 0;
    for (const Front *front = f->fronts; front < f->fronts + f->count; front++) {
        Index k = front->width, b = front->border;
        double *own = f->factors + front->factors;
        memset(own, 0, k * (k + 2 * b) * sizeof(double));
        memset(f->updates + front->update, 0, b * b * sizeof(double));
        for (; e < front->entries; e++) own[f->places[e]] += values[f->sources[e]];
        for (Index i = front->unknowns; i < k; i++) own[(i & ~3) * (k + b) + 4 * i + (i & 3)] = 1;
        for (Index c = front->child; c >= 0; c = f->fronts[c].sibling)
            extend_add(f, front, f->fronts + c);
        factor_front(f, front);
    }
}

static void forward(const Factors *f, const Front *front) {
    Index k = front->width, b = front->border;
    const Column *strip = (const Column *)(f->factors + front->factors);
    const int *rows = f->borders + front->rows;
    double *x = f->x + front->first;
    for (Index i = front->unknowns; i < k; i++) x[i] = 0;
    for (Index i = 0; i < k; i += 4, strip += k + b) *(Column *)(x + i) -= times(strip, x, i);
    for (Index i = 0; i < b; i += 4, strip += k) *(Column *)(f->gathered + i) = times(strip, x, k);
    for (Index i = 0; i < front->touched; i++) f->x[rows[i]] -= f->gathered[i];
}

static void backward(const Factors *f, const Front *front) {
    Index k = front->width, b = front->border;
    const int *rows = f->borders + front->rows;
    double *x = f->x + front->first;
    for (Index i = 0; i < b; i++) f->gathered[i] = i < front->touched ? f->x[rows[i]] : 0;
    for (Index i = k - 4; i >= 0; i -= 4) {
        const Column *strip = (const Column *)(f->factors + front->factors) + i / 4 * (k + b);
        Column rest = *(Column *)(x + i) - times(strip + k, f->gathered, b);
        rest -= times(strip + i + 4, x + i + 4, k - i - 4);
        *(Column *)(x + i) = times(strip + i, (const double *)&rest, 4);
    }
}

/* In place. */
void solve(const Factors *f, double *b) {
    for (Index i = 0; i < f->size; i++) f->x[f->slots[i]] = b[i];
    for (Index s = 0; s < f->count; s++) forward(f, f->fronts + s);
    for (Index s = f->count - 1; s >= 0; s--) backward(f, f->fronts + s);
    for (Index i = 0; i < f->size; i++) b[i] = f->x[f->slots[i]];
}
