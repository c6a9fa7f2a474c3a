"""Writes float64 arithmetic as LLVM's text, and turns that text into machine code.

It takes milliseconds where numba would take seconds. Nothing is fused or regrouped.
"""

import struct
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from llvmlite import binding

from shieldgym.tracing.programs.program import LIBRARY, Program

_INTRINSICS = {"abs": "fabs", **{op: op for op in ("sqrt", "floor", "ceil", "trunc", "rint")}}
_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
PREDICATES = {"<": "olt", "<=": "ole", "==": "oeq"}
_DECLARATIONS = [
    *(f"declare double @llvm.{name}.f64(double)" for name in _INTRINSICS.values()),
    *(f"declare double @{name}(double)" for name in LIBRARY),
    *(f"declare double @{name}(double, double)" for name in ("pow", "atan2")),
]
_CACHE_SIZE = 64
_cache: OrderedDict[tuple[str, str], "MachineCode"] = OrderedDict()
_lock = threading.RLock()


def literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex().upper()


ZERO, ONE, NAN = map(literal, (0.0, 1.0, float("nan")))


class Assembly:
    """Lines of a function. Each method writes instructions, and returns the result's name."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def write(self, *lines: str) -> None:
        self.lines += lines

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def labels(self, *roles: str) -> list[str]:
        """Fresh names for blocks."""
        self.lines.append("")
        return [f"{role}{len(self.lines)}" for role in roles]

    def place(self, array: str, index: object, kind: str = "double") -> str:
        return self.emit(f"getelementptr {kind}, {kind}* {array}, i64 {index}")

    def load(self, array: str, index: object) -> str:
        return self.emit(f"load double, double* {self.place(array, index)}")

    def store(self, value: str, array: str, index: object) -> None:
        self.write(f"store double {value}, double* {self.place(array, index)}")

    def test(self, op: str, a: str, b: str) -> str:
        return self.emit(f"fcmp {PREDICATES[op]} double {a}, {b}")

    def logic(self, op: str, a: str, b: str) -> str:
        """``and``, ``or`` or ``xor`` of two tests."""
        return self.emit(f"{op} i1 {a}, {b}")

    def choose(self, test: str, a: str, b: str) -> str:
        return self.emit(f"select i1 {test}, double {a}, double {b}")

    def apply(self, op: str, *args: str) -> str:
        """An operation of a program, on single numbers."""
        a, b = args[0], args[-1]
        if op in _INSTRUCTIONS:
            return self.emit(f"{_INSTRUCTIONS[op]} double {a}, {b}")
        if op in _INTRINSICS:
            return self.emit(f"call double @llvm.{_INTRINSICS[op]}.f64(double {a})")
        if op in PREDICATES:
            return self.choose(self.test(op, a, b), ONE, ZERO)
        match op:
            case "neg":
                return self.emit(f"fneg double {a}")
            case "min":  # As Python's: the first, unless the second is less.
                return self.choose(self.test("<", b, a), b, a)
            case "max":
                return self.choose(self.test("<", a, b), b, a)
            case "float32":
                return self.emit(
                    f"fpext float {self.emit(f'fptrunc double {a} to float')} to double"
                )
            case "sign":
                return self.apply("-", self.apply("<", ZERO, a), self.apply("<", a, ZERO))
            case "select":
                return self.choose(self.test("==", a, ZERO), b, args[1])
            case "near":
                return a
            case "%":
                rest = self.emit(f"frem double {a}, {b}")
                signs = self.logic("xor", self.test("<", rest, ZERO), self.test("<", b, ZERO))
                wrong = self.logic("and", signs, self.emit(f"fcmp one double {rest}, {ZERO}"))
                return self.choose(wrong, self.apply("+", rest, b), rest)
            case "//":
                multiple = self.apply("-", a, self.apply("%", a, b))
                return self.apply("rint", self.apply("/", multiple, b))
        return self.emit(f"call double @{op}({', '.join(f'double {arg}' for arg in args)})")

    def switch(self, value: str, count: int) -> list[str]:
        """Jump to one of ``count`` blocks by a number, and return their names."""
        blocks = self.labels(*(f"case{i}at" for i in range(count)))
        cases = " ".join(f"i64 {i}, label %{block}" for i, block in enumerate(blocks))
        self.write(f"switch i64 {value}, label %{blocks[0]} [{cases}]")
        return blocks


class MachineCode:
    """A compiled function. Its ``address`` is valid for as long as this object lives."""

    def __init__(self, text: str, name: str) -> None:
        with _lock:
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            machine = binding.Target.from_triple(
                binding.get_process_triple()
            ).create_target_machine(
                cpu=binding.get_host_cpu_name(), features=_features(), opt=1, jit=True
            )
            # A context of its own keeps this apart from what numba compiles in other threads.
            self._context: Any = binding.create_context()
            module = binding.parse_assembly("\n".join([*_DECLARATIONS, text]), self._context)
            self._engine: Any = binding.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.address = int(self._engine.get_function_address(name))
        # At exit LLVM's bindings may be gone already, and the memory goes anyway.
        weakref.finalize(self, _release, self._engine, self._context).atexit = False


def compiled(program: Program, write: Callable[[Program], str], name: str) -> MachineCode:
    """Compile the function ``name`` in ``write(program)``. Keep the result while its code runs.

    The latest functions are cached here, so that a program stays plain data.
    """
    key = program.key, name
    with _lock:
        if key not in _cache:
            _cache[key] = MachineCode(write(program), name)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key]


def _release(engine: Any, context: Any) -> None:
    """The engine has to go before its context does."""
    engine.close()


def _features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""
