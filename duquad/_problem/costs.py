"""The cost model: what each scheme is expected to take, and so which one runs.

Work is counted in multiply-adds of a sparse loop, and never by the clock, so that the same input
gives the same bits. `profiling.race hindsight` compares these choices with the best ones.
"""

from .._kernels import Instance

# Between two returns to Python: some tens of milliseconds.
BLOCK_WORK = 20_000_000

# The exact oracle holds a dense square matrix with a row for each variable and each row of G.
_EXACT_SIZE, _EXACT_VARIABLES, _EXACT_DENSITY = 7000, 2500, 0.1
# Up to this size any factor is cheap, and that matrix pays if the solver is used again.
SMALL_SIZE = 500
# From a cold start it takes a step for each active row, so the barrier is quicker beyond so many
# variables: for sparse data, for a singular Q, and for a singular one that is full.
_COLD_SPARSE, _COLD_SINGULAR, _COLD_FULL = 100, 64, 120
# Up to these sizes `solve` first tries the active-set method alone, without making a solver.
ATTEMPTED_VARIABLES, ATTEMPTED_ROWS = 100, 400
# From a guess, a working set is the best start up to this size.
_WARM_SIZE = 1500
# Gradient steps tell little with this many rows a variable, where the solution is near a vertex,
# or with a Q of this condition and size. The active-set method then runs alone.
_TALL, _STIFF, _STIFF_VARIABLES = 3, 1e4, 300
# The barrier's whole solve: for each multiply-add of a dense factor, each entry, and in any case.
_BARRIER_PER_FLOP, _BARRIER_PER_ENTRY, _BARRIER_FIXED = 2.0, 150, 3_000_000
# A factorization is used at once if it costs no more than these passes over the data, and this.
_CHEAP_PASSES, _CHEAP_WORK = 60, 500_000
# With more entries even the ordering is costly, so a corner of the problem is tried first.
LARGE_ENTRIES = 1_000_000
# Otherwise products run, until this many factorizations promise to be quicker.
FACTORIZATIONS_PER_SOLVE = 20
# They look into that after this many steps, and whenever those have grown by this factor.
FIRST_REVIEW, REVIEW_SPACING = 100.0, 1.4
# Beyond this condition of the scaled Q, ALM is several times quicker than IDFGM on products.
EASY_CONDITION = 10.0
# Products alone go on in another scaling after this many steps.
STEPS_BEFORE_RESCALING = 4000
# Newton steps from a guess before the barrier takes over: in all, and for each of the barrier's.
FIRST_NEWTON_STEPS, NEWTON_STEPS_PER_BARRIER_STEP = 30, 1.5
# Steps after a stall, which seldom help: Newton's after the barrier, and those on products.
LATER_NEWTON_STEPS, LAST_PRODUCT_STEPS = 60, 20_000
# Products never stall, so after this many steps a point of negative curvature counts as a failure.
LONG_SOLVE = 200_000
# The barrier takes a further corrector for each so many times a solve that its factor costs.
_SOLVES_PER_CORRECTOR, _MOST_CORRECTORS = 30.0, 2
# Presolve runs if it would remove this part of the rows and variables at once.
WORTH_PRESOLVING = 0.05
# A bound this many of its own units away is left out, until a solution or a ray breaks it.
FAR_BOUND = 2.0**16
# The schemes take a problem as it comes if its own units are this near to one, in bits: those of
# its rows and variables on average and at most, and that of its objective.
EVEN_BITS = (6, 14, 14)
# A copy of a dense Q is dearer than the step or two that it may save.
DENSE_EVEN_BITS = (11, 14, 24)
# With a G that is an operator, the variables' units must also be this near to each other.
EVEN_OPERATOR_BITS = 6


def pass_work(instance: Instance) -> int:
    """Qx, Gx and G'y, with the vector operations that go with them."""
    return instance.Q.entries + 2 * instance.G.entries + 10 * (instance.n + instance.p) + 100


def cheap_factorization(instance: Instance) -> float:
    return _CHEAP_PASSES * pass_work(instance) + _CHEAP_WORK


def dense_barrier_work(instance: Instance) -> float:
    n, entries = instance.n, instance.Q.entries + instance.G.entries
    factor = n * n * (n / 6 + instance.p / 2)
    return _BARRIER_PER_FLOP * factor + _BARRIER_PER_ENTRY * entries + _BARRIER_FIXED


def may_rescale(instance: Instance) -> bool:
    """A second set-up of a large problem would take too much memory."""
    return instance.G.operator is None and 0 < instance.G.entries < LARGE_ENTRIES


def correctors(factor_work: float, factor_entries: float) -> int:
    """The barrier's further solves in a step. Each saves a twentieth of the steps or so."""
    return min(int(factor_work / (_SOLVES_PER_CORRECTOR * factor_entries + 1.0)), _MOST_CORRECTORS)


def _is_dense(instance: Instance) -> bool:
    n, p = instance.n, instance.p
    fits = n <= _EXACT_VARIABLES and n + p <= _EXACT_SIZE and p <= 1000 + 10 * n
    return fits and instance.Q.entries + instance.G.entries >= _EXACT_DENSITY * n * (n + p)


def exact_suits(instance: Instance, is_asked_for: bool) -> bool:
    is_small = instance.n + instance.p <= SMALL_SIZE
    return (is_small and (instance.n <= _COLD_SPARSE or is_asked_for)) or _is_dense(instance)


def exact_suits_singular(instance: Instance) -> bool:
    n, Q = instance.n, instance.Q
    return n <= _COLD_SINGULAR or (n <= _COLD_FULL and not (Q.is_sparse or Q.is_diagonal()))


def exact_suits_guess(instance: Instance) -> bool:
    size = instance.n + instance.p
    return size <= SMALL_SIZE or (size <= _WARM_SIZE and _is_dense(instance))


def is_tall(instance: Instance) -> bool:
    return instance.p > _TALL * instance.n


def repairs_beat_barrier(instance: Instance) -> bool:
    """On a tall problem, however many rows are violated at once."""
    return instance.n <= _COLD_SINGULAR


def is_stiff(instance: Instance, condition: float) -> bool:
    return condition > _STIFF and instance.n > _STIFF_VARIABLES


def first_repairs(instance: Instance) -> tuple[int, int]:
    """The active-set steps before gradient steps are tried, and the violated rows that it takes."""
    return 40 + instance.n // 2, 24 + instance.n // 4


def most_repairs(size: int) -> int:
    """An active-set method that needs more, for so many rows and variables, is cycling."""
    return 100 + 10 * size
