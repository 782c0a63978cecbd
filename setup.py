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
PLAIN_PROBE = "int main(void) { return 0; }\n"

EMBEDDED = Path("duquad", "_hot_loops", "embedded")


class BuildKernels(build_ext):
    """Adds the compiler's flags. Never -march=native or -ffast-math: see docs/kernels.md."""

    def build_extensions(self) -> None:
        if self.compiler.compiler_type != "msvc":
            openmp = self.accepted("-fopenmp", OPENMP_PROBE)
            # On Skylake and its heirs, a short loop is slow if its jump crosses such a boundary.
            aligned = self.accepted("-Wa,-mbranches-within-32B-boundaries", PLAIN_PROBE)
            for extension in self.extensions:
                # -g1 keeps the line tables that py-spy needs to name the kernels.
                extension.extra_compile_args += ["-O3", "-g1", *openmp, *aligned]
                extension.extra_compile_args += ["-fno-math-errno", "-fno-trapping-math"]
                extension.extra_link_args += openmp
        super().build_extensions()

    def accepted(self, flag: str, probe: str) -> list[str]:
        """The flag, or nothing if this program does not build with it."""
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(probe)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=[flag])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=[flag])
            except (CompileError, LinkError):
                return []
        return [flag]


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
