/* The practical limit: Chipperfield's estimator with known π, and its sandwich, in float64.
 * The compiler is given TERMS, TOLERANCE and MAX_STEPS, so that loops over terms unroll. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
/* Groups are taken this many at a time, so that every pass over them hits the first cache. */
#define BLOCK (128 / LANES)
#define UNROLLED _Pragma("GCC unroll 32")

typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef int64_t Bits __attribute__((vector_size(8 * LANES)));
typedef double Matrix[TERMS][TERMS];

/* LANES links, one in each lane. */
typedef struct {
    Vector x[TERMS], y, weight, residual;
} Group;

/* 1 / (1 + exp(-index)) to rounding error, for |index| < 700. With exp(-index) = 2^k exp(r) and
 * the [6/6] Padé form of exp(r), the two divisions become one. */
static inline Vector expit(Vector index) {
    const double rounder = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */
    Vector shifted = rounder - index * M_LOG2E, k = shifted - rounder;
    Vector r = -index - k * M_LN2, r2 = r * r;
    Vector even = 1.0 + r2 * (5.0 / 44 + r2 * (1.0 / 792 + r2 * (1.0 / 665280)));
    Vector odd = r * (0.5 + r2 * (1.0 / 66 + r2 * (1.0 / 15840)));
    Vector power = (Vector)(((Bits)shifted + 1023) << 52);
    return (even - odd) / (even - odd + power * (even + odd));
}

static inline double sum_lanes(Vector v) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += v[lane];
    return sum;
}

/* Add Σ factor x x' to the lower triangle, in strips that fit in registers. */
static inline void add_gram(const Group *block, const Vector *factor, Vector gram[][TERMS]) {
    enum { STRIP = TERMS <= 4 ? 4 : 3 };
    UNROLLED for (int top = 0; top < TERMS; top += STRIP)
    UNROLLED for (int left = 0; left <= top; left += STRIP) {
        Vector tile[STRIP][STRIP] = {0};
#define EACH_ENTRY                                                  \
    UNROLLED for (int j = top; j < top + STRIP; j++)                \
    UNROLLED for (int k = left; k < left + STRIP; k++) if (j < TERMS && k <= j)
        for (int g = 0; g < BLOCK; g++)
            EACH_ENTRY tile[j - top][k - left] += factor[g] * block[g].x[j] * block[g].x[k];
        EACH_ENTRY gram[j][k] += tile[j - top][k - left];
    }
}

static void to_symmetric(Vector gram[][TERMS], Matrix matrix) {
    for (int j = 0; j < TERMS; j++)
        for (int k = 0; k <= j; k++) matrix[j][k] = matrix[k][j] = sum_lanes(gram[j][k]);
}

/* Gauss–Jordan in place. A positive definite matrix needs no pivoting. */
static void invert(Matrix a) {
    for (int j = 0; j < TERMS; j++) {
        double scale = 1 / a[j][j];
        a[j][j] = 1;
        for (int k = 0; k < TERMS; k++) a[j][k] *= scale;
        for (int i = 0; i < TERMS; i++) {
            if (i == j) continue;
            double multiple = a[i][j];
            a[i][j] = 0;
            for (int k = 0; k < TERMS; k++) a[i][k] -= multiple * a[j][k];
        }
    }
}

/* The score and the information at `params`. The residuals are kept for the meat. */
static void evaluate(Group *groups, long blocks, const double *params, double *score, Matrix info) {
    Vector total[TERMS] = {0}, gram[TERMS][TERMS] = {0};
    for (Group *block = groups; block < groups + blocks * BLOCK; block += BLOCK) {
        /* Short loops let the processor overlap the long chains of several groups. */
        Vector mean[BLOCK], curvature[BLOCK];
        for (int g = 0; g < BLOCK; g++) {
            Vector index = {0};
            UNROLLED for (int j = 0; j < TERMS; j++) index += params[j] * block[g].x[j];
            mean[g] = index;
        }
        for (int g = 0; g < BLOCK; g++) mean[g] = expit(mean[g]);
        for (int g = 0; g < BLOCK; g++) {
            Vector residual = block[g].residual = block[g].weight * (block[g].y - mean[g]);
            curvature[g] = block[g].weight * mean[g] * (1.0 - mean[g]);
            UNROLLED for (int j = 0; j < TERMS; j++) total[j] += residual * block[g].x[j];
        }
        add_gram(block, curvature, gram);
    }
    for (int j = 0; j < TERMS; j++) score[j] = sum_lanes(total[j]);
    to_symmetric(gram, info);
}

static void sandwich(const Group *groups, long blocks, Matrix inverse, double *bse) {
    Vector gram[TERMS][TERMS] = {0}, squares[BLOCK];
    for (const Group *block = groups; block < groups + blocks * BLOCK; block += BLOCK) {
        for (int g = 0; g < BLOCK; g++) squares[g] = block[g].residual * block[g].residual;
        add_gram(block, squares, gram);
    }
    Matrix meat;
    to_symmetric(gram, meat);
    for (int i = 0; i < TERMS; i++) {
        double variance = 0;
        for (int j = 0; j < TERMS; j++)
            for (int k = 0; k < TERMS; k++) variance += inverse[i][j] * meat[j][k] * inverse[i][k];
        bse[i] = sqrt(variance);
    }
}

/* Lay one data set out by lanes, with Chipperfield's weights. Returns the mean response. */
static double load(Group *groups, size_t n, const double *x, const double *y, const double *review,
                   const double *match_prob) {
    long ones = 0;
    for (size_t i = 0; i < n; i++) {
        double *lane = (double *)&groups[i / LANES] + i % LANES;
        UNROLLED for (int j = 0; j < TERMS; j++) lane[j * LANES] = x[i * TERMS + j];
        /* Chosen by indexing, because a branch on random data would be mispredicted. */
        long response = (long)y[i];
        const double choices[2] = {review[i], match_prob[2 * i + response]};
        lane[TERMS * LANES] = y[i];
        lane[(TERMS + 1) * LANES] = choices[review[i] != review[i]];
        ones += response;
    }
    return (double)ones / n;
}

/* A data set that does not converge leaves its `params` and `bse` as they were. */
static void fit(Group *groups, long blocks, long n, double share, double *params, double *bse) {
    double beta[TERMS] = {log(share / (1 - share))}, score[TERMS];
    Matrix inverse;
    for (int steps = 0; steps < MAX_STEPS; steps++) {
        evaluate(groups, blocks, beta, score, inverse);
        invert(inverse);
        int converged = 1;
        for (int j = 0; j < TERMS; j++) {
            double step = 0;
            for (int k = 0; k < TERMS; k++) step += inverse[j][k] * score[k];
            beta[j] += step;
            converged &= fabs(step) <= TOLERANCE * (fabs(beta[j]) + sqrt(n * inverse[j][j]));
        }
        if (converged) {
            memcpy(params, beta, sizeof beta);
            sandwich(groups, blocks, inverse, bse);
            return;
        }
    }
}

void fit_datasets(long count, long n, const double *x, const double *y, const double *review,
                  const double *match_prob, double *params, double *bse) {
    long blocks = (n + BLOCK * LANES - 1) / (BLOCK * LANES);
    size_t bytes = blocks * BLOCK * sizeof(Group);
    Group *groups = aligned_alloc(sizeof(Vector), bytes);
    if (!groups) return;
    memset(groups, 0, bytes); /* the rows that pad the last block keep a weight of zero */
    for (long set = 0; set < count; set++) {
        long row = set * n;
        double share = load(groups, n, x + row * TERMS, y + row, review + row, match_prob + 2 * row);
        fit(groups, blocks, n, share, params + set * TERMS, bse + set * TERMS);
    }
    free(groups);
}
