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
#else
#define DUQUAD_LANES(count)
#define duquad_zero(v) (*(v) = 0.0)
#define duquad_prefetch(address) ((void)0)
#define duquad_unless_zero(test, v) ((test) != 0.0 ? (v) : 0.0)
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
/* <immintrin.h> is left out: reading it takes a tenth of a module's build. */
typedef double duquad_medium DUQUAD_LANES(4);
typedef double duquad_wide DUQUAD_LANES(8);
#define DUQUAD_AVX2 __attribute__((target("avx2,fma"), flatten))
#define DUQUAD_AVX512 __attribute__((target("avx512f,avx2,fma"), flatten))
#define duquad_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define duquad_has_avx512() (duquad_has_avx2() && __builtin_cpu_supports("avx512f"))

#if defined(__clang__)
#define duquad_pick(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define duquad_pick(a, b, ...) \
    __builtin_shuffle(a, b, (long long __attribute__((vector_size(sizeof(a))))){__VA_ARGS__})
#endif

DUQUAD_AVX2 static inline void duquad_sums_medium(const void *a, const void *b, const void *c,
                                                  const void *d, double *out) {
    duquad_medium va = *(const duquad_medium *)a, vb = *(const duquad_medium *)b;
    duquad_medium vc = *(const duquad_medium *)c, vd = *(const duquad_medium *)d;
    duquad_medium ab = __builtin_ia32_haddpd256(va, vb), cd = __builtin_ia32_haddpd256(vc, vd);
    *(duquad_medium *)out = duquad_pick(ab, cd, 0, 1, 6, 7) + duquad_pick(ab, cd, 2, 3, 4, 5);
}

DUQUAD_AVX512 static inline void duquad_sums_wide(const void *a, const void *b, const void *c,
                                                  const void *d, double *out) {
    duquad_wide va = *(const duquad_wide *)a, vb = *(const duquad_wide *)b;
    duquad_wide vc = *(const duquad_wide *)c, vd = *(const duquad_wide *)d;
    duquad_wide ab = duquad_pick(va, vb, 0, 8, 2, 10, 4, 12, 6, 14) +
                     duquad_pick(va, vb, 1, 9, 3, 11, 5, 13, 7, 15);
    duquad_wide cd = duquad_pick(vc, vd, 0, 8, 2, 10, 4, 12, 6, 14) +
                     duquad_pick(vc, vd, 1, 9, 3, 11, 5, 13, 7, 15);
    duquad_wide all = duquad_pick(ab, cd, 0, 1, 8, 9, 2, 3, 10, 11) +
                      duquad_pick(ab, cd, 4, 5, 12, 13, 6, 7, 14, 15);
    all += duquad_pick(all, all, 4, 5, 6, 7, 0, 1, 2, 3);
    memcpy(out, &all, 4 * sizeof(double));
}

#define DUQUAD_EXTREME(name)                                                          \
    static inline void duquad_##name##_narrow(void *a, const void *b) {               \
        duquad_narrow *first = (duquad_narrow *)a;                                    \
        *first = __builtin_ia32_##name##pd(*first, *(const duquad_narrow *)b);        \
    }                                                                                 \
    DUQUAD_AVX2 static inline void duquad_##name##_medium(void *a, const void *b) {   \
        duquad_medium *first = (duquad_medium *)a;                                    \
        *first = __builtin_ia32_##name##pd256(*first, *(const duquad_medium *)b);     \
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
