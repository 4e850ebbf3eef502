/* The paper's recursion as a vectorized C loop: the limit that `run` is measured against.
 *
 * It uses the same generator, Threefry-2x32, with a block for each number or BITS bits for each. It
 * has no guards and no compensated sums. Compile with -DREAL, -DD, -DPAPER and -DBITS (0 for none). */
#include <stdint.h>
#include <stdlib.h>
#include <tgmath.h>

/* Vectors run across LANES runs for a small D, and across the coordinates for a large one. */
#ifndef LANES
#define LANES 64
#endif
#define EACH(i, j) for (int i = 0; i < D; i++) for (int j = 0; j < LANES; j++)
#define ROUND(r) a += b, b = ((b << r) | (b >> (32 - r))) ^ a
#define EVEN ROUND(13), ROUND(15), ROUND(26), ROUND(6)
#define ODD ROUND(17), ROUND(29), ROUND(16), ROUND(24)

#if BITS
#define PER_BLOCK (64 / BITS)
#define USED BITS
#else
#define PER_BLOCK 1
#define USED 24
#endif
#define BLOCKS ((D + PER_BLOCK - 1) / PER_BLOCK)

/* Writes the two words of each block of step n. */
static inline void generate(int base, uint32_t n, uint32_t words[2][BLOCKS][LANES]) {
    for (int i = 0; i < BLOCKS; i++) for (int j = 0; j < LANES; j++) {
        uint32_t k0 = 1, k1 = base + j, k2 = k0 ^ k1 ^ 0x1BD11BDA, a = n + k0, b = i + k1;
        EVEN, a += k1, b += k2 + 1;
        ODD, a += k2, b += k0 + 2;
        EVEN, a += k0, b += k1 + 3;
        ODD, a += k1, b += k2 + 4;
        EVEN, words[0][i][j] = a + k2;
        if (BITS) words[1][i][j] = b + k0 + 5;
    }
}

static inline REAL draw(uint32_t words[2][BLOCKS][LANES], int i, int j) {
    int place = i % PER_BLOCK * BITS;
    uint32_t field = words[place / 32][i / PER_BLOCK][j] << place % 32;
    return (REAL)(((int32_t)field >> (31 - USED)) | 1) / (REAL)(1 << USED);
}

static inline REAL term(REAL x) {
    return PAPER ? x * x - cos(x) - sin(5 * x) / 5 + 4 : x * x;
}

/* Writes each run's averaged iterate to out[run][D]. */
void run(int runs, int steps, double start, double eps, double cap, REAL *out) {
    int from = (int)(steps * 3LL / 10);
#pragma omp parallel for schedule(static) if (runs > LANES)
    for (int base = 0; base < runs; base += LANES) {
        REAL x[D][LANES], w[D][LANES], xi[D][LANES], total[D][LANES], gain[LANES], value[LANES];
        uint32_t words[2][BLOCKS][LANES];
        generate(base, 0, words);
        EACH(i, j) x[i][j] = start, total[i][j] = 0, w[i][j] = draw(words, i, j);
        for (int n = 1; n <= steps; n++) {
            REAL rate = fmin(cap, pow((double)n, -0.6)), weight = n >= from;
            for (int j = 0; j < LANES; j++) gain[j] = 1, value[j] = 0;
            generate(base, n, words);
            EACH(i, j) {
                REAL next = draw(words, i, j);
                xi[i][j] = (next - w[i][j]) * (REAL)0.7071067811865476;
                w[i][j] = next;
            }
            EACH(i, j) gain[j] += x[i][j] * x[i][j];
            for (int j = 0; j < LANES; j++) gain[j] = (REAL)eps * sqrt(gain[j]);
            EACH(i, j) value[j] += term(x[i][j] + gain[j] * xi[i][j]);
            for (int j = 0; j < LANES; j++) value[j] *= rate / gain[j];
            EACH(i, j) x[i][j] -= xi[i][j] * value[j], total[i][j] += weight * x[i][j];
        }
        EACH(i, j) if (base + j < runs) out[(size_t)(base + j) * D + i] = total[i][j] / (steps - from + 1);
    }
}
