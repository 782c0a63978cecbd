"""Builds the one extension. Everything else is in pyproject.toml."""

import os
import tempfile
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"

EMBEDDED = Path("duquad", "_hot_loops", "embedded")


class BuildKernels(build_ext):
    """Adds the compiler's flags. Never -march=native or -ffast-math: see docs/kernels.md."""

    def build_extensions(self) -> None:
        if self.compiler.compiler_type != "msvc":
            openmp = ["-fopenmp"] if self.has_openmp() else []
            for extension in self.extensions:
                # -g1 keeps the line tables that py-spy needs to name the kernels.
                extension.extra_compile_args += ["-O3", "-g1", *openmp]
                extension.extra_compile_args += ["-fno-math-errno", "-fno-trapping-math"]
                extension.extra_link_args += openmp
        super().build_extensions()

    def has_openmp(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            flag = ["-fopenmp"]
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=flag)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=flag)
            except (CompileError, LinkError):
                return False
        return True


def embedded(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in EMBEDDED.glob(pattern))


kernels = Extension(
    "duquad._kernels",
    # The solver that export_c writes is compiled in too, once for each precision.
    ["duquad/_kernels.pyx", *embedded("*.c")],
    include_dirs=[numpy.get_include(), os.path.join("duquad", "_hot_loops", "base")],
    define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
    depends=["duquad/_hot_loops/base/simd.h", *embedded("*.h")],
)
setup(ext_modules=cythonize([kernels]), cmdclass={"build_ext": BuildKernels})
