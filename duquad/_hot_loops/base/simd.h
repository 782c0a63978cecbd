/* The vector types of simd.pxd and the few operations on them that Cython cannot spell.
   Each loop is written once, in Cython. A prototype with DUQUAD_AVX2 or DUQUAD_AVX512 makes the
   compiler build it again, by inlining it into a function with that target.
   Without GNU extensions, as in MSVC, a vector is one double. */
#ifndef DUQUAD_SIMD_H
#define DUQUAD_SIMD_H

#include <string.h>

#if defined(__x86_64__) || defined(_M_X64)
#define DUQUAD_X86_64
#include <xmmintrin.h>
#endif

#if defined(__GNUC__)
#define DUQUAD_LANES(count) __attribute__((vector_size(8 * count), aligned(8), may_alias))
#define duquad_zero(v) (*(v) = (__typeof__(*(v))){0})
#define duquad_prefetch(address) __builtin_prefetch(address)
#define duquad_unless_zero(test, v) \
    ((__typeof__(v))((__typeof__((test) != 0.0))(v) & ((test) != 0.0)))
#define DUQUAD_OUT_OF_LINE __attribute__((noinline))
#else
#define DUQUAD_LANES(count)
#define duquad_zero(v) (*(v) = 0.0)
#define duquad_prefetch(address) ((void)0)
#define duquad_unless_zero(test, v) ((test) != 0.0 ? (v) : 0.0)
#define DUQUAD_OUT_OF_LINE
#endif

typedef double duquad_narrow DUQUAD_LANES(2);

/* out[k] = the sum of the lanes of the k-th vector. Vectors go by address, because the calling
   convention for them differs between targets. */
static inline void duquad_sums_narrow(const void *a, const void *b, const void *c, const void *d,
                                      double *out) {
    const double *lanes[4] = {(const double *)a, (const double *)b, (const double *)c,
                              (const double *)d};
    for (int k = 0; k < 4; k++)
        out[k] = sizeof(duquad_narrow) == 8 ? lanes[k][0] : lanes[k][0] + lanes[k][1];
}

#if defined(__GNUC__) && defined(DUQUAD_X86_64)
#include <immintrin.h>

typedef double duquad_medium DUQUAD_LANES(4);
typedef double duquad_wide DUQUAD_LANES(8);
#define DUQUAD_AVX2 __attribute__((target("avx2,fma"), flatten))
#define DUQUAD_AVX512 __attribute__((target("avx512f,avx2,fma"), flatten))
#define duquad_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define duquad_has_avx512() (duquad_has_avx2() && __builtin_cpu_supports("avx512f"))

DUQUAD_AVX2 static inline void duquad_sums_medium(const void *a, const void *b, const void *c,
                                                  const void *d, double *out) {
    __m256d ab = _mm256_hadd_pd(*(const duquad_medium *)a, *(const duquad_medium *)b);
    __m256d cd = _mm256_hadd_pd(*(const duquad_medium *)c, *(const duquad_medium *)d);
    _mm256_storeu_pd(out, _mm256_blend_pd(ab, cd, 12) + _mm256_permute2f128_pd(ab, cd, 0x21));
}

DUQUAD_AVX512 static inline void duquad_sums_wide(const void *a, const void *b, const void *c,
                                                  const void *d, double *out) {
    __m512d va = *(const duquad_wide *)a, vb = *(const duquad_wide *)b;
    __m512d vc = *(const duquad_wide *)c, vd = *(const duquad_wide *)d;
    __m512d ab = _mm512_unpacklo_pd(va, vb) + _mm512_unpackhi_pd(va, vb);
    __m512d cd = _mm512_unpacklo_pd(vc, vd) + _mm512_unpackhi_pd(vc, vd);
    __m512d all = _mm512_shuffle_f64x2(ab, cd, 0x44) + _mm512_shuffle_f64x2(ab, cd, 0xEE);
    all = _mm512_shuffle_f64x2(all, all, 0xD8);
    _mm256_storeu_pd(out, _mm512_castpd512_pd256(all) + _mm512_extractf64x4_pd(all, 1));
}

#define DUQUAD_EXTREME(name)                                                          \
    static inline void duquad_##name##_narrow(void *a, const void *b) {               \
        duquad_narrow *first = (duquad_narrow *)a;                                    \
        *first = _mm_##name##_pd(*first, *(const duquad_narrow *)b);                  \
    }                                                                                 \
    DUQUAD_AVX2 static inline void duquad_##name##_medium(void *a, const void *b) {   \
        duquad_medium *first = (duquad_medium *)a;                                    \
        *first = _mm256_##name##_pd(*first, *(const duquad_medium *)b);               \
    }
DUQUAD_EXTREME(max)
DUQUAD_EXTREME(min)
#define duquad_extreme(name, comparison, a, b)                                        \
    ({                                                                                \
        __typeof__((a) + (b)) name##_a = (a), name##_b = (b);                         \
        if (sizeof(name##_a) == 32) duquad_##name##_medium(&name##_a, &name##_b);     \
        else duquad_##name##_narrow(&name##_a, &name##_b);                            \
        name##_a;                                                                     \
    })
#else
#if defined(__GNUC__)
#define duquad_extreme(name, comparison, a, b)                                        \
    ({                                                                                \
        duquad_narrow name##_a = (a), name##_b = (b);                                 \
        __typeof__(name##_a > name##_b) first = name##_a comparison name##_b;         \
        (duquad_narrow)((first & (__typeof__(first))name##_a) |                       \
                        (~first & (__typeof__(first))name##_b));                      \
    })
#else
#define duquad_extreme(name, comparison, a, b) ((a) comparison (b) ? (a) : (b))
#endif
typedef duquad_narrow duquad_medium;
typedef duquad_narrow duquad_wide;
#define DUQUAD_AVX2
#define DUQUAD_AVX512
#define duquad_has_avx2() 0
#define duquad_has_avx512() 0
#define duquad_sums_medium duquad_sums_narrow
#define duquad_sums_wide duquad_sums_narrow
#endif

/* Fill decays along a factor's chains, and arithmetic on subnormals is a hundred times slower.
   They are flushed to zero in one thread, between these two calls. */
#if defined(DUQUAD_X86_64)
static inline unsigned duquad_flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
#define duquad_restore_subnormals(mode) _mm_setcsr(mode)
#else
#define duquad_flush_subnormals() 0u
#define duquad_restore_subnormals(mode) ((void)(mode))
#endif

/* Lane by lane, and the second argument where either is NaN. Not for the widest vectors. */
#define duquad_max(a, b) duquad_extreme(max, >, a, b)
#define duquad_min(a, b) duquad_extreme(min, <, a, b)

#define duquad_sums(a, b, c, d, out)                                       \
    (sizeof(a) == 64   ? duquad_sums_wide(&(a), &(b), &(c), &(d), out)     \
     : sizeof(a) == 32 ? duquad_sums_medium(&(a), &(b), &(c), &(d), out)   \
                       : duquad_sums_narrow(&(a), &(b), &(c), &(d), out))

#define DUQUAD_TARGETS(name, arguments)             \
    DUQUAD_AVX2 static void name##_avx2 arguments;  \
    DUQUAD_AVX512 static void name##_avx512 arguments;

#endif
