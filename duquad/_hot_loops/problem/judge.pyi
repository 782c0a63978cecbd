from ..._kernels import Instance, Measures

CLEARLY_SOLVED: float

def judge(instance: Instance, keep_z: bool, eps: float, eps_rel: float) -> Measures: ...
