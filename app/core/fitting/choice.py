"""Which route a fit takes."""

from app.core.answering import answer, is_small
from app.core.fitting.dense import dense_fit
from app.core.fitting.findings import Findings
from app.core.fitting.kernel import KernelFit
from app.core.fitting.parameters import parameters
from app.core.fitting.sparse import sparse_fit
from app.core.operators.covariance import merge_repeats
from app.core.operators.kernel import KernelOperator
from app.core.operators.stored import SparseOperator
from app.core.options import Options
from app.core.run import Outcome, Run
from app.errors import InputError


def fit(run: Run, findings: Findings) -> Outcome:
    """Solves and gradients are auto's work. Under a sketch method it does them first, with half of any budget."""
    options, operator = run.options, run.operator
    if isinstance(operator, KernelOperator) and options.gradient:
        parameters(operator.kernel)
    if options.plan and not (
        isinstance(operator, KernelOperator) and (operator.semidefinite or _wants_exact(options))
    ):
        raise InputError(
            "invalid_request", "`plan` needs points, with a kernel that is known to be semidefinite. Leave it out."
        )
    if options.chosen_method == "auto":
        return _together(run, findings, exact=_wants_exact(options))
    if options.chosen_method == "exact" or is_small(run):
        return _together(run, findings, exact=True)

    budget = options.budget and max(1, options.budget // 2)
    helping = Options(
        shift=options.shift,
        method="auto",
        budget=budget,
        time_limit=options.time_limit,
        gradient=options.gradient,
        seed=run.seed,
    )
    helper = Run(operator, helping, run.started, accuracy=lambda value: 1e-3 * max(abs(value), operator.n))
    try:
        _together(helper, findings, exact=False)
    finally:
        run.best = helper.best
    findings.plan = None
    run.spent = operator.work.matvecs
    return answer(run)


def _wants_exact(options: Options) -> bool:
    return options.plan is not None and options.plan.strategy == "exact"


def _together(run: Run, findings: Findings, *, exact: bool) -> Outcome:
    operator = run.operator
    if isinstance(operator, SparseOperator):
        return sparse_fit(run, operator, findings, exact=exact)
    if isinstance(operator, KernelOperator) and operator.semidefinite and not exact:
        return KernelFit(run, operator, findings).solve()
    why = "As requested, or as the matrix is small." if exact else "Only a factorisation serves this matrix."
    return dense_fit(run, merge_repeats(operator, run.options.shift), findings).take(run, why)
