/* Algorithm IDFOM of Necoara, Patrascu and Nedic, "Complexity certifications of first order
   inexact Lagrangian methods for general convex programming": OUTER iterations of INNER steps
   each, from zero and with no stopping test. Q and G are scaled: x = COLUMN * u, and row KEPT[i]
   is multiplied by ROW[i]. The rows that are not kept hold all over the box from FLOOR to CEILING.

   A sparse matrix is stored by compressed rows, and a dense one has no START and no PLACE. */

static real shrink(real above, real below) { return larger(above, 0) + smaller(below, 0); }

static real row_product(const real *matrix, const place *start, const place *column, int sparse,
                        int row, const real *u)
{
    real sum = 0;
    if (!sparse) return dot(matrix + (long)row * N, u, N);
    for (long k = start[row]; k < start[row + 1]; k++) sum += matrix[k] * u[column[k]];
    return sum;
}

static real row_value(int i, const real *u)
{
    return row_product(G, G_START, G_PLACE, G_SPARSE, i, u);
}

static void multiply_Q(const real *u, real *out)
{
    for (int j = 0; j < N; j++) out[j] = row_product(Q, Q_START, Q_PLACE, Q_SPARSE, j, u);
}

/* linear = cost + G'y */
static void price_rows(workspace *w, const real *y)
{
    memcpy(w->linear, w->cost, (size_t)N * sizeof(real));
    for (int i = 0; i < KEEP; i++)
        if (y[i] == 0)
            continue;
        else if (!G_SPARSE)
            accumulate(w->linear, y[i], G + (long)i * N, N);
        else
            for (long k = G_START[i]; k < G_START[i + 1]; k++) w->linear[G_PLACE[k]] += y[i] * G[k];
}

/* Nesterov's method for the Lagrangian's minimum over the box, from the last one. */
static void minimize_lagrangian(workspace *w, const real *y)
{
    price_rows(w, y);
    for (long step = 0; step < INNER; step++) {
        const real momentum = step > 1 ? MOMENTUM : 0;
        for (int j = 0; j < N; j++) {
            real gradient = w->Qu[j] + momentum * (w->Qu[j] - w->Q_before[j]) + w->linear[j];
            real ahead = w->u[j] + momentum * (w->u[j] - w->before[j]);
            w->before[j] = w->u[j];
            w->Q_before[j] = w->Qu[j];
            w->u[j] = clip(ahead - PRIMAL * gradient, FLOOR[j], CEILING[j]);
        }
        multiply_Q(w->u, w->Qu);
    }
}

/* Steps 2 and 3 of iteration k. The sums are of the steps, which stay the size of a multiplier.
   Sums of the rows' values would grow with k * k, and cancel. */
static void update_multipliers(workspace *w, long k)
{
    const real theta = ACCELERATED ? 2 / ((real)k + 3) : 0, rest = 1 - theta;
    const real weight = ((real)k + 1) / 2;
    for (int i = 0; i < KEEP; i++) {
        const real value = row_value(i, w->u);
        const real above = DUAL * (value - w->high[i]), below = DUAL * (value - w->low[i]);
        w->ahead[i] = w->duals[i] = shrink(w->ahead[i] + above, w->ahead[i] + below);
        if (!ACCELERATED) continue;
        w->above[i] += weight * above;
        w->below[i] += weight * below;
        w->ahead[i] = rest * w->duals[i] + theta * shrink(w->above[i], w->below[i]);
    }
}

/* Late terms are far below the average's last digit, so `lost` keeps what an addition drops. */
static void update_average(workspace *w, long k)
{
    const real share = ACCELERATED ? 2 / ((real)k + 2) : 1 / ((real)k + 1);
    for (int j = 0; j < N; j++) {
        const real term = share * (w->u[j] - w->average[j]) + w->lost[j];
        const real sum = w->average[j] + term;
        w->lost[j] = term - (sum - w->average[j]);
        w->average[j] = sum;
    }
}

/* Returns 0 if a vector is not finite. */
static int start_from_zero(solver *s)
{
    workspace *w = &s->work;
    int valid = 1;
    for (int i = 0; i < KEEP; i++) {
        valid &= is_finite(s->g[KEPT[i]]);
        w->low[i] = ROW[i] * (s->lower[KEPT[i]] - s->g[KEPT[i]]);
        w->high[i] = ROW[i] * (s->upper[KEPT[i]] - s->g[KEPT[i]]);
        w->ahead[i] = w->duals[i] = w->above[i] = w->below[i] = 0;
    }
    for (int j = 0; j < N; j++) {
        valid &= is_finite(s->q[j]);
        w->cost[j] = COLUMN[j] * s->q[j];
        w->u[j] = clip(0, FLOOR[j], CEILING[j]);
        w->before[j] = w->Q_before[j] = w->average[j] = w->lost[j] = 0;
    }
    multiply_Q(w->u, w->Qu);
    return valid;
}

/* Map the scaled point `u` back. Returns 0 if the run's own numbers contradict the certificate. */
static int publish_unscaled(solver *s, const real *u)
{
    workspace *w = &s->work;
    real violation = 0, norm = 0;
    clear(s->y, P);
    for (int i = 0; i < KEEP; i++) {
        real value = row_value(i, u);
        real excess = larger(larger(value - w->high[i], w->low[i] - value), 0) / ROW[i];
        violation += excess * excess;
        norm += w->duals[i] * w->duals[i];
        s->y[KEPT[i]] = ROW[i] * w->duals[i];
    }
    price_rows(w, w->duals);
    multiply_Q(u, w->Qu);
    s->objective = dot(u, w->Qu, N) / 2 + dot(u, w->cost, N) + CONSTANT;
    for (int j = 0; j < N; j++) {
        real pull = -(w->Qu[j] + w->linear[j]) / COLUMN[j];
        int at_low = u[j] == s->lb[j] / COLUMN[j], at_high = u[j] == s->ub[j] / COLUMN[j];
        real x = clip(COLUMN[j] * u[j], s->lb[j], s->ub[j]);
        s->x[j] = at_high ? s->ub[j] : at_low ? s->lb[j] : x;
        s->z[j] = (at_high ? larger(pull, 0) : 0) + (at_low ? smaller(pull, 0) : 0);
    }
    return root(violation) <= EPS && root(norm) <= RADIUS && is_finite(s->objective);
}

static status run_counts(solver *s)
{
    workspace *w = &s->work;
    s->iterations = 0;
    if (!start_from_zero(s)) return INVALID_INPUT;
    for (long k = 0; k < OUTER; k++) {
        minimize_lagrangian(w, w->ahead);
        update_multipliers(w, k);
        if (AVERAGED) update_average(w, k);
    }
    if (!AVERAGED) minimize_lagrangian(w, w->duals);
    s->iterations = OUTER;
    return publish_unscaled(s, AVERAGED ? w->average : w->u) ? SOLVED : NUMERICAL_ERROR;
}
