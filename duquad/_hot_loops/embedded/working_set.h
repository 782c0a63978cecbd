/* A dual active-set method for the least distance: min |move|^2 / 2 with low <= M move <= high.
   M = (G; I) inv(U'), where Q = UU' and U is upper triangular. A row is stored without its
   trailing zeros, which in a controller are all the later stages.

   The rows with a multiplier are the members of a working set, and move = -M'multipliers. An
   iteration follows the multipliers towards the set's own solution, through an LDL' factor of the
   members' part of MM'. Either a member stops it and leaves, or it gets there and the most
   violated row joins. A row that depends on the set moves the multipliers along a line instead.

   The first SOFT rows give way, by GIVE times the part of their multiplier beyond KINK.

   A certificate of this loop counts its operations one by one, and must change with it. */

/* A row's `side`: positive at its upper bound, and negative at its lower. */
enum { OUTSIDE, HELD, GIVING_WAY };

typedef struct {
    int row;
    real multiplier, residual;
} member;

static const real *row_of(int row) { return M + START[row]; }

static int length_of(int row) { return (int)(START[row + 1] - START[row]); }

static int shorter(int a, int b) { return a < b ? a : b; }

static real *factor_row(workspace *w, int k) { return w->factor + (long)k * (k - 1) / 2; }

static int is_soft(int row) { return SOFT && row < SOFT; }

static int gives_way(const workspace *w, int row)
{
    return SOFT && (w->side[row] == GIVING_WAY || w->side[row] == -GIVING_WAY);
}

static int same_bound(int side, int manner) { return side > 0 ? manner : -manner; }

static int is_equality(const workspace *w, int row)
{
    return PREDICTABLE ? EQUALITIES && EQUAL[row] : w->low[row] == w->high[row] && !is_soft(row);
}

/* A value as seen from the side at which a row is held. */
static real outwards(const workspace *w, int row, real value)
{
    return w->side[row] > 0 ? value : -value;
}

static real held_bound(const workspace *w, int row)
{
    return w->side[row] > 0 ? w->high[row] : w->low[row];
}

static real slack_of(const workspace *w, int k)
{
    const int row = w->members[k];
    return gives_way(w, row) ? GIVE[row] * (outwards(w, row, w->multipliers[k]) - KINK[row]) : 0;
}

static real residual_of(const workspace *w, int k, real value)
{
    const int row = w->members[k];
    value -= held_bound(w, row);
    return gives_way(w, row) ? value - outwards(w, row, slack_of(w, k)) : value;
}

/* `move` is zero from `reach` on. */
static real value_of(const workspace *w, int row)
{
    return dot(row_of(row), w->move, shorter(length_of(row), w->reach));
}

static void add_row(real *sum, real weight, int row)
{
    accumulate(sum, weight, row_of(row), length_of(row));
}

static void forward_substitute(workspace *w, real *b, int first, int count)
{
    for (int k = first + 1; k < count; k++)
        b[k] -= dot(factor_row(w, k) + first, b + first, k - first);
}

static void back_substitute(workspace *w, real *b, int count)
{
    for (int k = count - 1; k > 0; k--) accumulate(b, -b[k], factor_row(w, k), k);
}

/* b = inv(LDL') b, for the first `count` members. b is zero before `first`. */
static void divide_by_set(workspace *w, real *b, int first, int count)
{
    forward_substitute(w, b, first, count);
    for (int k = first; k < count; k++) b[k] /= w->pivots[k];
    back_substitute(w, b, count);
}

/* The squared length of the sum of the first `count` members' rows, weighted by `change`. The sum
   is left in `scratch`. */
static real sum_of_rows(workspace *w, int count)
{
    real given = 0;
    clear(w->scratch, w->reach);
    for (int k = 0; k < count; k++) {
        const int row = w->members[k];
        add_row(w->scratch, w->change[k], row);
        if (gives_way(w, row)) given += GIVE[row] * w->change[k] * w->change[k];
    }
    return given + dot(w->scratch, w->scratch, w->reach);
}

/* The squared distance of member `last` from those before it, without the cancellation of a pivot.
   It leaves in `change` the weights of the sum that is that short, refined once. */
static real distance_from_set(workspace *w, int last)
{
    for (int k = 0; k < last; k++) w->change[k] = -factor_row(w, last)[k];
    back_substitute(w, w->change, last);
    w->change[last] = 1;
    sum_of_rows(w, last + 1);
    for (int k = 0; k < last; k++) {
        const int row = w->members[k];
        w->correction[k] = dot(row_of(row), w->scratch, length_of(row));
        if (gives_way(w, row)) w->correction[k] += GIVE[row] * w->change[k];
    }
    divide_by_set(w, w->correction, 0, last);
    for (int k = 0; k < last; k++) w->change[k] -= w->correction[k];
    return sum_of_rows(w, last + 1);
}

/* Make `entering` the last member. If it depends on the others, `change` is the line to follow,
   on which its multiplier moves by `heading`. */
static void admit(workspace *w, member entering, int heading)
{
    const int last = w->count++, row = entering.row, length = length_of(row);
    const real give = gives_way(w, row) ? GIVE[row] : 0;
    const real diagonal = give + dot(row_of(row), row_of(row), length);
    real *const links = factor_row(w, last), pivot = diagonal;
    int held = !gives_way(w, row);
    w->members[last] = row;
    w->multipliers[last] = entering.multiplier;
    w->residuals[last] = entering.residual;
    if (length > w->reach) w->reach = length;
    for (int k = 0; k < last; k++) {
        const int other = w->members[k];
        w->change[k] = dot(row_of(row), row_of(other), shorter(length, length_of(other)));
        held += !gives_way(w, other);
    }
    forward_substitute(w, w->change, 0, last);
    for (int k = 0; k < last; k++) {
        links[k] = w->change[k] / w->pivots[k];
        pivot -= links[k] * w->change[k];
    }
    if (!(pivot > CANCELLED * diagonal) || held > N) pivot = distance_from_set(w, last);
    w->pivots[last] = pivot;
    w->heading = gives_way(w, row) || (pivot > DEPENDENT * diagonal && held <= N) ? 0 : heading;
    if (w->heading < 0)
        for (int k = 0; k <= last; k++) w->change[k] = -w->change[k];
}

/* Take a member out. The later ones move up, and a rank-one update restores their factor. */
static member take(workspace *w, int gone)
{
    member taken;
    real weight = w->pivots[gone], *const shares = w->scratch, *const gains = w->correction;
    taken.row = w->members[gone];
    taken.multiplier = w->multipliers[gone];
    taken.residual = w->residuals[gone];
    w->count--;
    w->heading = 0;
    for (int i = gone; i < w->count; i++) {
        real *const links = factor_row(w, i);
        const real *const below = factor_row(w, i + 1);
        real share = below[gone];
        for (int j = 0; j < gone; j++) links[j] = below[j];
        for (int j = gone; j < i; j++) {
            share -= shares[j] * below[j + 1];
            links[j] = below[j + 1] + gains[j] * share;
        }
        w->pivots[i] = w->pivots[i + 1] + weight * share * share;
        weight /= w->pivots[i];
        shares[i] = share;
        gains[i] = weight * share;
        weight *= w->pivots[i + 1];
        w->members[i] = w->members[i + 1];
        w->multipliers[i] = w->multipliers[i + 1];
        w->residuals[i] = w->residuals[i + 1];
    }
    return taken;
}

static void forget(workspace *w, member gone)
{
    add_row(w->move, gone.multiplier, gone.row);
    w->side[gone.row] = OUTSIDE;
}

/* Give member k another side, or let it leave. A dependent member stays the last. */
static void change_side(workspace *w, int k, int side)
{
    const int heading = k == w->count - 1 ? 0 : w->heading;
    const member waiting = take(w, heading ? w->count - 1 : k);
    const member changed = heading ? take(w, k) : waiting;
    w->side[changed.row] = (signed char)side;
    if (REBOUNDS && side != OUTSIDE) w->crossed[changed.row] = 1;
    if (SOFT && side != OUTSIDE)
        admit(w, changed, side > 0 ? -1 : 1);
    else
        forget(w, changed);
    if (heading && w->heading)
        forget(w, waiting);
    else if (heading)
        admit(w, waiting, heading);
}

/* Cut `length` to where a multiplier that follows `change` meets zero or its kink. Returns its
   place and gives its next side, or returns -1. */
static int first_blocking(workspace *w, real *length, int *side)
{
    const int filtered = (PREDICTABLE && !SPREADING) || w->heading;
    int blocking = -1;
    real fastest = 0, noise = 0;
    if (filtered || REBOUNDS) {
        for (int k = 0; k < w->count; k++)
            fastest = larger(fastest, magnitude(w->change[k]) * NORM[w->members[k]]);
        noise = fastest * NOISE;
    }
    for (int k = 0; k < w->count; k++) {
        const int row = w->members[k], now = w->side[row];
        const real speed = outwards(w, row, w->change[k]);
        real room = outwards(w, row, w->multipliers[k]);
        int next = OUTSIDE;
        if (speed < 0 ? is_equality(w, row) : !is_soft(row) || gives_way(w, row)) continue;
        /* A row that gives way takes no part in a true dependence. */
        if (SPREADING && w->heading && gives_way(w, row)) continue;
        if (filtered && !(magnitude(speed) * NORM[row] > noise)) {
            if (!PREDICTABLE) w->change[k] = 0;
            continue;
        }
        if (gives_way(w, row)) {
            room -= KINK[row];
            next = same_bound(now, HELD);
        } else if (SOFT && speed >= 0) {
            room = KINK[row] - room;
            next = same_bound(now, GIVING_WAY);
        }
        /* At its kink, a member that only rounding moves would cross back and forth for ever. */
        if (REBOUNDS && next != OUTSIDE && w->crossed[row]
            && !(magnitude(speed) * NORM[row] > fastest * REBOUND))
            continue;
        room = larger(room, 0);
        if (room < *length * magnitude(speed)) {
            *length = smaller(*length, room / magnitude(speed));
            *side = next;
            blocking = k;
        }
    }
    return blocking;
}

static void follow_change(workspace *w, real length)
{
    const real left = w->heading ? 1 : 1 - length;
    for (int k = 0; k < w->count; k++) {
        const real amount = length * w->change[k];
        w->multipliers[k] += amount;
        w->residuals[k] *= left;
        if (!PREDICTABLE) w->peak = larger(w->peak, magnitude(amount) * NORM[w->members[k]]);
        add_row(w->move, -amount, w->members[k]);
    }
}

/* By how much a row may be violated without joining. The test of the norms allows no larger unit. */
static real slack_in(int row, real least)
{
    return OWN_UNITS ? least * smaller(UNIT[row], 1) : least;
}

/* The row outside the set that is furthest from `move`, if that is beyond `threshold` and its
   violation is above `least`; otherwise a row of -1. It leaves in x how far the variables moved,
   and in `passed` the largest violation. */
static member furthest_row(solver *s, real least)
{
    workspace *w = &s->work;
    real furthest = w->threshold;
    member found = {-1, 0, 0};
    /* A row that the set implies would join for the rounding of long steps, and leave again. */
    if (FORGIVING) furthest = larger(furthest, ROUNDING * w->peak);
    w->passed = 0;
    for (int i = 0; i < SIZE; i++) {
        real value;
        if (w->side[i]) continue;
        value = w->reach ? value_of(w, i) : 0;
        if (i >= SIZE - N) s->x[i - (SIZE - N)] = value;
        if (value > w->high[i] || value < w->low[i]) {
            const real excess = value - (value > w->high[i] ? w->high[i] : w->low[i]);
            const real distance = magnitude(excess) / NORM[i];
            if (!PREDICTABLE) w->passed = larger(w->passed, magnitude(excess));
            if (distance > furthest && magnitude(excess) > slack_in(i, least)) {
                furthest = distance;
                found.row = i;
                found.residual = excess;
            }
        }
    }
    return found;
}

/* In a certified float, a row joins only for more than the multipliers' rounding. */
static void spread_threshold(workspace *w)
{
    real size = 0;
    for (int k = 0; k < w->count; k++) size += magnitude(w->multipliers[k]) * NORM[w->members[k]];
    w->threshold = THRESHOLD + SPREAD * size;
}

static void measure_residuals(workspace *w)
{
    for (int k = 0; k < w->count; k++)
        w->residuals[k] = residual_of(w, k, value_of(w, w->members[k]));
}

/* Iterate until no row is violated. INFEASIBLE only says that nothing ends the line in `change`. */
static status repair(solver *s, long limit, real least)
{
    workspace *w = &s->work;
    while (s->iterations < limit) {
        real length = w->heading ? OPEN : 1;
        int blocking, side = OUTSIDE;
        member entering;
        s->iterations++;
        if (!w->heading) {
            int first = 0;
            for (int k = 0; k < w->count; k++) w->change[k] = w->residuals[k];
            while (first < w->count && w->change[first] == 0) first++;
            divide_by_set(w, w->change, first, w->count);
        }
        blocking = first_blocking(w, &length, &side);
        if (blocking < 0 && w->heading) return INFEASIBLE;
        follow_change(w, length);
        if (blocking >= 0) {
            change_side(w, blocking, side);
            continue;
        }
        if (SPREADING) spread_threshold(w);
        entering = furthest_row(s, least);
        if (entering.row < 0) return SOLVED;
        if (REBOUNDS) memset(w->crossed, 0, (size_t)SOFT);
        if (SELF_CORRECTING) measure_residuals(w);
        w->side[entering.row] = entering.residual > 0 ? HELD : -HELD;
        admit(w, entering, w->side[entering.row]);
    }
    return MAX_ITERATIONS;
}

/* The set implies its dependent last member, but for rounding. Let no row that near join again. */
static void excuse_last(workspace *w)
{
    const int last = w->count - 1;
    w->threshold = larger(w->threshold, 2 * magnitude(w->residuals[last]) / NORM[w->members[last]]);
    change_side(w, last, OUTSIDE);
    measure_residuals(w);
}

static void empty_set(workspace *w)
{
    memset(w->side, OUTSIDE, (size_t)SIZE);
    w->count = w->heading = w->reach = 0;
}

/* Fit the last solve's set to new bounds. An empty set gets the independent equalities. */
static void resume_set(workspace *w)
{
    for (int k = w->count - 1; k >= 0; k--) {
        const int row = w->members[k];
        /* An equality's multiplier may have changed sign, and the row may since have opened. */
        if (outwards(w, row, w->multipliers[k]) < 0 && !gives_way(w, row))
            w->side[row] = (signed char)-w->side[row];
        if (!is_finite(held_bound(w, row))) change_side(w, k, OUTSIDE);
        k = shorter(k, w->count);
    }
    if (EQUALITIES && !w->count)
        for (int i = 0; i < SIZE; i++)
            if (is_equality(w, i)) {
                const member entering = {i, 0, 0};
                w->side[i] = HELD;
                admit(w, entering, 1);
                if (w->heading) w->side[take(w, w->count - 1).row] = OUTSIDE;
            }
}

/* `move` is measured from a point at which the row is `offsets`. Returns 0 for invalid bounds. */
static int set_bounds(workspace *w, int row, real lower, real upper)
{
    w->low[row] = lower - w->offsets[row];
    w->high[row] = upper - w->offsets[row];
    /* Two infinities of one sign give a NaN. */
    return w->low[row] - w->high[row] <= 0;
}

/* Rounding can carry a multiplier just past zero. */
static real multiplier_of(const workspace *w, int k)
{
    const int row = w->members[k];
    return outwards(w, row, w->multipliers[k]) < 0 && !is_equality(w, row) ? 0 : w->multipliers[k];
}

/* After `furthest_row`. */
static void publish_point(solver *s)
{
    const workspace *w = &s->work;
    for (int j = 0, row = SIZE - N; j < N; j++, row++)
        if (w->side[row])
            s->x[j] = w->side[row] > 0 ? s->ub[j] : s->lb[j];
        else
            s->x[j] = clip(w->offsets[row] + s->x[j], s->lb[j], s->ub[j]);
}
