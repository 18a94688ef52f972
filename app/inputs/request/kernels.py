"""A request's kernel and plan, as the core takes them."""

from app.core import Kernel
from app.core.interface.plan import Plan
from app.errors import InputError
from app.inputs.limits import Limits
from app.inputs.request.parts import KernelSpec, PlanSpec


def plan_of(spec: PlanSpec | None, limits: Limits) -> Plan | None:
    if spec is None:
        return None
    values = dict(spec)
    values["kernel"] = spec.kernel and kernel_of(spec.kernel, limits, "plan.kernel")
    return Plan(**values)


def kernel_of(spec: KernelSpec | None, limits: Limits, place: str = "kernel") -> Kernel:
    if spec is None:
        raise InputError(
            "invalid_request",
            '`points` needs a `kernel`. Add one, such as {"type": "rbf", "lengthscale": 1}.',
        )
    limits.check("max_kernel_terms", _count_terms(spec), f"The number of terms in `{place}`")
    return _build_kernel(spec, place)


def _count_terms(spec: KernelSpec) -> int:
    """Sums and products count too, which bounds the depth as well."""
    return 1 + sum(map(_count_terms, spec.kernels or ()))


def _build_kernel(spec: KernelSpec, place: str) -> Kernel:
    values = dict(spec)
    if spec.kernels is not None:
        values["kernels"] = [_build_kernel(term, f"{place}.kernels[{k}]") for k, term in enumerate(spec.kernels)]
    try:
        return Kernel(**values)
    except InputError as error:
        # A kernel does not know where in the request it stands.
        raise InputError(error.code, error.detail.replace("`kernel.", f"`{place}.")) from None
