"""The guard of a predictive shield: it reads each run's environment, and keeps its plan."""

import contextlib
import copy
import itertools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import Safety
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.predictive.backups import FunctionBackup
from shieldgym.predictive.compiled.player import Player
from shieldgym.predictive.guarded_run import Run
from shieldgym.predictive.plan_follower import PlanFollower
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.simulation import Live, Moment, Simulation
from shieldgym.predictive.tubes import Tubes
from shieldgym.runtime.threads import on_threads
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.shields.memory import Step
from shieldgym.spec.variables import describe_state
from shieldgym.tracing.programs.program import NotTraceable
from shieldgym.wrappers.choices import combine
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.guards import Correction, Guard
from shieldgym.wrappers.memory import ALL, Rows


def _safety_of(shield: Shield) -> Safety:
    """The rule that the shield enforces."""
    spec = shield.spec
    rule = recall(shield, "safe", None) if spec.safe is None else spec.safe
    if rule is None:
        raise ShieldGymError("The shield's file records no rule. Synthesise the shield again.")
    return Safety(rule, spec.variables, spec.actions.names)


class Decision(NamedTuple):
    """What a guard has just decided for one run, whose environment has not stepped yet."""

    env: Env
    memory: Floats
    observation: Any
    wanted: Any
    steps: int
    """For how many steps the wanted action was judged."""
    overruled: bool


class PredictiveGuard(Guard):
    """Its memory is the rule's: its monitor's state, and its totals. Each run has a plan too."""

    masks_on_request = True
    listener: Callable[[Decision], None] | None = None

    def __init__(
        self, shield: Shield, recovery: Recovery, enforcement: Enforcement, envs: Sequence[Env]
    ) -> None:
        count = len(envs)
        self._masks: Bools | None = None
        super().__init__(shield, enforcement, count, envs)
        self._recovery, self._safety = recovery, _safety_of(shield)
        self._source = recall(shield, "state", enforcement.state)
        self.runs = [Run(env) for env in envs]
        self._rule_memory = np.tile(self._safety.start_memory(), (count, 1))
        self._tubes: list[Tubes | None] = []
        self._own: Bools | None = None
        self._ended = np.zeros(count, bool)
        self.sees = any(isinstance(backup, FunctionBackup) for backup in self._recovery.backups)

    @property
    def remembers(self) -> bool:
        return self._safety.monitor is not None or bool(self._safety.totals)

    @property
    def memory(self) -> Floats:
        return self._rule_memory[:, : None if self.remembers else 0].copy()

    @memory.setter
    def memory(self, saved: ArrayLike) -> None:
        monitor = self._safety.monitor
        try:
            rows = np.broadcast_to(np.asarray(saved, np.float64), self.memory.shape)
            if (
                self.remembers
                and not np.isin(rows[:, 0], range(len(monitor.table) if monitor else 1)).all()
            ):
                raise ValueError
        except (TypeError, ValueError):
            raise ShieldGymError(
                f"{quoted(saved)} is not a memory of this shield. Take one from wrapper.memory."
            ) from None
        self._rule_memory[:, : rows.shape[1]] = rows
        for run in self.runs:
            run.forget()

    @property
    def masks(self) -> Bools:
        """Each listed action is played out, so they are only found when they are asked for."""
        if self._masks is None:
            self.safe = np.ones((len(self.runs), self.shield.n_actions), bool)
            if not self.shield.spec.actions.is_open:
                for row in np.flatnonzero(~self._ended).tolist():
                    with self._following(row) as follower:
                        self.safe[row] = follower.mask()
            self._masks = combine(self.safe, self._own)[0]
        return self._masks

    @masks.setter
    def masks(self, masks: Bools) -> None:
        self._masks = masks

    def start(self, which: Bools) -> None:
        self._rule_memory[which] = self._safety.start_memory()
        for run in itertools.compress(self.runs, which):
            run.forget()
            if run.player is not None:
                run.player.start_episode(run.env.unwrapped)

    def see(self, observations: Sequence[Any]) -> None:
        for run, observation in zip(self.runs, observations, strict=True):
            run.observation = copy.deepcopy(observation)

    def look(self, states: Floats, own: Bools | None = None, ended: Bools | None = None) -> None:
        self.shield.as_states(states)
        self._masks, self.states = None, None
        self._own = None if self.shield.spec.actions.is_open else own
        self._ended = np.zeros(len(states), bool) if ended is None else np.array(ended, bool)
        self.empty = np.zeros(len(states), bool)
        for row, (run, state) in enumerate(zip(self.runs, states, strict=True)):
            if (miss := run.arrive_in(state)) is not None:
                index, expected = miss
                self.checks.foretold(self.shield.variables[index], expected, state[index])
            if not run.has_plan and not self._ended[row]:
                with self._following(row):
                    self.empty[row] = not run.has_plan
                run.has_arrived = False  # The user may yet change an attribute before the step.
        if self.empty.any():
            where = describe_state(self.shield.spec.variables, states[self.empty.argmax()].tolist())
            self.enforcement.report_empty(
                f"No backup gets back to safety from state ({where}).",
                "Synthesise the shield for an environment that starts there, or give it a backup=.",
            )
        self.states = states

    def in_passing(self, states: Floats, rows: Rows) -> tuple[Bools, Bools]:
        return np.ones((len(states), self.shield.n_actions), bool), np.zeros(len(states), bool)

    def correct(self, columns: Ints, wanted: Any = None, live: Bools | None = None) -> Correction:
        choices, is_open = self.enforcement.choices, self.shield.spec.actions.is_open
        columns, intervened = columns.copy(), np.zeros(len(columns), bool)
        actions = choices.points(wanted, len(columns)) if is_open else None
        if actions is not None:
            self._judge_ahead(actions, live)
        for row, run in enumerate(self.runs):
            if live is not None and not live[row]:
                continue
            if run.steps_left() == 0 and not run.resets_itself:
                self.checks.past_time_limit()
            with self._following(row) as follower:
                controls = follower.planner.simulation.controls
                action = controls.listed[columns[row]] if actions is None else actions[row]
                is_own = self._own is None or self._own[row, columns[row]]
                is_allowed = is_own and follower.allows(action)
                self._tell(row, follower, action, is_allowed)
                if not is_allowed:
                    action, intervened[row] = self._replacement(row, follower, action), True
                elif is_open and (action == (stored := follower.stored_action())).all():
                    action = stored  # The plan was played with this type of number.
                run.expected = follower.commit(action)
            run.has_acted, columns[row] = True, controls.column(action)
            if actions is not None:
                actions[row] = action
        return Correction(columns, intervened, actions)

    def _judge_ahead(self, actions: Sequence[Any], live: Bools | None) -> None:
        """Tell each follower its action. MuJoCo's plays leave the GIL, so threads take those."""
        followers, rows = [], [row for row in range(len(actions)) if live is None or live[row]]
        for row in rows:
            with self._following(row) as follower:
                follower.hear(actions[row])
                followers.append(follower)

        def judge(follower: PlanFollower, action: Any) -> None:
            with np.errstate(all="ignore"):
                if not follower.allows(action) and self.enforcement.takes_first:
                    follower.replace(action)

        runs = (self.runs[row] for row in rows)
        if (
            len(rows) > 1
            and not self.sees
            and all(
                run.player is not None and run.player.leaves_gil(run.env.unwrapped, actions[row])
                for row, run in zip(rows, runs, strict=True)
            )
        ):
            on_threads(judge, followers, [actions[row] for row in rows])

    def _tell(self, row: int, follower: PlanFollower, wanted: Any, is_allowed: bool) -> None:
        if self.listener is None or not follower.judged_steps:
            return
        run, memory, steps = self.runs[row], self._rule_memory[row], follower.judged_steps
        if is_allowed and self._masks is not None and not self._masks[row].all():
            # An agent that heeds the mask is overruled in what it was not offered.
            column = np.flatnonzero(~self._masks[row])[0]
            wanted, is_allowed = follower.planner.simulation.controls.listed[column], False
        self.listener(
            Decision(run.env, memory.copy(), run.observation, wanted, steps, not is_allowed)
        )

    def adopt(self, shield: Shield, recovery: Recovery) -> None:
        """Go on under a shield with other backups, but the same first one. Plans are kept."""
        self.shield, self._recovery = shield, recovery
        for run in self.runs:
            if run.follower is not None:
                run.follower.planner.recovery = recovery

    def _replacement(self, row: int, follower: PlanFollower, action: Any) -> Any:
        """The action to run in place of a forbidden one, as the wrapper's options say."""
        enforcement, controls = self.enforcement, follower.planner.simulation.controls
        assert self.states is not None
        state = self.states[row]
        if not controls.listed:
            point = enforcement.replace_point(state, action, follower.allows, controls.sample)
            return follower.replace(action) if point is None else point
        if enforcement.takes_first:
            nearest = follower.replace(action)
            if self._own is None or self._own[row, controls.column(nearest)]:
                return nearest
        safe = follower.mask()[None]
        mask = combine(safe, None if self._own is None else self._own[[row]])[0]
        chosen = enforcement.choices.agent_actions(np.array([controls.column(action)]))
        return controls.listed[enforcement.replace(state[None], mask, chosen, safe)[0]]

    def observe(self, step: Step, rows: Rows = ALL) -> None:
        if self.remembers:
            self._rule_memory[rows] = self._safety.judge(self._rule_memory[rows], step)[1]

    def keep(self, which: Bools) -> None:
        self._memory.keep(which)
        self.runs = list(itertools.compress(self.runs, which))
        names = ("states", "empty", "_labels", "_masks", "_own", "_ended", "_rule_memory")
        for name in names:
            if (rows := getattr(self, name)) is not None:
                setattr(self, name, rows[which])

    @contextlib.contextmanager
    def _following(self, row: int) -> Iterator[PlanFollower]:
        """A run's follower, standing where the run's environment is now."""
        run = self.runs[row]
        follower = run.follower or self._new_follower(run)
        simulation = follower.planner.simulation
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            if self._recovery.margin is not None:
                # The draws follow from the state, and never from the environment's generators.
                assert run.state is not None
                stack.enter_context(
                    simulation.seeded([zlib.crc32(run.state.tobytes())], run.shared)
                )
            if not run.has_arrived:
                memory = self._rule_memory[row].copy()
                live = Live(run.env, run.steps_left())
                follower.arrive(Moment(live, simulation.read(live.core), memory, run.observation))
                run.has_arrived = True
            yield follower

    def new_simulation(self, env: Env) -> Simulation:
        """A twin of one of its environments, which plays in compiled code if the shield did."""
        simulation = Simulation(env, self.shield.spec, self._safety, self._source, self.sees)
        plans = self.shield.spec.provenance.plans or {}
        if plans.get("compiled") and self._recovery.margin is None:
            with contextlib.suppress(NotTraceable):  # Python then plays the same, more slowly.
                simulation.player = Player(env, simulation)
        return simulation

    def _new_follower(self, run: Run) -> PlanFollower:
        simulation = self.new_simulation(run.env)
        for backup in self._recovery.backups:
            if isinstance(backup, FunctionBackup):
                continue
            if (size := len(backup.layers[-1].offset)) != simulation.controls.size:
                raise ShieldGymError(
                    f"The shield's actions have {size} entries, unlike those of "
                    f"{run.env.action_space}. Synthesise a shield for this environment."
                )
        if (self.shield.spec.provenance.plans or {}).get("shared_generators"):
            run.shared = simulation.twin.shared_generators()
        run.player = simulation.player if isinstance(simulation.player, Player) else None
        planner = Planner(simulation, self._recovery, self._traced(run, simulation))
        run.follower = PlanFollower(planner, *run.kept)
        return run.follower

    def _traced(self, run: Run, simulation: Simulation) -> Tubes | None:
        """A file holds no program, so the step is traced again, once for all the runs."""
        if self._recovery.on_intervals and not self._tubes:
            try:
                self._tubes = [Tubes(run.env, simulation)]
            except NotTraceable as reason:
                self._tubes = [None]
                self.checks.untraced(str(reason))
        return self._tubes[0] if self._tubes else None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tubes": [], "listener": None}
