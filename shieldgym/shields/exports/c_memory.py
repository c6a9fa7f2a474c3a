"""The functions that a C header offers for a shield with memory."""

from shieldgym.shields.exports.registers import Language, MemoryCode
from shieldgym.shields.spec import GridSpec

_FUNCTIONS = """
/* Sets memory[{macro}_N_MEMORY] for the start of an episode. Each run needs its own. */
static inline void {name}_start_memory(double *memory)
{{
{start}
}}

/* Whether the numbers are a memory of this shield. */
static inline bool {name}_is_memory(const double *memory)
{{
{checks}
    return true;
}}

/* Sets allowed[a] for each action, and returns how many are allowed. */
static inline int {name}_mask(const double *state, const double *memory, bool *allowed)
{{
    uint32_t row;
    int count = 0;
    for (int action = 0; action < {macro}_N_ACTIONS; action++) allowed[action] = false;
    if (!{name}_is_memory(memory)) return 0;
    row = {name}_row(state, memory);
    for (int action = 0; action < {macro}_N_ACTIONS; action++) {{
        bool on = ({name}_masks[row * {row_bytes} + action / 8] >> (action % 8)) & 1;
{allow}
        count += allowed[action] = on;
    }}
    return count;
}}

/* Updates the memory after a step from state to successor. Call it after every step.
 * It returns false, and changes nothing, if the memory or the action is not one. */
static inline bool {name}_next_memory(
    double *memory, const double *state, int action, const double *successor,
    double reward, bool terminated)
{{
    const double taken = action, ended = terminated;
    uint32_t row, letter = 0;
    if (action < 0 || action >= {macro}_N_ACTIONS || !{name}_is_memory(memory)) return false;
    row = {name}_row(state, memory);
{advance}
    (void)successor, (void)reward, (void)taken, (void)ended, (void)row, (void)letter;
    return true;
}}

/* Call it if the state was set from outside in mid-episode: a plan then no longer holds. */
static inline void {name}_after_jump(double *memory)
{{
{jump}
}}
"""


def c_language(name: str) -> Language:
    spelling = "({0} ? {1} : {2})", "({0} && {1})", "({0} || {1})", "(uint32_t)({0})"
    return Language(lambda table: f"{name}_{table}", *spelling)


def memory_functions(
    spec: GridSpec, code: MemoryCode, letter: list[str], name: str, row_bytes: int
) -> str:
    """``letter`` is the statements that set the monitor's letter."""
    registers = list(enumerate(code.registers))
    checks = [
        f"if ({test}) return false;"
        for i, r in registers
        for test in (
            f"!(memory[{i}] >= {r.least} && memory[{i}] <= {r.most})",
            f"memory[{i}] != (double)(int64_t)memory[{i}]",
        )
    ]
    parts = {
        "start": [f"memory[{i}] = {float(r.start)!r};" for i, r in enumerate(spec.memory)],
        "checks": checks,
        "allow": [f"    on = {r.allow};" for r in code.registers if r.allow],
        "advance": [*letter, *(f"memory[{i}] = {r.advance};" for i, r in registers)],
        "jump": [f"{r.after_jump};" for r in code.registers if r.after_jump] or ["(void)memory;"],
    }
    bodies = {key: "\n".join(f"    {line}" for line in lines) for key, lines in parts.items()}
    return _FUNCTIONS.format(name=name, macro=name.upper(), row_bytes=row_bytes, **bodies)
