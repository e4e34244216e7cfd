/* The loops of loops.py, which says what each one computes.
 *
 * It is compiled once for each precision (REAL) and instruction set, by GCC or Clang. A matrix is
 * given by its first entry and the stride between its rows. No row's result depends on its place.
 */

#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

typedef REAL real;
typedef int64_t size;
typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));

/* A sweep takes ROWS rows at once, which hides the wait between one column and the next. */
enum { LANES = VECTOR_BYTES / sizeof(real), ROWS = 8, RUN = 4 };

/* Gram matrices take a BATCH of rows at once, and HEIGHT vectors of each sum fill the registers. */
enum { BATCH = 96, HEIGHT = VECTOR_BYTES == 64 ? 8 : 4 };

#define AT(address) (*(vector *)(address))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

/* 0 for any processor, 1 with AVX2, and 2 with AVX-512. */
int instruction_set(void) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 2 : 1;
#endif
    return 0;
}

void extrapolate(size rows, size width, const real *now, size now_stride, const real *before,
                 size before_stride, double beta, real *restrict out, size out_stride) {
    for (size i = 0; i < rows; i++, now += now_stride, before += before_stride, out += out_stride)
        for (size c = 0; c < width; c++)
            out[c] = now[c] + (real)beta * (now[c] - before[c]);
}

/* Rows of F from `own` on lie in `halo`. */
void stencil(size rows, size width, const int32_t *pointers, const int32_t *indices,
             const real *weights, const real *F, size stride, size own, const real *halo,
             size halo_stride, double scale, real *restrict out, size out_stride) {
#define ROW(n) (indices[n] < own ? F + indices[n] * stride : halo + (indices[n] - own) * halo_stride)
    for (size i = 0; i < rows; i++, out += out_stride) {
        const size first = pointers[i], end = pointers[i + 1];
        size c = 0;
        for (; c + RUN * LANES <= width; c += RUN * LANES) {
            vector sum[RUN] = {{0}};
            for (size n = first; n < end; n++) {
                const real *row = ROW(n) + c;
                UNROLLED for (int j = 0; j < RUN; j++) sum[j] += weights[n] * AT(row + j * LANES);
            }
            UNROLLED for (int j = 0; j < RUN; j++) AT(out + c + j * LANES) = (real)scale * sum[j];
        }
        for (; c < width && width >= LANES; c += LANES) {
            const size start = c + LANES <= width ? c : width - LANES; /* the last may overlap */
            vector sum = {0};
            for (size n = first; n < end; n++) sum += weights[n] * AT(ROW(n) + start);
            AT(out + start) = (real)scale * sum;
        }
        for (; c < width; c++) {
            real sum = 0;
            for (size n = first; n < end; n++) sum += weights[n] * ROW(n)[c];
            out[c] = (real)scale * sum;
        }
    }
}

double residual(size rows, size width, real *restrict R, size R_stride, const real *Y,
                size Y_stride, const real *M, size M_stride) {
    double loss = 0;
    for (size i = 0; i < rows; i++, R += R_stride, Y += Y_stride, M += M_stride) {
        vector squares = {0};
        real sum = 0;
        size c = 0;
        for (; c + LANES <= width; c += LANES) {
            const vector error = AT(R + c) - AT(Y + c);
            squares += error * (AT(R + c) = error * AT(M + c));
        }
        for (; c < width; c++) {
            const real error = R[c] - Y[c];
            sum += error * (R[c] = error * M[c]);
        }
        for (int lane = 0; lane < LANES; lane++) sum += squares[lane];
        loss += sum;
    }
    return loss;
}

/* Add a batch to HEIGHT rows and LANES columns of the three sums. Its rows hold F, then L F. */
INLINE void add_batch(size count, size padded, const real *batch, size a, size c,
                      real *restrict sums) {
    vector sum[3][HEIGHT] = {{{0}}};
    for (const real *F = batch, *LF = F + padded; count--; F += 2 * padded + LANES, LF = F + padded) {
        const vector plain = AT(F + c), rough = AT(LF + c);
        UNROLLED for (int i = 0; i < HEIGHT; i++) {
            sum[0][i] += F[a + i] * plain;
            sum[1][i] += F[a + i] * rough;
            sum[2][i] += LF[a + i] * rough;
        }
    }
    UNROLLED for (int power = 0; power < 3; power++)
        UNROLLED for (int i = 0; i < HEIGHT; i++)
            AT(sums + (power * padded + a + i) * padded + c) += sum[power][i];
}

/* `sums` is 3 × `padded` × `padded` zeros, and `batch` is BATCH × (2 × `padded` + 16) zeros. The
 * spare vector in each of its rows keeps them from competing for the same sets of the cache.
 */
void grams(size rows, size width, size padded, const real *F, size F_stride, const real *LF,
           size LF_stride, real *restrict sums, real *restrict batch) {
    for (size first = 0; first < rows; first += BATCH) {
        const size count = rows - first < BATCH ? rows - first : BATCH;
        for (size i = 0; i < count; i++) {
            real *row = batch + i * (2 * padded + LANES);
            memcpy(row, F + (first + i) * F_stride, width * sizeof(real));
            memcpy(row + padded, LF + (first + i) * LF_stride, width * sizeof(real));
        }
        for (size c = 0; c < width; c += LANES)
            for (size a = 0; a < c + LANES && a < width; a += HEIGHT)
                add_batch(count, padded, batch, a, c, sums);
    }
    for (real *sum = sums; sum < sums + 3 * padded * padded; sum += padded * padded)
        for (size a = 0; a < width; a++)
            for (size c = 0; c < a; c++) sum[a * padded + c] = sum[c * padded + a];
}

/* A NaN in `a` stays, so that an overflow is seen. */
INLINE vector larger(vector a, vector b) {
    const __auto_type less = a < b;
    return (vector)(((__typeof__(less))a & ~less) | ((__typeof__(less))b & less));
}

/* One pass over the columns of ROWS rows. Each array has `width` entries a row, a multiple of LANES.
 *
 * `rest` is `wanted` less the push of the columns ahead, as the pass before left them. This pass
 * subtracts the push of the columns behind, and leaves `rest` ready for a pass the other way. So each
 * pass needs only one triangle of the coupling.
 */
INLINE void pass(const int forward, size width, const real *triangle, const real *wanted,
                 const real *least, real *restrict rest, real *restrict step) {
    for (size done = 0; done < width; done += LANES) {
        const size c = forward ? done : width - LANES - done;
        vector free[ROWS], low[ROWS];
        UNROLLED for (int i = 0; i < ROWS; i++) free[i] = AT(rest + i * width + c);
        for (size n = 0; n < done; n++) {
            const size behind = forward ? n : width - 1 - n;
            const vector coupling = AT(triangle + behind * width + c);
            UNROLLED for (int i = 0; i < ROWS; i++) free[i] -= step[i * width + behind] * coupling;
        }
        UNROLLED for (int i = 0; i < ROWS; i++) low[i] = AT(least + i * width + c);
        UNROLLED for (int n = 0; n < LANES - 1; n++) {
            const int lane = forward ? n : LANES - 1 - n;
            const vector coupling = AT(triangle + (c + lane) * width + c);
            UNROLLED for (int i = 0; i < ROWS; i++)
                free[i] -= larger(free[i], low[i])[lane] * coupling;
        }
        UNROLLED for (int i = 0; i < ROWS; i++) {
            const size at = i * width + c;
            AT(step + at) = larger(free[i], low[i]);
            AT(rest + at) = AT(wanted + at) - AT(rest + at) + free[i];
        }
    }
}

/* `powers` is the panel of E, and has those of L E and L² E `rank` entries on and twice that.
 * `coupling` is 2 triangles of `padded` × `padded`, and `work` is 4 × ROWS × `padded` zeros.
 */
void sweep(size rows, size width, size padded, size passes, const real *gradient,
           size gradient_stride, const real *pull, size pull_stride, real *powers,
           size powers_stride, size rank, const real *bounds, const real *inverse,
           const real *coupling, double floor, size carry, real *restrict out, size out_stride,
           real *restrict work) {
    real *wanted = work, *least = wanted + ROWS * padded;
    real *rest = least + ROWS * padded, *step = rest + ROWS * padded;
    for (size first = 0; first < rows; first += ROWS) {
        const size count = rows - first < ROWS ? rows - first : ROWS;
        for (size i = 0, row = first; i < count; i++, row++) {
            const real *G = gradient + row * gradient_stride, *P = pull + row * pull_stride;
            const real *E = powers + row * powers_stride, length = 1 / bounds[3 * row];
            for (size c = 0; c < width; c++) {
                wanted[i * padded + c] = (P[c] - G[c]) * inverse[c] * length;
                least[i * padded + c] = -E[c];
            }
        }
        memcpy(rest, wanted, ROWS * padded * sizeof(real));
        for (size n = 0; n < passes; n++) {
            if (n % 2 == 0)
                pass(1, padded, coupling, wanted, least, rest, step);
            else
                pass(0, padded, coupling + padded * padded, wanted, least, rest, step);
        }
        for (size i = 0, row = first; i < count; i++, row++) {
            real *restrict E = powers + row * powers_stride, *F = out + row * out_stride;
            const real *moved = step + i * padded;
            for (size c = 0; c < width; c++) {
                const real value = E[c] + moved[c];
                F[c] = value < (real)floor ? 0 : value;
            }
            for (size power = 1; carry && power < 3; power++)
                for (size c = 0; c < width; c++)
                    E[power * rank + c] += bounds[3 * row + power] * moved[c];
            if (carry) memcpy(E, F, width * sizeof(real));
        }
    }
}
