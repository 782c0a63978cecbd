import os

import pytest

from duquad._hot_loops.base import runtime

# For the workers of `-n`, whose BLAS pools would contend for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(params=runtime.INSTRUCTION_SETS)
def instruction_set(request):
    before = runtime.instruction_set()
    runtime.use_instruction_set(request.param)
    yield request.param
    runtime.use_instruction_set(before)
