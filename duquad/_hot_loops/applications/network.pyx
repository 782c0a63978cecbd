# Network utility maximisation: min -w @ log(x) subject to R @ x <= c and lb <= x <= ub, R >= 0.
# The multipliers y are the links' prices, and y @ R holds the price of each flow's route.

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, log

from duquad._hot_loops.base.arrays cimport copied, vector_data
from duquad._hot_loops.base.runtime cimport Arena
from duquad._hot_loops.base.scalars cimport (
    clip, copy, extrapolate, larger, next_momentum, smaller, swap,
)
from duquad._kernels cimport Matrix, Measures

cnp.import_array()


cdef inline double best_rate(double weight, double price, double lb, double ub) noexcept nogil:
    # The minimiser of price * x - weight * log(x). An extrapolated price can be negative.
    return clip(weight / larger(price, 1e-300), lb, ub)


cdef void closed_form_rates(
    Py_ssize_t n, const double* weight, const double* price, const double* lb, const double* ub,
    double* out,
) noexcept nogil:
    # out = clip(weight / price, lb, ub)
    cdef Py_ssize_t j
    for j in range(n):
        out[j] = best_rate(weight[j], price[j], lb[j], ub[j])


cdef double link_price_step(
    Py_ssize_t p, const double* base, const double* load, const double* capacity,
    const double* metric, double step, double* out,
) noexcept nogil:
    # out = [base + step * (load - capacity) / metric]_+; returns the move's squared length
    cdef Py_ssize_t i
    cdef double length = 0.0
    for i in range(p):
        out[i] = larger(base[i] + step * (load[i] - capacity[i]) / metric[i], 0.0)
        length += metric[i] * (out[i] - base[i]) * (out[i] - base[i])
    return length


@cython.final
cdef class NetworkInstance:
    """The data and the current point, as the driver asks for them."""

    cdef readonly Matrix links, routes
    cdef Arena arena
    cdef readonly Py_ssize_t n, p
    cdef double* weight
    cdef double* lb
    cdef double* ub
    cdef double* capacity
    cdef double* least_load
    cdef double* first_prices
    cdef double* x
    cdef double* y
    cdef double* z
    cdef double* price
    cdef double* load

    def __cinit__(
        self, Matrix links not None, Matrix routes not None, capacity, weight, lb, ub, first_prices
    ):
        """R and its transpose are sparse, ub is finite, and R @ lb < capacity."""
        cdef Py_ssize_t n = links.columns, p = links.rows
        if not (routes.is_sparse and routes.rows == n and routes.columns == p):
            raise ValueError("expected the routing matrix and its transpose in CSR form")
        self.links, self.routes, self.n, self.p = links, routes, n, p
        self.arena = Arena(6 * n + 5 * p, 11)
        self.weight, self.lb, self.ub = self.own(weight, n), self.own(lb, n), self.own(ub, n)
        self.capacity, self.first_prices = self.own(capacity, p), self.own(first_prices, p)
        self.x, self.z, self.price = self.arena.take(n), self.arena.take(n), self.arena.take(n)
        self.y, self.load = self.arena.take(p), self.arena.take(p)
        self.least_load = self.arena.take(p)
        links.product(self.lb, self.least_load)

    cdef double* own(self, vector, Py_ssize_t size) except NULL:
        cdef double* kept = self.arena.take(size)
        copy(kept, vector_data(vector, size), size)
        return kept

    def place(self, x, y, _z):
        """Set the point. None stands for the first prices, or for rates that go with y."""
        cdef const double* prices = self.first_prices if y is None else vector_data(y, self.p)
        cdef Py_ssize_t i
        for i in range(self.p):
            self.y[i] = larger(prices[i], 0.0) if self.capacity[i] < INFINITY else 0.0
        if x is not None:
            copy(self.x, vector_data(x, self.n), self.n)
            return
        with nogil:
            self.routes.product(self.y, self.price)
            closed_form_rates(self.n, self.weight, self.price, self.lb, self.ub, self.x)
            self.fit_rates()

    def point(self):
        return copied(self.x, self.n), copied(self.y, self.p), copied(self.z, self.n)

    cdef void fit_rates(self) noexcept nogil:
        # Slows each flow by as much as the most overloaded link of its route asks.
        cdef Py_ssize_t i, j, k
        cdef double least
        cdef double* share = self.load
        self.links.product(self.x, self.load)
        for i in range(self.p):
            least = self.least_load[i]
            if self.load[i] > self.capacity[i]:
                share[i] = (self.capacity[i] - least) / (self.load[i] - least)
            else:
                share[i] = 1.0
        for j in range(self.n):
            least = 1.0
            for k in range(self.routes.start[j], self.routes.start[j + 1]):
                least = smaller(share[self.routes.column[k]], least)
            self.x[j] = smaller(self.x[j], self.lb[j] + least * (self.x[j] - self.lb[j]))

    def measure(self, _keep_z=False):
        """As `Instance.measure`, but each residual is relative to its own link or flow."""
        cdef Py_ssize_t i, j
        cdef double utility = 0.0, gap = 0.0, overload = 0.0, mismatch = 0.0, scale = 0.0
        cdef double spare, best, weight, price
        with nogil:
            self.routes.product(self.y, self.price)
            self.links.product(self.x, self.load)
            for i in range(self.p):
                spare = 1.0 - self.load[i] / self.capacity[i]
                overload = larger(-spare, overload)
                if self.y[i] != 0.0:
                    mismatch = larger(spare, mismatch)
                    gap += self.y[i] * (self.capacity[i] - self.load[i])
            for j in range(self.n):
                weight, price = self.weight[j], self.price[j]
                best = best_rate(weight, price, self.lb[j], self.ub[j])
                self.z[j] = 0.0 if self.lb[j] < best < self.ub[j] else weight / best - price
                mismatch = larger(fabs(self.x[j] / best - 1.0), mismatch)
                utility += weight * log(self.x[j])
                gap += weight * log(best / self.x[j]) - price * (best - self.x[j])
                scale += weight
        return Measures(
            objective=-utility, dual_objective=-utility - gap, gap=fabs(gap), gap_scale=scale,
            violation=overload, primal_scale=1.0, stationarity=mismatch, dual_scale=1.0,
        )


@cython.final
cdef class NetworkAscent:
    """Dual steps scaled by the diagonal of the dual's Hessian, with backtracking and restart.

    The route prices are extrapolated along with the link prices, so a step takes two products.
    """

    cdef NetworkInstance instance
    cdef Matrix squares
    cdef Arena arena
    cdef bint accelerated
    cdef double lipschitz, momentum
    # Each point is a vector of link prices followed by its route prices.
    cdef double* current
    cdef double* base
    cdef double* trial
    cdef double* rates
    cdef double* load
    cdef double* metric
    cdef double* scratch
    # Closed-form inner steps since the start, rejected trials included.
    cdef readonly Py_ssize_t inner_iterations

    def __cinit__(
        self, NetworkInstance instance not None, Matrix squares not None, bint accelerated
    ):
        """`squares` holds the squares of the routing matrix's entries."""
        cdef Py_ssize_t n = instance.n, p = instance.p
        if squares.rows != p or squares.columns != n:
            raise ValueError("expected a matrix of the routing matrix's shape")
        self.instance, self.squares, self.accelerated = instance, squares, accelerated
        self.arena = Arena(5 * (n + p), 7)
        self.current, self.base = self.arena.take(p + n), self.arena.take(p + n)
        self.trial = self.arena.take(p + n)
        self.rates, self.scratch = self.arena.take(n), self.arena.take(n)
        self.load, self.metric = self.arena.take(p), self.arena.take(p)

    def start(self):
        """Start from the instance's prices."""
        cdef Py_ssize_t n = self.instance.n, p = self.instance.p
        with nogil:
            copy(self.current, self.instance.y, p)
            self.instance.routes.product(self.current, self.current + p)
            copy(self.base, self.current, p + n)
        self.lipschitz, self.momentum, self.inner_iterations = 2.0, 1.0, 0

    def advance(self, Py_ssize_t steps, Py_ssize_t scaling_period):
        """Take the steps, and leave their prices in the instance with rates that fit."""
        cdef NetworkInstance net = self.instance
        cdef Py_ssize_t k
        with nogil:
            for k in range(steps):
                self.respond(self.base, self.rates)
                net.links.product(self.rates, self.load)
                if k % max(scaling_period, 1) == 0:
                    self.scale_links()
                self.backtrack()
                self.move_base()
            copy(net.y, self.current, net.p)
            self.respond(self.current, net.x)
            net.fit_rates()

    cdef inline void respond(self, const double* point, double* rates) noexcept nogil:
        closed_form_rates(
            self.instance.n, self.instance.weight, point + self.instance.p,
            self.instance.lb, self.instance.ub, rates,
        )

    cdef void scale_links(self) noexcept nogil:
        # metric = R² @ (rates² / weight). A flow on a bound adds no curvature until it leaves
        # the bound, so it counts for less the further its price is from that point.
        cdef Py_ssize_t i, j, p = self.instance.p
        cdef const double* weight = self.instance.weight
        cdef double rate, spent
        for j in range(self.instance.n):
            rate = self.rates[j]
            spent = larger(self.base[p + j] * rate / weight[j], 0.01)
            self.scratch[j] = rate * rate / weight[j] * smaller(spent, 1.0 / (spent * spent))
        self.squares.product(self.scratch, self.metric)
        for i in range(p):
            self.metric[i] = larger(self.metric[i], 1e-300)

    cdef void backtrack(self) noexcept nogil:
        # trial = a step from the base along which the dual bends by no more than `lipschitz`
        cdef Py_ssize_t j, n = self.instance.n, p = self.instance.p
        cdef double length, bend
        for _ in range(64):
            length = link_price_step(
                p, self.base, self.load, self.instance.capacity, self.metric,
                1.0 / self.lipschitz, self.trial,
            )
            self.instance.routes.product(self.trial, self.trial + p)
            self.respond(self.trial, self.scratch)
            self.inner_iterations += 1
            bend = 0.0
            for j in range(n):
                bend += (self.rates[j] - self.scratch[j]) * (self.trial[p + j] - self.base[p + j])
            if not bend > self.lipschitz * length > 0.0:
                break
            self.lipschitz *= 2.0
        if bend <= 0.9 * self.lipschitz * length:
            self.lipschitz = larger(0.9 * self.lipschitz, 1e-6)

    cdef void move_base(self) noexcept nogil:
        cdef Py_ssize_t i, p = self.instance.p
        cdef double agreement = 0.0, momentum
        for i in range(p):
            agreement += (
                self.metric[i] * (self.trial[i] - self.base[i]) * (self.trial[i] - self.current[i])
            )
        if not (self.accelerated and agreement > 0.0):
            self.momentum = 1.0
        momentum = next_momentum(self.momentum)
        extrapolate(self.current, self.trial, (self.momentum - 1.0) / momentum, p + self.instance.n)
        self.momentum = momentum
        swap(&self.base, &self.current)
        swap(&self.current, &self.trial)
