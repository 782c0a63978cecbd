"""A QP as a layer of PyTorch: `x = QPLayer()(Q, q, G, upper=h)`."""

from typing import Any, Literal

import numpy as np
from scipy import sparse

from ._batch.results import BatchResult
from ._batch.solve import refuse_watching
from ._extras import import_extra
from ._gradient import describe_unsolved
from ._gradient.layer import Pass, dense_gradient
from ._problem import inputs as _inputs
from ._problem import options as _options
from ._problem.qp import QP
from ._solver.methods import make_solver

__all__ = ["QPLayer"]

_torch = import_extra("torch", "torch")
_Module: Any = _torch.nn.Module
_Function: Any = _torch.autograd.Function
_NAMES = ("Q", "q", "G", "g", "lower", "upper", "lb", "ub")


class QPLayer(_Module):
    """The solution x of a batch of QPs, differentiable in all their data.

    `result` is the `BatchResult` of the last call, with the statuses and the multipliers.

    Args:
        unsolved: With "mask", a call gives (x, solved), and an unsolved instance has NaN for x and
            adds nothing to any gradient. Default "raise", which makes it a `RuntimeError`.
        threads: Threads that share the instances. Default 1.
        **options: Those of `solve`, such as eps and eps_rel, for both passes.
    """

    def __init__(
        self, *, unsolved: Literal["raise", "mask"] = "raise", threads: int = 1, **options: Any
    ) -> None:
        super().__init__()
        _options.choice(unsolved, "unsolved", ("raise", "mask"))
        # A mistaken option shows here, and not in the first call.
        refuse_watching(options)
        make_solver(QP(np.ones((1, 1)), None), **options)
        self._unsolved, self._threads = unsolved, _options.thread_count(threads)
        self._options = options
        self.result: BatchResult | None = None

    def forward(
        self,
        Q: Any,
        q: Any,
        G: Any = None,
        g: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> Any:
        """Solve the QPs and return x, with an instance a row if any argument has instances.

        Each argument is as in `QP`: a tensor or a constant, which all instances share unless it
        has a leading dimension for them. A shared matrix may be sparse.

        Args:
            Q, q: The objective x'Qx/2 + q'x, in which Q counts by its symmetric part.
            G, g, lower, upper: The rows, lower <= Gx + g <= upper. Default None.
            lb, ub: Bounds on the variables. Default None.
        """
        given = zip(_NAMES, (Q, q, G, g, lower, upper, lb, ub), strict=True)
        values = {name: _as_coo(value, name) for name, value in given}
        arrays = {name: _as_array(value, name) for name, value in values.items()}
        tensors = [value if _torch.is_tensor(value) else None for value in values.values()]
        wanted = _torch.is_grad_enabled() and any(
            t is not None and t.requires_grad for t in tensors
        )
        solve = Pass(arrays, wanted, self._threads, self._options)
        self.result, solved = solve.batch, solve.batch.success
        if self._unsolved == "raise" and not solved.all():
            raise RuntimeError(describe_unsolved(solve.batch))
        x = _Solution.apply(solve, *tensors)
        mask = _torch.as_tensor(solved, device=x.device)
        if not solve.is_batch:
            x, mask = x[0], mask[0]
        return (x, mask) if self._unsolved == "mask" else x


class _Solution(_Function):
    """Ties a finished solve to its tensors, which are in the order of `_NAMES`."""

    @staticmethod
    def forward(context: Any, solve: Pass, *tensors: Any) -> Any:
        context.solve = solve
        context.save_for_backward(*tensors)
        x = _torch.from_numpy(np.where(solve.batch.success[:, None], solve.batch.x, np.nan))
        real = [tensor for tensor in tensors if tensor is not None and tensor.is_floating_point()]
        if not real:
            return x
        # As in arithmetic, a single number does not widen the others.
        widest = max(real, key=lambda tensor: (tensor.ndim > 0, tensor.element_size()))
        return x.to(widest.device, widest.dtype)

    @staticmethod
    @_torch.autograd.function.once_differentiable
    def backward(context: Any, dx: Any) -> tuple[Any, ...]:
        # Reading the tensors checks that none has been changed in place.
        wanted = zip(_NAMES, context.saved_tensors, context.needs_input_grad[1:], strict=True)
        adjoint = context.solve.pull_back(_as_array(dx, "the gradient of x"))

        def gradient_in(name: str, tensor: Any) -> Any:
            if not tensor.is_sparse:
                return _torch.from_numpy(dense_gradient(adjoint, name, tuple(tensor.shape))).to(
                    tensor
                )
            values = _torch.from_numpy(adjoint.entries(name, *tensor.indices().cpu().numpy()))
            return _torch.sparse_coo_tensor(
                tensor.indices(), values.to(tensor.values()), tensor.shape, check_invariants=False
            )

        return None, *(gradient_in(name, t) if needed else None for name, t, needed in wanted)


def _as_coo(value: Any, name: str) -> Any:
    """Gives every sparse tensor one layout, by steps that PyTorch differentiates."""
    if not _torch.is_tensor(value) or value.layout == _torch.strided:
        return value
    if name not in ("Q", "G") or value.ndim != 2:
        raise ValueError(f"{name} is sparse, which only a Q or G that all instances share may be")
    return (value if value.is_sparse else value.to_sparse_coo()).coalesce()


def _as_array(value: Any, name: str) -> Any:
    if value is None or (sparse.issparse(value) and name in ("Q", "G") and value.ndim == 2):
        return value
    if not _torch.is_tensor(value):
        # The backward pass reads it again, and nothing would notice a change.
        return _inputs.as_floats(value, name).copy()
    if value.is_complex():
        raise ValueError(f"{name} is complex; it must be real")
    value = value.detach().cpu().double()
    if value.is_sparse:
        return sparse.csr_array((value.values().numpy(), value.indices().numpy()), value.shape)
    return value.numpy(force=True)
