"""Builds the extensions. Everything else is in pyproject.toml."""

import copy
import gc
import hashlib
import os
import shutil
import sys
import sysconfig
import tempfile
import threading
from pathlib import Path

import Cython
import numpy
from Cython.Build import cythonize
from Cython.Build.Dependencies import create_dependency_tree
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"
# To compile and to link. Apple's clang takes only the second, and only beside a libomp.
OPENMP_FLAGS = (["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])
PLAIN_PROBE = "int main(void) { return 0; }\n"
GCC_PROBE = "#if !defined(__GNUC__) || defined(__clang__)\n#error\n#endif\n" + PLAIN_PROBE
# With these GCC takes 0.6 of the time. They keep vector code and fused multiply-adds, but cost a
# solver's short loops up to 15%. So they are for the modules that mostly call Python or the BLAS.
QUICK_FLAGS = [
    "-O1", "-ftree-vectorize", "-fstrict-aliasing", "-fexpensive-optimizations",
    "-falign-functions", "-falign-jumps", "-falign-loops",
]  # fmt: skip
QUICKLY_BUILT = {"condensing", "inputs", "runtime", "steps", "text"}
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    "auto_pickle": False,
    "binding": False,
}
PACKAGE = Path("duquad")
BASE = PACKAGE / "_hot_loops" / "base"
# pip builds in a new folder each time, so each module's last build is kept here.
KEPT = Path("build", "kernels")


class BuildKernels(build_ext):
    """Builds the modules side by side, and only those whose sources have changed."""

    # Cython takes one module at a time, while the C compiler works on the others.
    translating = threading.Lock()

    def finalize_options(self) -> None:
        super().finalize_options()
        # On Windows setuptools would pass over CC and take MSVC, which has no vector types.
        if sys.platform == "win32" and "gcc" in os.environ.get("CC", ""):
            self.compiler = self.compiler or "mingw32"

    def build_extensions(self) -> None:
        self.parallel = self.parallel or (os.cpu_count() or 1) + 1
        # Cython would spend nearly half of its time in the collector.
        gc.disable()
        compiling, linking = self.flags()
        is_gcc = self.compiler.compiler_type != "msvc" and self.builds(GCC_PROBE, [], [])
        for extension in self.extensions:
            extension.extra_compile_args += compiling
            if is_gcc and extension.name.rpartition(".")[2] in QUICKLY_BUILT:
                extension.extra_compile_args += QUICK_FLAGS
            extension.extra_link_args += linking
        super().build_extensions()

    def flags(self) -> tuple[list[str], list[str]]:
        """To compile and to link. Never -march=native or -ffast-math: see docs/kernels.md."""
        if self.compiler.compiler_type == "msvc":
            # It would otherwise do this in each thread at once.
            if not self.compiler.initialized:
                self.compiler.initialize()
            return ["/openmp"], []
        # -g1 keeps the line tables that py-spy needs to name the kernels.
        compiling, linking = ["-O3", "-g1", "-fno-math-errno", "-fno-trapping-math"], []
        for to_compile, to_link in OPENMP_FLAGS:
            if self.builds(OPENMP_PROBE, to_compile, to_link):
                compiling, linking = compiling + to_compile, linking + to_link
                break
        # On Skylake and its heirs, a short loop is slow if its jump crosses such a boundary.
        aligned = ["-Wa,-mbranches-within-32B-boundaries"]
        if self.builds(PLAIN_PROBE, aligned, []):
            compiling += aligned
        if self.get_ext_filename("module").endswith(".pyd"):
            # GCC spills AVX registers to a stack that it cannot align on Windows (its bug 54412).
            compiling += ["-Wa,-muse-unaligned-vector-move", "-DMS_WIN64="]
            # Python does not look along the PATH for the compiler's own libraries.
            linking += ["-static"]
        return compiling, linking

    def builds(self, probe: str, compiling: list[str], linking: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(probe, encoding="ascii")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compiling)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
            except (CompileError, LinkError):
                return False
        return True

    def build_extension(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        kept = KEPT / f"{extension.name}-{self.fingerprint(extension)}"
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        if kept.exists() and not self.force:
            shutil.copy(kept, target)
            return
        with self.translating:
            [in_c] = cythonize(extension, compiler_directives=DIRECTIVES, force=True, quiet=True)
        translated = copy.copy(extension)
        translated.sources = in_c.sources
        super().build_extension(translated)
        KEPT.mkdir(parents=True, exist_ok=True)
        for stale in KEPT.glob(f"{extension.name}-*"):
            stale.unlink()
        shutil.copy(target, f"{kept}.part")
        os.replace(f"{kept}.part", kept)

    def fingerprint(self, extension: Extension) -> str:
        tools = [getattr(self.compiler, name, None) for name in ("compiler_so", "linker_so", "cc")]
        versions = Cython.__version__, numpy.__version__, sysconfig.get_config_var("EXT_SUFFIX")
        flags = extension.extra_compile_args, extension.extra_link_args, extension.define_macros
        digest = hashlib.sha256(repr((tools, versions, flags, DIRECTIVES)).encode())
        for path in sorted({*extension.sources, *extension.depends}):
            digest.update(Path(path).read_bytes())
        return digest.hexdigest()[:16]


def extension(source: Path) -> Extension:
    """Any C beside a module belongs to it, as the solver that export_c writes does."""
    used = [
        Path(path).absolute() for path in create_dependency_tree().all_dependencies(str(source))
    ]
    own = [path.relative_to(Path.cwd()) for path in used if path.is_relative_to(PACKAGE.absolute())]
    headers = [*BASE.glob("*.h"), *source.parent.glob("*.h")]
    return Extension(
        ".".join(source.with_suffix("").parts),
        [path.as_posix() for path in (source, *sorted(source.parent.glob(f"{source.stem}_*.c")))],
        include_dirs=[numpy.get_include(), str(BASE)],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        depends=sorted({path.as_posix() for path in (*own, *headers)}),
    )


def size(module: Extension) -> int:
    return sum(os.path.getsize(path) for path in module.depends if not path.endswith(".pxd"))


# The largest go first, so that no core is left with one at the end.
modules = sorted(map(extension, PACKAGE.rglob("*.pyx")), key=size, reverse=True)
setup(ext_modules=modules, cmdclass={"build_ext": BuildKernels})
