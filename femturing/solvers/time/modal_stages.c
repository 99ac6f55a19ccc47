/* The stages of Krogstad's method, for each mode on its own. See modal_stages.py. */

#include <stdint.h>

/* A mode obeys v' = -rate v + G, where v is its change since the step began. A "drift" is what G
   has gained since then. */
typedef struct {
    int64_t count;
    double *rate, *least_rate, *first_slope, *slope, *change, *out;
    double *former_drift, *middle_drifts, *last_drift;
    double *half_phi2, *phi1, *phi2, *phi3;
} Modes;

typedef struct {
    double phi1, phi2, phi3;
} Phi;

#define INLINE static inline __attribute__((always_inline))
#define EACH_MODE _Pragma("GCC ivdep") for (int64_t i = 0; i < m.count; i++)

/* For z <= 0. Unlike a call of exp, it can use vector instructions. */
INLINE Phi phi(double z) {
    const double ln2 = 0.6931471805599453, shift = 0x1.8p52; /* adding it rounds to an integer */
    double clipped = z < -700 ? -700 : z;
    union { double value; uint64_t bits; } k = {clipped * (1 / ln2) + shift}, power;
    double x = clipped - (k.value - shift) * ln2;
    power.bits = (k.bits + 1023) << 52;
    /* Taylor's series in Estrin's form, whose products need not wait for one another. */
    double x2 = x * x, x4 = x2 * x2;
    double low = 1 / 6. + x * (1 / 24.) + x2 * (1 / 120. + x * (1 / 720.));
    double high = 1 / 5040. + x * (1 / 40320.) + x2 * (1 / 362880. + x * (1 / 3628800.));
    Phi near = {.phi3 = low + x4 * (high + x4 * (1 / 39916800. + x * (1 / 479001600.)))}, far;
    near.phi2 = 0.5 + x * near.phi3;
    near.phi1 = 1 + x * near.phi2;
    /* Near zero, where x is z, this recurrence would cancel. */
    double inverse = 1 / z;
    far.phi1 = (power.value * (1 + x * near.phi1) - 1) * inverse;
    far.phi2 = (far.phi1 - 1) * inverse;
    far.phi3 = (far.phi2 - 0.5) * inverse;
    return (Phi){x == z ? near.phi1 : far.phi1, x == z ? near.phi2 : far.phi2,
                 x == z ? near.phi3 : far.phi3};
}

INLINE double drift(Modes m, int64_t i) {
    return m.slope[i] - m.first_slope[i] + m.rate[i] * m.change[i];
}

/* Make the end of a step the start of the next. */
void move_on(const Modes *modes) {
    Modes m = *modes;
    EACH_MODE {
        m.former_drift[i] = -drift(m, i);
        m.first_slope[i] = m.slope[i];
    }
}

void stage1(const Modes *modes, double dt) {
    Modes m = *modes;
    EACH_MODE {
        double z = -dt / 2 * m.rate[i];
        Phi half = phi(z);
        double sum = 2 + z * half.phi1; /* 1 + exp(z), for the doubling formulas */
        m.half_phi2[i] = half.phi2;
        m.phi1[i] = sum * half.phi1 / 2;
        m.phi2[i] = (sum * half.phi2 + half.phi1) / 4;
        m.phi3[i] = (sum * half.phi3 + half.phi2 + half.phi1 / 2) / 8;
        m.change[i] = dt / 2 * half.phi1 * m.first_slope[i];
    }
}

void stage2(const Modes *modes, double dt) {
    Modes m = *modes;
    EACH_MODE {
        m.middle_drifts[i] = drift(m, i);
        m.change[i] += dt * m.half_phi2[i] * m.middle_drifts[i];
    }
}

void stage3(const Modes *modes, double dt) {
    Modes m = *modes;
    EACH_MODE {
        double now = drift(m, i);
        m.middle_drifts[i] += now;
        m.change[i] = dt * (m.phi1[i] * m.first_slope[i] + 2 * m.phi2[i] * now);
    }
}

/* The change that G causes, if it is the parabola through the start, the middle and the end. */
INLINE double integral(Modes m, int64_t i, Phi p, double dt, double s) {
    double middle = m.middle_drifts[i], last = m.last_drift[i];
    double bend = p.phi2 * (2 * middle - last) + 4 * s * p.phi3 * (last - middle);
    return s * dt * (p.phi1 * m.first_slope[i] + s * bend);
}

void stage4(const Modes *modes, double dt) {
    Modes m = *modes;
    EACH_MODE {
        m.last_drift[i] = drift(m, i);
        m.change[i] = integral(m, i, (Phi){m.phi1[i], m.phi2[i], m.phi3[i]}, dt, 1);
    }
}

/* The weights are those of a divided difference of G. */
void estimate(const Modes *modes, double dt, double former, double middle, double end) {
    Modes m = *modes;
    EACH_MODE {
        double now = drift(m, i);
        double difference = former * m.former_drift[i] + middle * m.middle_drifts[i] + end * now;
        double embedded = (4 * m.phi3[i] - m.phi2[i]) * (m.last_drift[i] - now);
        /* Where the true diffusion is weaker, it damps an error less than the phi functions say. */
        double undamped = (1 + dt * m.rate[i]) / (1 + dt * m.least_rate[i]);
        m.out[i] = dt * (embedded + m.phi1[i] * difference) * undamped;
    }
}

/* The change up to the fraction s of the step. */
void interpolate(const Modes *modes, double dt, double s) {
    Modes m = *modes;
    EACH_MODE m.out[i] = integral(m, i, phi(-s * dt * m.rate[i]), dt, s);
}
