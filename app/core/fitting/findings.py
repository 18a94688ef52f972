"""What a fit has found so far, beside the log-determinant."""

from dataclasses import dataclass, field

from app.core.arrays import Floats
from app.core.estimate import Estimate
from app.core.options import Options
from app.core.plan import Plan
from app.core.result import Gradient, Notice


@dataclass
class Findings:
    y: Floats | None = None
    #: yᵀ·K⁻¹·y, and whether the solves behind it and the gradient have converged.
    quadratic: Estimate = field(default_factory=lambda: Estimate(0.0))
    solved: bool = True
    #: Of log det K + yᵀ·K⁻¹·y.
    gradient: Gradient | None = None
    plan: Plan | None = None

    def shortfalls(self, options: Options) -> tuple[Notice, ...]:
        if options.gradient and self.gradient is None:
            return (Notice("no_gradient", "The time limit came before the gradient. Raise `time_limit`."),)
        if self.solved:
            return ()
        message = (
            "A solve with the matrix stopped short. The interval allows for that, but a gradient may be off by "
            "more than its standard error. Raise `budget`, `time_limit` or `shift`."
        )
        return (Notice("solve_unfinished", message),)
