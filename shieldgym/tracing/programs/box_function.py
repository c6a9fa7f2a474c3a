"""Compiles a program to a function from one box to its images, one for each path.

A comparison that can go either way goes both, and narrows what it compared. The function is
``bound(action, box, images)``. ``box`` has the two bounds of each input and then of each noise
variable. Each row of ``images`` gets a leaf's tag and then the two bounds of each output. The
result holds the number of rows, a flag for each negative tag that was reached, and the noise read.
"""

from shieldgym.tracing.programs.assembly import ZERO, MachineCode, compiled, literal
from shieldgym.tracing.programs.intervals import Interval, IntervalAssembly
from shieldgym.tracing.programs.program import (
    BAD,
    HARMLESS,
    UNKNOWN,
    Leaf,
    Program,
    Tree,
    parts,
    roots,
)

COUNT_MASK = 2**24 - 1
MAY_BE_UNKNOWN, MAY_BE_BAD, MAY_BE_HARMLESS = (2 ** (23 - tag) for tag in (UNKNOWN, BAD, HARMLESS))
LACKS_A_PATH = 2**27
"""Set with `MAY_BE_UNKNOWN` when a value has no bounds. Some images may then be missing."""
NOISE_SHIFT = 32
_MOST_WRAPS = 4
"""This many remainders give an image for each side of their wrap. The rest give their range."""

_FUNCTION = """
define i64 @bound(i64 %action, double* %box, double* %images) {{
entry: %result = alloca i64
%wrapped = alloca i64
store i64 0, i64* %result
store i64 0, i64* %wrapped
br label %turn
turn: %sides = phi i64 [0, %entry], [%following, %done]
%seen = load i64, i64* %wrapped
%real = and i64 %sides, %seen
%needed = icmp eq i64 %real, %sides
br i1 %needed, label %step, label %done
step:
{body}
done: %following = add i64 %sides, 1
%more = icmp slt i64 %following, {turns}
br i1 %more, label %turn, label %end
end: %answer = load i64, i64* %result
ret i64 %answer }}
"""


def box_function(program: Program) -> MachineCode:
    return compiled(program, lambda own: _Writer(own).text(), "bound")


def most_images(program: Program) -> int:
    """The rows that ``images`` needs."""
    leaves = (sum(isinstance(part, Leaf) for part in parts(tree)) for tree in program.trees)
    return max(leaves) << max(len(_remainders(program, tree)) for tree in program.trees)


def _remainders(program: Program, tree: Tree) -> list[int]:
    graph = program.graph
    return [i for i in graph.needed(roots(tree)) if graph.nodes[i].op == "%"][:_MOST_WRAPS]


class _Writer:
    """Along a path, ``known`` holds what is computed, and ``learnt`` what comparisons showed."""

    def __init__(self, program: Program) -> None:
        self._program, self._graph, self._code = program, program.graph, IntervalAssembly()
        self._wraps: list[int] = []

    def text(self) -> str:
        code, trees, turns = self._code, self._program.trees, 1
        for block, tree in zip(code.switch("%action", len(trees)), trees, strict=True):
            self._wraps = _remainders(self._program, tree)
            turns = max(turns, 1 << len(self._wraps))
            code.write(f"{block}:")
            self._tree(tree, {}, {}, "done")
        return _FUNCTION.format(body="\n".join(code.lines), turns=turns)

    def _tree(
        self, tree: Tree, known: dict[int, Interval], learnt: dict[int, Interval], then: str
    ) -> None:
        code = self._code
        wanted = tree.outputs if isinstance(tree, Leaf) else (tree.left, tree.right)
        self._compute(wanted, known, learnt, then, compared=not isinstance(tree, Leaf))
        if isinstance(tree, Leaf):
            self._leaf(tree, known)
            code.write(f"br label %{then}")
            return
        left, right = known[tree.left], known[tree.right]
        can, must = code.outcomes(tree.op, left, right)
        holds, between, fails = code.labels("holds", "between", "fails")
        code.write(f"br i1 {can}, label %{holds}, label %{fails}")
        for block, side, after in ((holds, tree.holds, between), (fails, tree.fails, then)):
            code.write(f"{block}:")
            narrowed = code.narrowed(tree.op, left, right, block == holds)
            news = {i: x for i, x in zip(wanted, narrowed, strict=True) if x != known[i]}
            self._tree(side, self._updated(known, news), learnt | news, after)
        code.write(f"{between}: br i1 {must}, label %{then}, label %{fails}")

    def _updated(
        self, known: dict[int, Interval], news: dict[int, Interval]
    ) -> dict[int, Interval]:
        """What rests on a narrowed value is forgotten, to be computed again more tightly."""
        stale = set(news)
        for number in sorted(known):
            if not stale.isdisjoint(self._graph.nodes[number].args):
                stale.add(number)
        return {number: x for number, x in known.items() if number not in stale} | news

    def _compute(
        self,
        wanted: tuple[int, ...],
        known: dict[int, Interval],
        learnt: dict[int, Interval],
        then: str,
        compared: bool,
    ) -> None:
        """Bound the wanted nodes, and leave the path if that fails."""
        code = self._code
        for number in self._graph.needed(wanted, known.__contains__):
            x = self._node(number, known)
            if x.constant is None:
                x = x._replace(whole=self._graph.whole[number])
            known[number] = code.meet(code.checked(x), learnt[number]) if number in learnt else x
        for number in wanted:
            if not (compared and known[number].endless):
                known[number] = code.checked(known[number])
        if code.doubt != ZERO:
            sound, unknown = code.labels("sound", "unknown")
            finite = code.test("<", code.apply("abs", code.doubt), literal(float("inf")))
            code.write(f"br i1 {finite}, label %{sound}, label %{unknown}", f"{unknown}:")
            self._set("%result", "or", MAY_BE_UNKNOWN | LACKS_A_PATH)
            code.write(f"br label %{then}", f"{sound}:")
            code.doubt = ZERO

    def _node(self, number: int, known: dict[int, Interval]) -> Interval:
        code, (op, args, value) = self._code, self._graph.nodes[number]
        if op == "number":
            return Interval.of(value)
        if op in ("input", "noise"):
            row = int(value) + self._program.n_inputs * (op == "noise")
            if op == "noise":
                self._set("%result", "or", 1 << NOISE_SHIFT + int(value))
            return Interval(code.load("%box", 2 * row), code.load("%box", 2 * row + 1))
        if number not in self._wraps:
            return code.bound(op, *(known[arg] for arg in args), limit=value)
        bit = 1 << self._wraps.index(number)
        upper = code.emit(f"icmp ne i64 {code.emit(f'and i64 %sides, {bit}')}, 0")
        x, divisor = (code.checked(known[arg]) for arg in args)
        piece, wraps = code.remainder(x, divisor, upper)
        self._set("%wrapped", "or", code.emit(f"select i1 {wraps}, i64 {bit}, i64 0"))
        return piece

    def _leaf(self, leaf: Leaf, known: dict[int, Interval]) -> None:
        code = self._code
        if leaf.tag < 0:
            self._set("%result", "or", 2 ** (23 - leaf.tag))
            return
        count = code.emit(f"and i64 {self._set('%result', 'add', 1)}, {COUNT_MASK}")
        width = 1 + 2 * self._program.n_outputs
        row = code.place("%images", code.emit(f"mul i64 {count}, {width}"))
        ends = [end for number in leaf.outputs for end in known[number][:2]]
        for column, value in enumerate([literal(leaf.tag), *ends]):
            code.store(value, row, column)

    def _set(self, variable: str, op: str, operand: object) -> str:
        """Change a whole number in memory, and return what it was."""
        old = self._code.emit(f"load i64, i64* {variable}")
        self._code.write(
            f"store i64 {self._code.emit(f'{op} i64 {old}, {operand}')}, i64* {variable}"
        )
        return old
