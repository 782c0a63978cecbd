import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import duquad

torch = pytest.importorskip("torch")

NAMES = ("Q", "q", "G", "g", "lower", "upper", "lb", "ub")


def problem(batched=NAMES, n=4, p=3, count=2):
    rng = np.random.default_rng(5)
    M = rng.standard_normal((count, n, n))
    arrays = (
        M @ M.transpose(0, 2, 1) / n + 0.5 * np.eye(n),
        3 * rng.standard_normal((count, n)),
        rng.standard_normal((count, p, n)),
        0.1 * rng.standard_normal((count, p)),
        *(side * (0.3 + rng.random((count, size))) for size in (p, n) for side in (-1, 1)),
    )
    return {
        name: torch.tensor(array if name in batched else array[0], requires_grad=True)
        for name, array in zip(NAMES, arrays, strict=True)
    }


def passes_gradcheck(function, data):
    def call(*values):
        return function(**dict(zip(data, values, strict=True)))

    return torch.autograd.gradcheck(call, tuple(data.values()))


@pytest.mark.parametrize("batched", [(), ("q",), ("upper", "lb"), ("Q",), ("G", "g"), NAMES])
def test_gradcheck(batched):
    layer, data = duquad.torch.QPLayer(), problem(batched)
    assert layer(**data).shape == ((2, 4) if batched else (4,))
    assert layer.result.y.any() and layer.result.z.any()
    assert passes_gradcheck(layer, data)


@pytest.mark.parametrize("batched", [("q",), NAMES])
def test_gradcheck_with_equalities_and_a_singular_cost(batched):
    layer, data = duquad.torch.QPLayer(eps=1e-11, eps_rel=1e-11), problem(batched)

    def solution(M, q, G, b):
        return layer(M.mT @ M, q, G, lower=b, upper=b)

    parts = {"M": data["Q"][..., :2, :], "q": data["q"], "G": data["G"], "b": data["g"]}
    assert passes_gradcheck(solution, {k: v.detach().requires_grad_() for k, v in parts.items()})


def test_gradcheck_with_numbers_constants_and_one_instance_for_all():
    layer, data = duquad.torch.QPLayer(), problem()
    G = sparse.csr_array(data["G"][0].detach().numpy())
    parts = {
        "Q": data["Q"][:1],
        "q": data["q"],
        "g": data["g"][:1],
        "ub": torch.tensor(0.4).double(),
    }
    parts = {name: value.detach().requires_grad_() for name, value in parts.items()}
    assert passes_gradcheck(lambda **given: layer(G=G, lb=[-1, -2, -3, -np.inf], **given), parts)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_tensors_get_sparse_gradients(layout):
    layer, data = duquad.torch.QPLayer(), problem(["q"])
    data["G"] = data["G"].detach().triu().requires_grad_()
    thin = {name: data[name].detach().to_sparse(layout=layout).requires_grad_() for name in "QG"}
    for given in (data, data | thin):
        layer(**given).square().sum().backward()
    for name in "QG":
        assert thin[name].grad.layout != torch.strided
        assert_allclose(thin[name].grad.to_dense(), data[name].grad * (data[name] != 0), 0, 1e-9)


def test_single_precision_stays_single():
    data = problem()
    singles = {name: value.detach().float().requires_grad_() for name, value in data.items()}
    for given in (data, singles):
        x = duquad.torch.QPLayer()(**given)
        x.sum().backward()
    assert x.dtype == singles["G"].grad.dtype == torch.float32
    assert_allclose(singles["G"].grad, data["G"].grad, atol=1e-4)


@pytest.mark.parametrize("batched", [("q", "g"), NAMES])
def test_an_unsolved_instance_is_an_error_or_masked(batched):
    data = problem(batched)
    data["g"].data[0] = 100.0
    with pytest.raises(RuntimeError, match="instance 0 has the status infeasible"):
        duquad.torch.QPLayer()(**data)
    x, solved = duquad.torch.QPLayer(unsolved="mask")(**data)
    assert solved.tolist() == [False, True] and x[0].isnan().all()
    masked = torch.autograd.grad(x.square().sum(), list(data.values()))
    alone = duquad.torch.QPLayer()(**{k: v[1] if k in batched else v for k, v in data.items()})
    expected = torch.autograd.grad(alone.square().sum(), list(data.values()))
    for found, wanted in zip(masked, expected, strict=True):
        assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("batched", [("q",), NAMES])
def test_an_infinite_gradient_stays_with_its_instance(batched):
    data = problem(batched)
    duquad.torch.QPLayer()(**data).backward(torch.tensor([[np.inf], [1.0]]).expand(2, 4))
    assert data["q"].grad[0].isnan().all() and data["q"].grad[1].isfinite().all()


def test_changes_in_place():
    layer, data = duquad.torch.QPLayer(), problem()
    expected = torch.autograd.grad(2 * layer(**data).sum(), data["Q"])[0]
    x = layer(**data).mul_(2)
    assert_allclose(torch.autograd.grad(x.sum(), data["Q"], retain_graph=True)[0], expected)
    with torch.no_grad():
        data["G"] += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


def test_the_layer_is_a_module():
    layer, data = duquad.torch.QPLayer(threads=2), problem()
    with torch.no_grad():
        x = layer(**data)
    assert not x.requires_grad and not list(layer.parameters())
    assert_allclose(copy.deepcopy(layer)(**data).detach(), x)
    assert layer(data["Q"][:0], data["q"][:0]).shape == (0, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": torch.ones(4, 1)}, r"q has shape \(4, 1\), but must have \[4\] or \[instances, 4\]"),
        ({"q": torch.ones(3, 4)}, "the numbers of instances differ: Q has 2, q has 3"),
        ({"Q": torch.ones(4)}, "Q has shape"),
        ({"G": torch.ones(3, 5)}, r"G has shape \(3, 5\), but must have \[rows, 4\]"),
        ({"G": None}, "g is given without G"),
        ({"q": torch.ones(4) * 1j}, "q is complex"),
        ({"q": torch.ones(4).to_sparse()}, "q is sparse"),
        ({"Q": None, "q": None}, "number of variables is unknown"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        duquad.torch.QPLayer()(**problem() | change)


def test_a_mistaken_option_is_refused_at_once():
    with pytest.raises(TypeError, match="did you mean 'eps_rel'"):
        duquad.torch.QPLayer(epsrel=1e-3)
