/* A QP whose answer is checked on Q and G. A pass measures `move` from the point before, and
   starts from that point's residual. So further passes refine a solution, and where Q is singular
   and M is that of a shifted Q, they are proximal steps.

   UNIT and PULL_UNIT are the problem's own units for each row of (G; I) and for its multiplier. */

static const real *row_of_Q(int j) { return Q + (long)j * N; }

static const real *row_of_G(int i) { return G + (long)i * N; }

static real dot_of_sizes(const real *a, const real *b)
{
    real sum = 0;
    for (int j = 0; j < N; j++) sum += magnitude(a[j] * b[j]);
    return sum;
}

static real lower_of(const solver *s, int i)
{
    return i < P ? s->lower[i] - s->g[i] : s->lb[i - P];
}

static real upper_of(const solver *s, int i)
{
    return i < P ? s->upper[i] - s->g[i] : s->ub[i - P];
}

static real bound_of(const solver *s, int i, real sign)
{
    return sign > 0 ? upper_of(s, i) : sign < 0 ? lower_of(s, i) : 0;
}

static int stack_bounds(solver *s)
{
    int valid = 1;
    for (int i = 0; i < SIZE; i++) {
        valid &= is_finite(i < P ? s->g[i] : s->q[i - P]);
        valid &= set_bounds(&s->work, i, lower_of(s, i), upper_of(s, i));
    }
    return valid;
}

/* The factor of eps, in the test of the norms, for data of this size. */
static real unit_of(real size) { return size > 0 ? smaller(size, 1) : 1; }

/* Whether `change` shows on G itself that the bounds conflict. It leaves G'change in `gradient`. */
static int proves_conflict(solver *s)
{
    workspace *w = &s->work;
    real conflict = 0, terms = 0, largest = 0;
    clear(w->gradient, N);
    for (int k = 0; k < w->count; k++) {
        const int row = w->members[k];
        const real weight = w->change[k], term = weight * bound_of(s, row, weight);
        conflict -= term;
        terms += magnitude(term) + (row < P ? magnitude(weight * s->g[row]) : 0);
        for (int j = 0; j < N; j++) {
            const real entry = row < P ? weight * row_of_G(row)[j] : row - P == j ? weight : 0;
            w->gradient[j] += entry;
            largest = larger(largest, magnitude(entry) * UNIT[P + j]);
        }
    }
    for (int j = 0; j < N; j++)
        if (!(magnitude(w->gradient[j]) * UNIT[P + j] <= PROOF * largest)) return 0;
    return conflict > 16 * ROUNDING * terms + 2 * dot_of_sizes(w->gradient, w->offsets + P)
        && conflict > slack_in(w->members[w->count - 1], SLACK * s->eps);
}

/* `change` came through M, which may be ill conditioned. Correct it by its residual on G. */
static int refines_to_conflict(solver *s)
{
    workspace *w = &s->work;
    const int last = w->count - 1;
    for (int tries = 0; !proves_conflict(s); tries++) {
        real length = OPEN;
        int side;
        if (tries == REFINEMENTS) return 0;
        clear(w->scratch, N);
        for (int j = 0; j < N; j++) add_row(w->scratch, w->gradient[j], P + j);
        for (int k = 0; k < last; k++)
            w->correction[k] = dot(row_of(w->members[k]), w->scratch, length_of(w->members[k]));
        divide_by_set(w, w->correction, 0, last);
        for (int k = 0; k < last; k++) w->change[k] -= w->correction[k];
        if (first_blocking(w, &length, &side) >= 0) return 0;
    }
    return 1;
}

/* Whether the last pass moved along a ray on which the objective falls without end. Its entries
   below the part `noise` of the largest are taken as zeros. */
static int proves_descent(solver *s, real noise)
{
    real *const ray = s->work.scratch, largest = 0;
    for (int j = 0; j < N; j++) {
        ray[j] = s->x[j] - s->work.offsets[P + j];
        largest = larger(largest, magnitude(ray[j]) / UNIT[P + j]);
    }
    for (int j = 0; j < N; j++)
        if (magnitude(ray[j]) <= noise * largest * UNIT[P + j]
            || is_finite(bound_of(s, P + j, ray[j])))
            ray[j] = 0;
    if (!(dot(s->q, ray, N) < -PROOF * dot_of_sizes(s->q, ray))) return 0;
    for (int i = 0; i < SIZE; i++) {
        const real *row = i < P ? row_of_G(i) : row_of_Q(i - P);
        const real rate = dot(row, ray, N);
        if (magnitude(rate) > RAY * dot_of_sizes(row, ray)
            && (i >= P || is_finite(bound_of(s, i, rate))))
            return 0;
    }
    return 1;
}

/* The test of `solved`: the norms, and each row and each variable against its own terms and unit.
   It sets z and the objective, and `offsets` and `gradient` for the next pass. */
static int meets_tolerance(solver *s, int *feasible)
{
    workspace *w = &s->work;
    real *const sizes = w->scratch;
    const real eps = MARGIN * s->eps, eps_rel = MARGIN * s->eps_rel;
    const real by_entry = eps_rel > 0 ? eps_rel : eps;
    /* Along a ray the terms of Qx grow and cancel, and must not loosen the test. */
    const real of_terms = SINGULAR ? smaller(by_entry, 4 * ROUNDING) : by_entry;
    real violation = 0, stationarity = 0, primal_scale = 0, dual_scale = 0, unit = 0, cost = 0;
    real quadratic = 0, supports = 0, primal, dual, gap_scale;
    int stationary = 1;
    for (int j = 0; j < N; j++) {
        const real x = w->offsets[P + j] = s->x[j];
        unit = larger(unit, larger(row_of_Q(j)[j], magnitude(s->q[j])));
        cost = larger(cost, row_of_Q(j)[j] * x * x + magnitude(s->q[j] * x));
        w->gradient[j] = sizes[j] = 0;
    }
    unit = unit_of(unit);
    cost = eps * unit_of(larger(unit, cost));
    *feasible = 1;
    for (int i = 0; i < P; i++) {
        const real *row = row_of_G(i), y = s->y[i], value = w->offsets[i] = dot(row, s->x, N);
        const real excess = larger(value - upper_of(s, i), lower_of(s, i) - value);
        real allowed = eps * UNIT[i];
        if (excess > allowed || y != 0) allowed += by_entry * dot_of_sizes(row, s->x);
        *feasible &= excess <= allowed;
        violation = larger(violation, excess);
        primal_scale = larger(primal_scale, magnitude(value));
        if (y == 0) continue;
        supports += y * bound_of(s, i, y);
        accumulate(w->gradient, y, row, N);
        for (int j = 0; j < N; j++) sizes[j] += magnitude(y * row[j]);
        /* Multipliers of distant bounds could cancel each other, and so loosen the test. */
        stationary &= magnitude(bound_of(s, i, y) - value) <= allowed
            || magnitude(y) <= eps * PULL_UNIT[i];
    }
    for (int j = 0; j < N; j++) {
        const real x = s->x[j], Qx = dot(row_of_Q(j), s->x, N);
        const real pull = -(Qx + s->q[j] + w->gradient[j]);
        const real z =
            (x == s->ub[j] ? larger(pull, 0) : 0) + (x == s->lb[j] ? smaller(pull, 0) : 0);
        const real error = magnitude(pull - z);
        const real allowed =
            eps * PULL_UNIT[P + j] + by_entry * (magnitude(s->q[j]) + sizes[j] + magnitude(z));
        stationary &= error <= allowed + by_entry * magnitude(Qx)
            || error <= allowed + of_terms * dot_of_sizes(row_of_Q(j), s->x);
        stationarity = larger(stationarity, error);
        primal_scale = larger(primal_scale, magnitude(x));
        dual_scale = larger(dual_scale, larger(magnitude(Qx), magnitude(s->q[j])));
        dual_scale = larger(dual_scale, magnitude(w->gradient[j] + z));
        quadratic += x * Qx;
        supports += z * x;
        s->z[j] = z;
        w->gradient[j] = -pull;
    }
    primal = quadratic / 2 + dot(s->q, s->x, N);
    dual = -quadratic / 2 - supports;
    s->objective = primal + CONSTANT;
    gap_scale = smaller(larger(magnitude(primal), magnitude(dual)),
                        larger(magnitude(s->objective), magnitude(dual + CONSTANT)));
    return *feasible && stationary && violation <= eps + eps_rel * primal_scale
        && stationarity <= eps * unit + eps_rel * dual_scale
        && magnitude(primal - dual) <= cost + eps_rel * gap_scale
        && magnitude(primal - dual) <= eps * COST_UNIT + by_entry * gap_scale && gap_scale < OPEN;
}

static void publish_iterate(solver *s)
{
    workspace *w = &s->work;
    publish_point(s);
    clear(s->y, P);
    for (int k = 0; k < w->count; k++) {
        w->multipliers[k] = multiplier_of(w, k);
        if (w->members[k] < P) s->y[w->members[k]] = w->multipliers[k];
    }
}

/* From the point in `offsets`, where `gradient` is Qx + q + G'y. */
static void begin_pass(solver *s)
{
    workspace *w = &s->work;
    clear(w->move, N);
    w->reach = N;
    for (int k = 0; k < w->count; k++)
        if (w->members[k] >= P) w->gradient[w->members[k] - P] += w->multipliers[k];
    for (int j = 0; j < N; j++) add_row(w->move, -w->gradient[j], P + j);
    /* The multipliers cancel most of this move, and its rounding stays behind. */
    w->threshold = ROUNDING * root(dot(w->move, w->move, N));
    measure_residuals(w);
}

static status run_checked(solver *s)
{
    workspace *w = &s->work;
    status outcome = NUMERICAL_ERROR;
    int feasible;
    s->iterations = 0;
    clear(w->offsets, SIZE);
    if (!stack_bounds(s)) return INVALID_INPUT;
    resume_set(w);
    /* Proximal steps go on from the last point. */
    for (int j = 0; j < N; j++) {
        w->gradient[j] = s->q[j] + (PROXIMAL ? dot(row_of_Q(j), s->x, N) : 0);
        if (PROXIMAL) w->offsets[P + j] = s->x[j];
    }
    if (PROXIMAL)
        for (int i = 0; i < P; i++) w->offsets[i] = dot(row_of_G(i), s->x, N);
    for (int k = 0; k < w->count; k++)
        if (w->members[k] < P)
            accumulate(w->gradient, w->multipliers[k], row_of_G(w->members[k]), N);
    for (int setbacks = 0; setbacks <= REFINEMENTS;) {
        int falls;
        stack_bounds(s);
        begin_pass(s);
        while ((outcome = repair(s, s->max_iterations, SLACK * s->eps)) == INFEASIBLE
               && !refines_to_conflict(s))
            excuse_last(w);
        if (outcome != SOLVED) furthest_row(s, 0);
        publish_iterate(s);
        if (outcome == INFEASIBLE) break;
        falls = SINGULAR && outcome == SOLVED
            && (proves_descent(s, 0) || proves_descent(s, NOISE) || proves_descent(s, root(NOISE)));
        if (meets_tolerance(s, &feasible) && !falls) return SOLVED;
        if (outcome == MAX_ITERATIONS && is_finite(s->objective)) return outcome;
        outcome = falls && feasible ? UNBOUNDED : NUMERICAL_ERROR;
        if (outcome == UNBOUNDED || !is_finite(s->objective)) break;
        setbacks += !PROXIMAL || !feasible;
    }
    /* Such a point is no start for the next solve. */
    empty_set(w);
    clear(s->x, N);
    return outcome;
}
