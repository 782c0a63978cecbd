"""What works on Linux and fails elsewhere, looked for in the whole package's source."""

import ast
import re
from pathlib import Path

import pytest

import duquad
from duquad._hot_loops.base.runtime import BlasThreads
from duquad._problem.limits import require_memory

PACKAGE = Path(duquad.__file__).parent
POSIX_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
POSIX_ONLY = re.compile(
    r"os\.(fork|register_at_fork|sched_\w+|sysconf|uname|get\w*[ug]id|getloadavg|nice|fchmod|killpg)"
    r"|signal\.(alarm|setitimer|SIG(ALRM|HUP|KILL|PIPE|USR\d))|time\.clock_gettime"
)
SEARCHES = re.compile(r"^re\.|\.(maketrans|replace)$")
# C's long has 32 bits on Windows, where int32 is also another type number than int.
NARROW_ON_WINDOWS = re.compile(
    r"(?<!long )\blong\b(?! double| long)|\bNPY_U?LONG\b|\b(np|cnp)\.u?long\b"
    r"|PyArray_TYPE\([^()]*\) [!=]= cnp\.NPY_U?INT|\bposix\.\w+ cimport"
)


def sources(*suffixes):
    paths = sorted(path for suffix in suffixes for path in PACKAGE.rglob(f"*{suffix}"))
    return {str(path.relative_to(PACKAGE)): path.read_text("utf-8") for path in paths}


@pytest.fixture(scope="module")
def trees():
    return {name: ast.parse(text) for name, text in sources(".py").items()}


def kernel_lines():
    """Without comments and docstrings."""
    for name, text in sources(".pyx", ".pxd", ".pxi").items():
        code = re.sub(r'(?s)""".*?"""|#[^\n]*', lambda cut: "\n" * cut[0].count("\n"), text)
        yield from ((f"{name}:{at}", line) for at, line in enumerate(code.splitlines(), 1))


def takes_the_default_encoding(call):
    name = ast.unparse(call.func)
    keywords = {keyword.arg for keyword in call.keywords}
    if "encoding" in keywords:
        return False
    if name == "open":
        return not any("b" in str(getattr(mode, "value", "")) for mode in call.args[1:2])
    needed = {"read_text": 1, "write_text": 2, "TextIOWrapper": 2}.get(name.rpartition(".")[2], 0)
    return len(call.args) < needed or (name.startswith("subprocess.") and "text" in keywords)


def test_no_text_has_the_default_encoding(trees):
    assert not [
        f"{name}:{node.lineno}"
        for name, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and takes_the_default_encoding(node)
    ]


def test_what_may_be_printed_is_ascii(trees):
    """On Windows a pipe has the local code page. Docstrings and search texts are not printed."""
    found = [place for place, line in kernel_lines() if not line.isascii()]
    for name, tree in trees.items():
        nodes = list(ast.walk(tree))
        exempt = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Call) and node.args and SEARCHES.search(ast.unparse(node.func)):
                exempt.update(ast.walk(node.args[0]))
        found += [
            f"{name}:{node.lineno}"
            for node in nodes
            if isinstance(node, ast.Constant) and node not in exempt
            if isinstance(node.value, str) and not node.value.isascii()
        ]
    assert not found


def is_posix_only(node):
    if isinstance(node, ast.Import):
        return any(alias.name in POSIX_MODULES for alias in node.names)
    if isinstance(node, ast.ImportFrom):
        return node.module in POSIX_MODULES and not node.level
    is_dotted = isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)
    return is_dotted and POSIX_ONLY.fullmatch(f"{node.value.id}.{node.attr}")


def test_posix_calls_stand_behind_a_check(trees):
    assert not [
        f"{name}:{node.lineno}"
        for name, tree in trees.items()
        for statement in tree.body
        for node in ast.walk(statement)
        if is_posix_only(node)
        and not re.search(r"sys\.platform|hasattr\(|AttributeError", ast.unparse(statement))
    ]


def test_kernels_take_integers_by_their_width():
    bare = ((place, re.sub(r'"[^"]*"', "", line)) for place, line in kernel_lines())
    assert not [place for place, line in bare if NARROW_ON_WINDOWS.search(line)]


def test_the_memory_is_known():
    with pytest.raises(ValueError, match="too large for this computer"):
        require_memory(2.0**60, "Q")
    require_memory(2.0**27, "Q")


def test_the_threads_of_the_blas_are_found():
    threadpoolctl = pytest.importorskip("threadpoolctl")

    def fewest():
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return min((pool["num_threads"] for pool in pools), default=0)

    with threadpoolctl.threadpool_limits(2, "blas"):
        if fewest() < 2:
            pytest.skip("this BLAS has no number of threads to set")
        with BlasThreads(1):
            assert fewest() == 1
        assert fewest() == 2
