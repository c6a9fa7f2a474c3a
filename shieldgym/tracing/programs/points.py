"""Runs a program on batches of numbers, as machine code."""

import ctypes

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.tracing.programs.assembly import NAN, Assembly, MachineCode, compiled, literal
from shieldgym.tracing.programs.program import UNKNOWN, Leaf, Program, Tree

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 4)


def run(
    program: Program, action: int, inputs: Floats, noise: Floats, strict: bool = False
) -> tuple[Floats, Ints]:
    """``(n_outputs, N)`` results of ``(n_inputs, N)`` inputs and ``(n_noise, N)`` noise.

    Also returns, for each, a bit for each noise variable that its path read. A path that ends
    in a leaf with no outputs gives NaN. With ``strict``, so does one on which any whole number is
    too large, even if only a comparison reads it. It does not hold the GIL.
    """
    inputs, noise = (np.ascontiguousarray(rows, np.float64) for rows in (inputs, noise))
    count = inputs.shape[1]
    assert (len(inputs), noise.shape) == (program.n_inputs, (program.n_noise, count))
    outputs, used = np.empty((program.n_outputs, count)), np.empty(count, np.uint32)
    code = machine_code(program, strict)
    if count:
        arrays = (array.ctypes.data for array in (inputs, noise, outputs, used))
        _SIGNATURE(code.address)(count, action, *arrays)
    return outputs, used


def machine_code(program: Program, strict: bool) -> MachineCode:
    """A C function of the count, the action, and the inputs, noise, outputs and bits of `run`."""
    name = "strict" if strict else "run"
    return compiled(program, lambda own: _text(own, name), name)


def _text(program: Program, name: str) -> str:
    code = Assembly()
    code.write(
        f"define void @{name}(i64 %count, i64 %action, double* %input, double* %noise, "
        "double* %output, i32* %used) {",
        "entry: br label %sample",
        "sample: %i = phi i64 [0, %entry], [%following, %done]",
    )
    written: dict[Tree, str] = {}
    for block, tree in zip(code.switch("%action", len(program.trees)), program.trees, strict=True):
        code.write(f"{block}:")
        if (first := written.setdefault(tree, block)) != block:
            code.write(f"br label %{first}")
        else:
            _write_tree(code, program, tree, {}, name == "strict")
    code.write("lost:")
    _write_tree(code, program, Leaf((), UNKNOWN), {}, False)
    code.write(
        "done: %following = add i64 %i, 1",
        "%more = icmp slt i64 %following, %count",
        "br i1 %more, label %sample, label %end",
        "end: ret void }",
    )
    return "\n".join(code.lines)


def _write_tree(
    code: Assembly, program: Program, tree: Tree, known: dict[int, str], strict: bool
) -> None:
    """Each value is computed where a path first needs it."""
    graph = program.graph

    def entry(row: float) -> str:
        return code.emit(f"add i64 %i, {code.emit(f'mul i64 %count, {int(row)}')}")

    wanted = tree.outputs if isinstance(tree, Leaf) else (tree.left, tree.right)
    for number in graph.needed(wanted, known.__contains__):
        op, args, value = graph.nodes[number]
        if op == "number":
            known[number] = literal(value)
        elif op in ("input", "noise"):
            known[number] = code.load(f"%{op}", entry(value))
        elif op == "below":
            fits = code.test("<", code.apply("abs", known[args[0]]), literal(value))
            known[number] = code.choose(fits, known[args[0]], NAN)
            if strict:
                (block,) = code.labels("fits")
                code.write(f"br i1 {fits}, label %{block}, label %lost", f"{block}:")
        else:
            known[number] = code.apply(op, *(known[arg] for arg in args))
    if isinstance(tree, Leaf):
        for row in range(program.n_outputs):
            code.store(NAN if tree.tag < 0 else known[tree.outputs[row]], "%output", entry(row))
        read = sum(1 << int(graph.nodes[i].value) for i in known if graph.nodes[i].op == "noise")
        code.write(
            f"store i32 {read % 2**32}, i32* {code.place('%used', '%i', 'i32')}", "br label %done"
        )
        return
    holds, fails = code.labels("holds", "fails")
    test = code.test(tree.op, known[tree.left], known[tree.right])
    code.write(f"br i1 {test}, label %{holds}, label %{fails}")
    for block, side in ((holds, tree.holds), (fails, tree.fails)):
        code.write(f"{block}:")
        _write_tree(code, program, side, dict(known), strict)
