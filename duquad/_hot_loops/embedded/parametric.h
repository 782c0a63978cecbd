/* A strictly convex QP whose vectors are affine in some parameters. The rows at the unconstrained
   minimum are affine in them too, and `move` is measured from there, so neither Q nor G is stored.

   A soft limit is one row here. In the solver's fields it is the row ROW_OF, perhaps its negative
   MIRROR_OF, and the variable SLACK_OF. */

#define GENERAL (SIZE - N)
/* A plan that brakes at the last moment leads to the very edge of the feasible states, and its
   rounding may lead just beyond. In float, a conflict of so many roundings is put down to that. */
#define INHERITED 8

static int public_row(int row) { return SOFT ? ROW_OF[row] : row; }

static int load_bounds(solver *s)
{
    workspace *w = &s->work;
    int valid = 1;
    for (int i = 0; i < GENERAL; i++) {
        const int at = public_row(i), mirrored = is_soft(i) && MIRROR_OF[i] >= 0;
        valid &= set_bounds(w, i, mirrored ? -s->upper[MIRROR_OF[i]] : s->lower[at], s->upper[at]);
    }
    for (int j = 0; j < N; j++) valid &= set_bounds(w, GENERAL + j, s->lb[j], s->ub[j]);
    return valid;
}

/* MAP is stored in blocks of four rows, column by column.
   After the rows come ORIGIN more offsets, whose length is the move to x = 0. The parameters that
   act on the cost alone shift the unconstrained minimum, through PULL. */
static void load_offsets(workspace *w, const real *parameters)
{
    const real *entry = MAP;
    for (int i = 0; i < WIDTH; i += 4) {
        real a = BASE[i], b = BASE[i + 1], c = BASE[i + 2], d = BASE[i + 3];
        for (int k = 0; k < DIRECT; k++, entry += 4) {
            const real value = parameters[SOURCE[k]];
            a += value * entry[0];
            b += value * entry[1];
            c += value * entry[2];
            d += value * entry[3];
        }
        w->offsets[i] = a;
        w->offsets[i + 1] = b;
        w->offsets[i + 2] = c;
        w->offsets[i + 3] = d;
    }
    if (!PULLING) return;
    clear(w->move, N);
    for (int k = 0; k < PULLING; k++)
        accumulate(w->move, parameters[SOURCE[DIRECT + k]], PULL + PULL_START[k],
                   (int)(PULL_START[k + 1] - PULL_START[k]));
    w->reach = N;
    for (int i = 0; i < SIZE; i++) w->offsets[i] += value_of(w, i);
    for (int j = 0; j < N; j++) w->offsets[SIZE + j] += w->move[j];
}

/* The terms that gave a row's offset. Far from the origin they cancel, and leave their rounding. */
static real terms_of_offset(int row, const real *parameters)
{
    const real *entry = MAP + (long)(row - row % 4) * DIRECT + row % 4;
    real terms = magnitude(BASE[row]);
    for (int k = 0; k < DIRECT; k++) terms += magnitude(parameters[SOURCE[k]] * entry[4 * k]);
    return terms;
}

/* Each row is judged against its own terms. The origin counts only once a conflict was excused. */
static int is_within(
    const workspace *w, const real *parameters, int row, real excess, real eps, real eps_rel)
{
    real moved, terms;
    if (SPREADING) return excess <= w->threshold * NORM[row];
    if (PREDICTABLE || excess <= eps) return excess <= eps;
    moved = value_of(w, row);
    terms = NORM[row] * root(dot(w->move, w->move, w->reach)) + magnitude(w->offsets[row]);
    if (FORGIVING && w->threshold > 0)
        terms = 2 * (INHERITED * terms + terms_of_offset(row, parameters));
    return excess <= eps + eps_rel * smaller(magnitude(moved), magnitude(moved + w->offsets[row]))
        + ROUNDING * terms;
}

static int meets_bounds(workspace *w, const real *parameters, real eps, real eps_rel)
{
    int met = 1;
    measure_residuals(w);
    for (int k = 0; k < w->count; k++)
        met &= is_within(w, parameters, w->members[k], magnitude(w->residuals[k]), eps, eps_rel);
    if (PREDICTABLE || !met || w->passed <= eps) return met;
    for (int i = 0; i < SIZE; i++) {
        const real value = value_of(w, i);
        const real excess = larger(value - w->high[i], w->low[i] - value);
        met &= w->side[i] || is_within(w, parameters, i, excess, eps, eps_rel);
    }
    /* With the members in place, what is left is no rounding of the steps. */
    w->peak = 0;
    return met;
}

/* Nothing ends the line in `change`. Returns INFEASIBLE if that proves a conflict. Otherwise it
   opens a way on, and returns MAX_ITERATIONS. */
static status judge_line(workspace *w, const real *parameters, real eps)
{
    const int last = w->count - 1;
    real conflict = 0, terms = 0, length = 0, cancelled = 0, given = 0;
    int held = 0;
    for (int k = 0; k <= last; k++) {
        const int row = w->members[k];
        const real weight = magnitude(w->change[k]), bound = held_bound(w, row);
        conflict -= w->change[k] * bound;
        terms += weight * (magnitude(bound) + magnitude(w->offsets[row]));
        length = larger(length, weight * NORM[row]);
        held += !gives_way(w, row);
        if (FORGIVING) cancelled += weight * terms_of_offset(row, parameters);
        if (!PREDICTABLE && gives_way(w, row)) given = larger(given, weight * NORM[row]);
    }
    if (FORGIVING) terms = INHERITED * (terms + length * root(dot(w->move, w->move, w->reach)));
    length *= PROOF;
    /* However dear it is, a row that gives way conflicts with nothing. */
    if (w->pivots[last] <= length * length && given <= length) {
        if (conflict > (PREDICTABLE ? 0 : eps + ROUNDING * (terms + cancelled))) return INFEASIBLE;
    } else if (!PREDICTABLE && held <= N) {
        /* The row is nearly dependent, but not quite. */
        w->heading = 0;
        return MAX_ITERATIONS;
    }
    if (PREDICTABLE) return NUMERICAL_ERROR;
    excuse_last(w);
    return MAX_ITERATIONS;
}

/* Returns 0 if `move` has overflowed. */
static int publish_answer(solver *s)
{
    workspace *w = &s->work;
    const real *origin = w->offsets + SIZE, moved = dot(w->move, w->move, w->reach);
    publish_point(s);
    clear(s->y, P);
    clear(s->z, N);
    s->objective = CONSTANT + (moved - dot(origin, origin, ORIGIN)) / 2;
    for (int i = 0; i < SOFT; i++) {
        s->x[SLACK_OF[i]] = 0;
        s->z[SLACK_OF[i]] = -KINK[i];
    }
    for (int k = 0; k < w->count; k++) {
        const int row = w->members[k];
        const real multiplier = multiplier_of(w, k);
        if (!GENERAL || row >= GENERAL) {
            s->z[row - GENERAL] = multiplier;
        } else if (!is_soft(row)) {
            s->y[public_row(row)] = multiplier;
        } else {
            const real pull = magnitude(multiplier), slack = larger(slack_of(w, k), 0);
            s->y[w->side[row] > 0 || MIRROR_OF[row] < 0 ? ROW_OF[row] : MIRROR_OF[row]] = pull;
            s->x[SLACK_OF[row]] = slack;
            s->z[SLACK_OF[row]] = smaller(pull - KINK[row], 0);
            s->objective += slack * (pull + KINK[row]) / 2;
        }
    }
    return is_finite(moved);
}

static void move_by_multipliers(workspace *w)
{
    clear(w->move, N);
    w->reach = 0;
    w->peak = 0;
    for (int k = 0; k < w->count; k++) {
        add_row(w->move, -w->multipliers[k], w->members[k]);
        if (length_of(w->members[k]) > w->reach) w->reach = length_of(w->members[k]);
    }
    measure_residuals(w);
}

/* Whether `move` still carries the rounding of multipliers that were far larger on the way. */
static int is_stale(const workspace *w, real least)
{
    real largest = 0;
    if (PREDICTABLE || ROUNDING * LONGEST * w->peak <= least) return 0;
    for (int k = 0; k < w->count; k++)
        largest = larger(largest, magnitude(w->multipliers[k]) * NORM[w->members[k]]);
    return w->peak > 8 * largest;
}

static status run_parametric(solver *s, const real *parameters, long limit, real eps, real eps_rel)
{
    workspace *w = &s->work;
    status outcome;
    int refinements = 0;
    eps *= FINEST;
    s->iterations = 0;
    load_offsets(w, parameters);
    if (!load_bounds(s)) return INVALID_INPUT;
    if (COLD) empty_set(w);
    resume_set(w);
    w->threshold = THRESHOLD;
    move_by_multipliers(w);
    do {
        outcome = repair(s, limit, SLACK * eps);
        if (outcome == INFEASIBLE) {
            outcome = judge_line(w, parameters, eps);
        } else if (outcome == SOLVED && is_stale(w, eps)) {
            move_by_multipliers(w);
            outcome = MAX_ITERATIONS;
        } else if (outcome == SOLVED && !meets_bounds(w, parameters, eps, eps_rel)) {
            outcome = PREDICTABLE || ++refinements > REFINEMENTS ? NUMERICAL_ERROR : MAX_ITERATIONS;
        }
    } while (outcome == MAX_ITERATIONS && s->iterations < limit);
    /* A set unfinished for so long is lost in rounding, and would spoil every later solve. */
    w->unfinished = outcome == MAX_ITERATIONS && !COLD ? w->unfinished + s->iterations : 0;
    if (w->unfinished >= PATIENCE) {
        w->unfinished = 0;
        outcome = NUMERICAL_ERROR;
    }
    if (outcome == MAX_ITERATIONS && !COLD) furthest_row(s, 0);
    if (outcome == SOLVED || (outcome == MAX_ITERATIONS && !COLD)) {
        if (publish_answer(s)) return outcome;
        outcome = NUMERICAL_ERROR;
    }
    /* Such a set is no start for the next solve. */
    if (!COLD) empty_set(w);
    return outcome;
}
