"""Which provers a solve runs, on which worker, and with what claim on the threads."""

from gpukcsp.bounds import provers
from gpukcsp.bounds.beliefs import shift_briefly
from gpukcsp.bounds.state import SharedNetwork
from gpukcsp.runtime import costs
from gpukcsp.runtime.arrays import Float64s
from gpukcsp.runtime.budget import Effort
from gpukcsp.scheduling.scheduler import Scheduler
from gpukcsp.scheduling.shares import Group
from gpukcsp.scheduling.subproblem import Subproblem
from gpukcsp.scheduling.task import Method
from gpukcsp.solving.job import Job
from gpukcsp.solving.options import SolveOptions

# Claims on the threads, beside the engines' 1.
_PROVING_CLAIM = 0.7
_SUBPROBLEM_CLAIM = 0.3  # of the provers of a component, or of the pruned problem
_SATISFYING_CLAIM, _REFUTING_CLAIM = 1.5, 0.3  # while no answer keeps the hard constraints
_UNTIMED_FEASIBILITY_SECONDS = 5.0


class Proving:
    """Among workers, the first shifts costs and the second runs the SAT solvers, so that none repeats another's."""

    def __init__(self, scheduler: Scheduler, subproblem: Subproblem, options: SolveOptions, job: Job) -> None:
        self.shared = SharedNetwork(subproblem)
        self._scheduler = scheduler
        self._seed = job.seed
        self._seeks_bounds = options.sdp != "none"
        self._shifts = self._seeks_bounds and job.team.rank == 0
        self._uses_sat = job.team.rank == 1 % job.team.size and (self._seeks_bounds or options.polish)
        self._has_started = False
        seconds = costs.untimed_polish_seconds(len(subproblem.landscape.problem.clauses.literals))
        self._effort = Effort(scheduler.budget, seconds)
        self._group = Group(subproblem, _PROVING_CLAIM, self._effort, [job.seed])
        self._other_groups: list[Group] = []

    @property
    def have_all_stalled(self) -> bool:
        """Whether each prover that is wanted has stalled once, or has ended."""
        accounts = [account for group in (self._group, *self._other_groups) for account in group.accounts.values()]
        return all(account.has_stalled or not account.method.is_wanted() for account in accounts)

    def add_free_bound(self, whole: Subproblem) -> None:
        group = Group(whole, _PROVING_CLAIM, self._effort, [self._seed])
        self._other_groups.append(self._scheduler.add(group, [provers.free_shift_method(whole.landscape)]))

    def beliefs(self, seconds: float) -> Float64s | None:
        """Pass messages for about this long, and return the beliefs. The provers' allowance is not charged for it."""
        self._effort.extend(seconds)
        beliefs = shift_briefly(self._scheduler, self._group, self.shared, seconds)
        self._effort.extend(self._group.seconds - seconds)
        return beliefs

    def start(self) -> None:
        """Give the scheduler all the provers, unless it has them."""
        if self._has_started:
            return
        self._has_started = True
        shared, scheduler = self.shared, self._scheduler
        if self._shifts:
            first = [] if self._group.accounts else [provers.shifting_method(shared)]
            scheduler.add(
                self._group,
                [*first, provers.linear_method(shared), provers.buckets_method(shared, self._scheduler.budget.timed)],
            )
        if self._seeks_bounds and self._uses_sat:
            scheduler.add(self._group, [provers.cores_method(shared)])
        if shared.landscape.problem.has_hard and self._uses_sat:
            self._add_until_feasible(provers.satisfying_method(shared), _SATISFYING_CLAIM)
        if shared.landscape.problem.has_hard and self._shifts:
            self._add_until_feasible(provers.refuting_method(shared), _REFUTING_CLAIM)

    def postpone(self, seconds: float) -> None:
        self._scheduler.postpone(self._group, seconds)

    def _add_until_feasible(self, method: Method, claim: float) -> None:
        effort = Effort(self._scheduler.budget, _UNTIMED_FEASIBILITY_SECONDS)
        self._other_groups.append(
            self._scheduler.add(Group(self.shared.subproblem, claim, effort, [self._seed]), [method])
        )

    def start_on(self, subproblem: Subproblem) -> Group:
        """Give a smaller problem the provers that need no child process, and return their group."""
        shared, group = SharedNetwork(subproblem), Group(subproblem, _SUBPROBLEM_CLAIM, self._effort, [self._seed])
        methods = [provers.shifting_method(shared), provers.buckets_method(shared, self._scheduler.budget.timed)]
        return self._scheduler.add(group, methods if self._shifts else [])
