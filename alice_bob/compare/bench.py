"""Choosing the methods, pairing the recordings, and running each method on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError
from threadpoolctl import threadpool_limits

from alice_bob.compare import baselines, protocols
from alice_bob.compare.pairing import paired_sides
from alice_bob.compare.quantizers import PUBLISHED, Own, Quantizer
from alice_bob.compare.result import Result
from alice_bob.compare.sides import Sides
from alice_bob.compare.tuning import tuned
from alice_bob.errors import InputError
from alice_bob.keying import PAPER_ONLY, Keying, settings_from, settings_from_keywords
from alice_bob.recordings import Recording, from_array
from proto.arrays import Floats
from proto.settings import Settings
from proto.soundings.pairing import Unpairable

METHODS = (*PUBLISHED, "paper", "fadekey")
MAX_NAME = 80

Method = Quantizer | Settings
Function = Callable[[Floats], ArrayLike]


def shared_settings(keying: Mapping[str, Any]) -> Settings:
    """What every method runs under. The paper's flags are for its line alone."""
    if keying.get("scheme"):
        raise InputError("The scheme is a method here: ask for --method paper or --method fadekey.")
    return settings_from({name: value for name, value in keying.items() if name not in PAPER_ONLY})


def _method(text: str, keying: Mapping[str, Any]) -> Method:
    """`text` is NAME, or NAME:PARAMETER=VALUE,…"""
    name, _, rest = text.partition(":")
    if name not in METHODS:
        raise InputError(f"There is no method {name!r}; the methods are {', '.join(METHODS)}.")
    given: dict[str, Any] = {}
    for part in filter(None, rest.split(",")):
        parameter, _, value = part.partition("=")
        given[parameter.strip().replace("-", "_")] = (
            int(value) if value.isdecimal() and len(value) < 10 else value
        )
    kind = PUBLISHED.get(name, Settings)
    known = [field for field in kind.model_fields if field != "scheme"]
    if unknown := [parameter for parameter in given if parameter not in known]:
        raise InputError(f"{name} has no parameter {unknown[0]!r}; it has {', '.join(known)}.")
    if name == "paper":
        return settings_from({**keying, **given, "scheme": "paper"})
    if name == "fadekey":
        shared = shared_settings(keying)
        return settings_from({name: getattr(shared, name) for name in shared.model_fields_set} | given)
    try:
        return PUBLISHED[name](**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{name}'s {problem['loc'][0]}: {problem['msg'].lower()}.") from None


def choose(
    texts: Sequence[str], own: Sequence[tuple[str, Function]], keying: Mapping[str, Any]
) -> dict[str, Method]:
    """Each line's name and method, checked before any work is done."""
    methods = {text: _method(text, keying) for text in texts}
    for name, function in own:
        if name in methods or name in METHODS:
            raise InputError(f"Two methods are named {name!r}.")
        if not 1 <= len(name) <= MAX_NAME or not name.isprintable() or not callable(function):
            raise InputError(
                f"A quantizer is a function, with a name of 1 to {MAX_NAME} printable characters."
            )
        methods[name] = Own(function=function)
    return methods


def _baseline(name: str, quantizer: Quantizer, sides: Sides, settings: Settings, tune: bool) -> Result:
    quantizer, choice_bits = tuned(quantizer, sides) if tune else (quantizer, 0)
    try:
        return baselines.run(name, quantizer, sides, settings.security_bits, choice_bits)
    except InputError as error:
        raise InputError(f"The quantizer {name!r} cannot be used: {error}.") from error


def results(
    alice: Recording,
    bob: Recording,
    eve: Recording | None,
    methods: Mapping[str, Method],
    settings: Settings,
    tune: bool = False,
    both_entropies: bool = False,
) -> Iterator[Result]:
    """With `both_entropies`, fadekey's row is followed by one for the entropy method that it did not use."""
    with threadpool_limits(1, "blas"):
        listener = eve if any(isinstance(method, Quantizer) for method in methods.values()) else None
        try:
            sides = paired_sides(alice, bob, listener, settings)
        except Unpairable as error:
            raise InputError(f"The recordings cannot be compared: {error}.") from None
        for name, method in methods.items():
            if isinstance(method, Quantizer):
                yield _baseline(name, method, sides, settings, tune)
                continue
            if (method.scheme, method.features) == ("paper", "auto") and np.isrealobj(sides.sides[0]):
                # Total power is all that it can key without phases.
                method = method.model_copy(update={"features": "rssi"})
            yield (result := protocols.run(name, method, alice, bob, eve, len(sides.heard)))
            other = "estimate" if result.entropy_method == "worst-case" else "worst-case"
            other_name = f"{name}:entropy={other}"
            if both_entropies and name == "fadekey" and other_name not in methods:
                method = method.model_copy(update={"entropy": other})
                yield protocols.run(other_name, method, alice, bob, eve, len(sides.heard))


def compare(
    alice: ArrayLike,
    bob: ArrayLike,
    *,
    eve: ArrayLike | None = None,
    methods: Sequence[str] = METHODS,
    quantizers: Mapping[str, Function] | None = None,
    antenna: str | None = None,
    tune: bool = False,
    **keying: Unpack[Keying],
) -> list[Result]:
    """Run `methods`, each as `--method` takes it, and one's own `quantizers` on arrays as `distill` takes them.

    With `tune`, each baseline runs at the best parameters that a search finds. With the default `methods`,
    fadekey has a row for the worst case and one for the estimate.
    """
    settings_from_keywords({**keying, "scheme": "paper"})
    settings, chosen = shared_settings(keying), choose(methods, list((quantizers or {}).items()), keying)
    third = None if eve is None else from_array(eve, antenna="all" if np.ndim(eve) == 4 else None)
    first, second = (from_array(side, antenna=antenna) for side in (alice, bob))
    return list(results(first, second, third, chosen, settings, tune, both_entropies=methods is METHODS))
