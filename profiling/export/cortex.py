"""Exported C on a Cortex-M4 with its single-precision FPU: sizes, and runs in Unicorn."""

import re
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duquad import export_c

CROSS_COMPILER = "arm-none-eabi-gcc"
_FLAGS = (
    "-std=c99 -Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -ffunction-sections "
    "-fdata-sections -Wl,--gc-sections -fcallgraph-info=su --specs=nano.specs "
    "--specs=nosys.specs"
)
_STRICT = ("-Wall", "-Wextra", "-Werror", "-pedantic")
_FIRMWARE = """
#include "duquad.h"
static duquad_solver solver;
duquad_real state[DUQUAD_STATES], input[DUQUAD_INPUTS];
int main(void) { duquad_init(&solver); for (;;) duquad_step(&solver, state, input); }
"""
_EMULATED = """
#include "duquad.h"
duquad_solver solver;
duquad_real state[DUQUAD_STATES], input[DUQUAD_INPUTS];
long iterations;
void start(void) { duquad_init(&solver); }
int step(void) {
    const int status = (int)duquad_step(&solver, state, input);
    iterations = solver.iterations;
    return status;
}
#if DUQUAD_TIMED_POINTS
static uint32_t cycles(void) { return *(volatile uint32_t *)0xE0001004; }
uint32_t timed(void) { return duquad_worst_cycles(&solver, cycles, 0); }
#endif
"""
# The page of the cycle counter, DWT_CYCCNT. Here it counts instructions, and soon wraps round.
_COUNTER_PAGE, _FIRST_COUNT = 0xE0001000, 2**32 - 1000
_MEMORY, _CODE = 0x400000, 0x1000
# A function returns to this address, where the emulator stops.
_RETURN = 0x100


class Footprint(NamedTuple):
    flash: int
    ram: int


def output(*command: Any, folder: Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr}")
    return done.stdout


def program_size(folder: Path, *arguments: Any) -> Footprint:
    """Of a whole program, less an empty one. RAM adds the deepest stack."""
    (folder / "empty.c").write_text("int main(void) { for (;;); }\n", "utf-8")

    def sections(*words: Any) -> np.ndarray:
        output(CROSS_COMPILER, *_FLAGS.split(), *words, "-lm", "-o", "a.elf", folder=folder)
        listing = output("arm-none-eabi-size", "a.elf", folder=folder)
        return np.array(listing.splitlines()[1].split()[:3], dtype=int)

    empty = sections("empty.c")
    for path in folder.glob("*.ci"):
        path.unlink()
    text, data, bss = sections(*arguments) - empty
    return Footprint(int(text + data), int(data + bss + _deepest_stack(folder)))


def _deepest_stack(folder: Path) -> int:
    """Along the compiler's call graph. The C library's frames are not in it."""
    graph = "".join(path.read_text("utf-8") for path in folder.glob("*.ci"))
    frames = dict(re.findall(r'node: { title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = set(re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph))

    def depth(function: str, above: frozenset[str]) -> int:
        called = (to for by, to in calls if by == function and to not in above)
        deeper = max((depth(to, above | {to}) for to in called), default=0)
        return int(frames.get(function, 0)) + deeper

    return depth("main", frozenset())


def footprint(source: Any, precision: str, folder: Path) -> Footprint:
    export_c(source, folder, precision=precision)
    (folder / "main.c").write_text(_FIRMWARE, "utf-8")
    return program_size(folder, *_STRICT, "main.c", "duquad.c")


class Step(NamedTuple):
    status: int
    input: np.ndarray
    iterations: int
    instructions: int


class Emulated:
    """An exported controller, linked bare and called in the emulator."""

    def __init__(self, source: Any, precision: str, folder: Path, timing: bool = False) -> None:
        import unicorn
        from unicorn import arm_const

        export_c(source, folder, precision=precision, timing=timing)
        (folder / "main.c").write_text(_EMULATED, "utf-8")
        bare = "-nostartfiles", f"-Wl,-e,start,-u,step,-u,timed,-Ttext={_CODE:#x}"
        sources = "main.c", "duquad.c", *["duquad_timing.c"] * timing, "-lm"
        output(
            CROSS_COMPILER, *_FLAGS.split(), *_STRICT, *bare, *sources, "-o", "a.elf", folder=folder
        )
        output("arm-none-eabi-objcopy", "-O", "binary", "a.elf", "a.bin", folder=folder)
        listing = map(
            str.split, output("arm-none-eabi-nm", "-S", "a.elf", folder=folder).splitlines()
        )
        self._symbols = {w[3]: (int(w[0], 16), int(w[1], 16)) for w in listing if len(w) == 4}
        self._real = np.dtype("<f4" if precision == "float" else "<f8")
        self._registers, self._instructions = arm_const, 0
        self._core = core = unicorn.Uc(
            unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS
        )
        core.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        core.mem_map(0, _MEMORY)
        core.mmio_map(_COUNTER_PAGE, 0x1000, self._counter, None, None, None)
        core.mem_write(_CODE, (folder / "a.bin").read_bytes())
        core.hook_add(unicorn.UC_HOOK_CODE, self._count)
        self._call("start")

    def _count(self, *_: Any) -> None:
        self._instructions += 1

    def _counter(self, *_: Any) -> int:
        return (_FIRST_COUNT + self._instructions) % 2**32

    def worst_instructions(self) -> int:
        """As the timing program reports them."""
        return self._call("timed")

    def _call(self, function: str) -> int:
        core, registers, self._instructions = self._core, self._registers, 0
        core.reg_write(registers.UC_ARM_REG_SP, _MEMORY)
        # The lowest bit of an address selects Thumb code.
        core.reg_write(registers.UC_ARM_REG_LR, _RETURN | 1)
        core.emu_start(self._symbols[function][0] | 1, _RETURN)
        return core.reg_read(registers.UC_ARM_REG_R0)

    def _read(self, name: str, kind: Any) -> np.ndarray:
        return np.frombuffer(self._core.mem_read(*self._symbols[name]), kind)

    def step(self, state: Any) -> Step:
        self._core.mem_write(self._symbols["state"][0], np.asarray(state, self._real).tobytes())
        status = self._call("step")
        first, (iterations,) = self._read("input", self._real), self._read("iterations", "<i4")
        return Step(status, first.astype(float), int(iterations), self._instructions)
