"""The API's form fields as command-line options, so that the two cannot drift apart."""

import argparse
import json
from typing import Any

from app.inputs.request.form import SWITCHES, form_value
from app.inputs.request.models import FitForm
from app.inputs.request.parts import KernelSpec
from app.inputs.request.questions import MODELS

_FIELDS = {
    name: field
    for _, form in MODELS.values()
    for name, field in form.model_fields.items()
    if name not in ("points", "matrix", "fit")
}
_OF_KERNEL = ("lengthscale", "variance", "nu", "period", "offset", "degree", "distance")
_DESCRIPTIONS = {
    "estimate": "log det(H + shift·I) for a matrix file, or with --kernel for a file of points. "
    "--shifts, --y and --rho ask for a sweep, a likelihood or a spatial model.",
    "fit": "Fit a Gaussian process to the column --y of a file of points. The kernel is Matérn 3/2 by default.",
}
_EPILOG = """exit status: 0 answered; 1 the service failed or cannot be reached; 2 wrong usage;
3 the input was refused; 4 answered, but not converged; 130 interrupted"""


def parse(command: str, words: list[str]) -> argparse.Namespace:
    """Beside the options, `fields` is the form's text fields and `files` has each file by its field."""
    parser = argparse.ArgumentParser(
        prog=f"logdet {command}",
        description=_DESCRIPTIONS[command],
        epilog=_EPILOG,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="in any format that the API reads; - for standard input")
    parser.add_argument(
        "more", metavar="FILE", nargs="*", help="with --terms 2,0.5: the matrix of each further weight"
    )
    parser.add_argument("--url", help="compute on this server, with the key in LOGDET_API_KEY, and not here")
    parser.add_argument("--json", action="store_true", help="print the API's result, or its problem")
    request, kernel = parser.add_argument_group("the API's fields"), parser.add_argument_group("with --kernel TYPE")
    names = [name for name in _FIELDS if (name in FitForm.model_fields if command == "fit" else name != "fixed")]
    for name, field in ((name, _FIELDS[name]) for name in names):
        text = "A type such as matern, or a JSON object." if name == "kernel" else field.description
        text = "The weights of the files, as 2,0.5. H is their weighted sum." if name == "terms" else text
        kind: dict[str, Any] = {"action": "store_const", "const": "true"} if name in SWITCHES else {"metavar": "X"}
        request.add_argument(*dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]), help=text, **kind)
    for name in _OF_KERNEL:
        kernel.add_argument(f"--{name}", metavar="X", help=KernelSpec.model_fields[name].description)

    parser.set_defaults(kernel="matern" if command == "fit" else None)
    given = parser.parse_intermixed_args(_joined(words))
    fields = {name: value for name in names if (value := getattr(given, name)) is not None}
    fields |= {"fit": "true"} if command == "fit" else {}
    parts = {name: value for name in _OF_KERNEL if (value := getattr(given, name)) is not None}
    if given.kernel and not given.kernel.lstrip().startswith("{"):
        numbers = {
            name: form_value("shifts" if name == "lengthscale" else name, value.encode(errors="replace"))
            for name, value in parts.items()
        }
        fields["kernel"] = json.dumps({"type": given.kernel} | numbers)
    elif parts:
        parser.error(f"--{next(iter(parts))} goes with --kernel TYPE, as in --kernel matern")
    given.fields = {name: value.encode(errors="surrogateescape") for name, value in fields.items()}
    given.files = {"points" if fields.keys() & {"kernel", "y"} else "matrix": given.file}
    if "terms" in fields:
        given.files = {f"terms[{k}]": file for k, file in enumerate([given.file, *given.more])}
    elif given.more:
        parser.error("several files go with --terms and their weights, as in --terms 2,0.5")
    return given


def _joined(words: list[str]) -> list[str]:
    """argparse would take the -0.5,0.5 of `--rho -0.5,0.5` for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in ("--rho", "--terms"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
