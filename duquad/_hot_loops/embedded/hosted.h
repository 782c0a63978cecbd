/* The solver that export_c writes, compiled into the extension. What is a constant there is a
   variable here, and every array is found by its name. The caller holds the GIL throughout, which
   is what guards these variables. The includer defines `real`, `root`, `magnitude` and ENTRY. */
#include <math.h>
#include <string.h>

#define OPEN ((real)INFINITY)

typedef int place;
typedef enum {
    SOLVED, MAX_ITERATIONS, INFEASIBLE, NUMERICAL_ERROR, INVALID_INPUT, UNBOUNDED = 7
} status;

#define COUNTS(X) X(N) X(P) X(SIZE) X(WIDTH) X(SOFT) X(EQUALITIES) X(PREDICTABLE) X(COLD) \
    X(SELF_CORRECTING) X(REFINEMENTS) X(PROXIMAL) X(SINGULAR) X(DIRECT) X(PULLING) X(ORIGIN) \
    X(PATIENCE) X(LIMIT) X(OUTER) X(INNER) X(ACCELERATED) X(AVERAGED) X(KEEP) X(Q_SPARSE) \
    X(G_SPARSE) X(SPREADING) X(FORGIVING) X(REBOUNDS) X(RUNS) X(PARAMETERS) X(SHOWN) \
    X(OWN_UNITS)
#define NUMBERS(X) X(CONSTANT) X(EPS) X(RELATIVE) X(MARGIN) X(ROUNDING) X(SLACK) X(DEPENDENT) \
    X(CANCELLED) X(NOISE) X(PROOF) X(RAY) X(FINEST) X(LONGEST) X(THRESHOLD) X(RADIUS) X(PRIMAL) \
    X(MOMENTUM) X(DUAL) X(SPREAD) X(REBOUND) X(COST_UNIT)
#define TABLES(X) X(M) X(NORM) X(GIVE) X(KINK) X(BASE) X(MAP) X(PULL) X(Q) X(G) X(UNIT) \
    X(PULL_UNIT) X(COLUMN) X(ROW) X(FLOOR) X(CEILING)
#define PLACES(X) X(START) X(EQUAL) X(ROW_OF) X(MIRROR_OF) X(SLACK_OF) X(SOURCE) X(PULL_START) \
    X(KEPT) X(Q_START) X(Q_PLACE) X(G_START) X(G_PLACE)
#define FIELDS(X) X(q) X(g) X(lower) X(upper) X(lb) X(ub) X(x) X(y) X(z)
#define WORK(X) X(low) X(high) X(offsets) X(move) X(multipliers) X(residuals) X(change) X(pivots) \
    X(scratch) X(correction) X(factor) X(gradient) X(u) X(Qu) X(before) X(Q_before) X(cost) \
    X(linear) X(average) X(lost) X(ahead) X(duals) X(above) X(below)

#define DECLARE_COUNT(name) static int name;
#define DECLARE_NUMBER(name) static real name;
#define DECLARE_TABLE(name) static const real *name;
#define DECLARE_PLACES(name) static const place *name;
#define DECLARE_VECTOR(name) real *name;
COUNTS(DECLARE_COUNT) NUMBERS(DECLARE_NUMBER) TABLES(DECLARE_TABLE) PLACES(DECLARE_PLACES)

typedef struct {
    WORK(DECLARE_VECTOR)
    real threshold, peak, passed;
    int *members, count, heading, reach;
    long unfinished;
    signed char *side, *crossed;
} workspace;

typedef struct {
    FIELDS(DECLARE_VECTOR)
    real eps, eps_rel, objective;
    long max_iterations, iterations;
    workspace work;
} solver;

#include "scalars.h"
#include "working_set.h"
#include "checked.h"
#include "parametric.h"
#include "fixed_counts.h"

#define FIND_COUNT(name) name = *(int *)find(arrays, #name);
#define FIND_NUMBER(name) name = *(real *)find(arrays, #name);
#define FIND_TABLE(name) name = find(arrays, #name);
#define FIND_FIELD(name) s.name = find(arrays, #name);
#define FIND_WORK(name) s.work.name = find(arrays, #name);

/* "progress" keeps the workspace's counts between calls. */
enum { MEMBERS, HEADING, UNFINISHED };
enum { CHECKED, PARAMETRIC, FIXED_COUNTS };

/* Solves RUNS times, for each row of "parameters", and gives each solve's status, its iterations
   and the first SHOWN entries of its x. */
void ENTRY(int front, void *(*find)(void *, const char *), void *arrays)
{
    int *progress = find(arrays, "progress");
    int *statuses = find(arrays, "statuses"), *iterations = find(arrays, "iterations");
    real *parameters = find(arrays, "parameters"), *shown = find(arrays, "shown");
    solver s = {0};
    COUNTS(FIND_COUNT) NUMBERS(FIND_NUMBER) TABLES(FIND_TABLE) PLACES(FIND_TABLE)
    FIELDS(FIND_FIELD) WORK(FIND_WORK) FIND_WORK(members) FIND_WORK(side) FIND_WORK(crossed)
    s.eps = EPS;
    s.eps_rel = RELATIVE;
    s.max_iterations = LIMIT;
    s.work.count = progress[MEMBERS];
    s.work.heading = progress[HEADING];
    s.work.unfinished = progress[UNFINISHED];
    s.work.reach = N;
    for (int k = 0; k < RUNS; k++, parameters += PARAMETERS, shown += SHOWN) {
        statuses[k] = front == CHECKED ? run_checked(&s)
            : front == FIXED_COUNTS ? run_counts(&s)
            : run_parametric(&s, parameters, LIMIT, EPS, RELATIVE);
        iterations[k] = (int)s.iterations;
        memcpy(shown, s.x, (size_t)SHOWN * sizeof(real));
    }
    progress[MEMBERS] = s.work.count;
    progress[HEADING] = s.work.heading;
    progress[UNFINISHED] = (int)s.work.unfinished;
    *(real *)find(arrays, "objective") = s.objective;
}
