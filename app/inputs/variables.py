"""The points among a file's variables. Other vectors, such as y beside X, are columns where they are named."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import NDArray

from app.errors import InputError
from app.inputs.arrays import Variable, array_points, check_shape, pick_variable
from app.inputs.frames import Frame
from app.inputs.limits import Limits
from app.inputs.reading import Also, Choices, Loaded, Points
from app.inputs.text import quote


def points_of(
    variables: Mapping[str, Variable],
    load: Callable[[str], NDArray[Any]],
    choices: Choices,
    limits: Limits,
    format: str,
    hint: str = "",
    frames: Mapping[str, Frame] | None = None,
) -> Loaded[Points]:
    """`frames` has the variables with named columns of their own. Those go before a vector of the same name."""
    frames, asked = frames or {}, (*(choices.columns or ()), *(choices.beside or ()))
    wanted = [each.column if isinstance(each, Also) else each for each in asked]
    own = {each for name, it in frames.items() if choices.variable in (None, name) for each in it.columns.names}
    vectors = {name for name, it in variables.items() if it.is_vector}
    loose = vectors - own - frames.keys() - {choices.variable} if len(variables) > 1 else set()
    named = [name for name in variables if name in loose and name in wanted]
    rest = {name: it for name, it in variables.items() if name not in named}
    if named and choices.variable is None and (not rest or (choices.columns and set(wanted) <= loose)):
        name, *named = named
    else:
        name = pick_variable(rest or variables, "points", choices.variable, hint)
    for each in (name, *named):
        check_shape(variables[each], "points", limits)
    if not (named or name in frames):
        return array_points(load(name), choices, limits, format, variable=name or None)

    frame = frames.get(name) or Frame.of(name, load(name), format)
    for each in named:
        if len(values := load(each).ravel()) != frame.rows:
            message = f"{quote(each)} has {len(values):,} values, but {quote(name)} has {frame.rows:,} rows."
            raise InputError("length_mismatch", f"{message} Save one for each point.")
        frame = frame.joined(Frame.of(each, values, format))
    return frame.points(choices, limits, variable=name or None)
