"""The settings of key making, as flags and as keyword arguments."""

import argparse
from collections.abc import Mapping
from functools import cache
from typing import Any, Literal, TypedDict

from pydantic import ValidationError

from alice_bob.errors import InputError
from proto.features.published import Published
from proto.settings import MAX_BLOCK, MAX_WATCH, MIN_BLOCK, Settings
from sim_radio import Channel, tone_covariance
from sim_radio.ofdm import TONES


class Keying(TypedDict, total=False):
    """Keyword arguments, each as the flag of the same name. Only Alice's `watch` and `entropy` count."""

    block: int | None
    model: Literal["learn", "paper"]
    eve_correlation: float
    security_bits: int
    features: Literal["auto", "complex", "amplitude", "rssi"]
    scheme: Literal["adaptive", "paper"]
    levels: Literal[2, 4]
    decoding: Literal["soft", "hard"]
    code: Literal["irregular", "regular"]
    rate: float
    watch: int | None
    entropy: Literal["auto", "worst-case", "estimate"]


PAPER_ONLY = ("levels", "decoding", "code", "rate")


def add_keying_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("keying (the same on both sides)").add_argument
    add(
        "--block",
        type=int,
        metavar="N",
        help=f"soundings a block, {MIN_BLOCK} to {MAX_BLOCK} (default: grows)",
    )
    add(
        "--model", choices=["learn", "paper"], help="calibrate (default), or start from the reference channel"
    )
    add("--eve-correlation", type=float, metavar="R", help="what the ledger assumes of Eve (default 0.2)")
    add("--security-bits", type=int, metavar="N", help="ε = 2^-N for each block (default 64)")
    add(
        "--features", choices=["auto", "complex", "amplitude", "rssi"], help="what to key from (default auto)"
    )
    add(
        "--scheme", choices=["adaptive", "paper"], help="rate-adaptive codes (default), or the paper's system"
    )
    add = parser.add_argument_group("entropy and checks (Alice's alone)").add_argument
    add(
        "--entropy",
        choices=["auto", "worst-case", "estimate"],
        help="size keys by the worst case that the measured correlation allows, or by the best predictor's estimate "
        "(default auto: the worst case for complex soundings with steady timing)",
    )
    add(
        "--watch",
        type=int,
        metavar="N",
        help=f"soundings that the checks see beyond a block before it is keyed, up to {MAX_WATCH} "
        "(default 1000; 0 on the simulated air)",
    )
    add = parser.add_argument_group("the paper's system (with --scheme paper)").add_argument
    add("--levels", type=int, choices=[2, 4], help="binary or 4-ary quantization (default 4)")
    add("--decoding", choices=["soft", "hard"], help="default soft")
    add("--code", choices=["irregular", "regular"], help="default irregular")
    add("--rate", type=float, metavar="R", help="each plane's code rate, 0.05 to 0.95 (default 0.5)")


def settings_from(values: Mapping[str, Any]) -> Settings:
    """Settings from keyword arguments or parsed flags, where None means the default."""
    given = {
        name: value for name, value in values.items() if name in Settings.model_fields and value is not None
    }
    try:
        settings = Settings(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"--{str(problem['loc'][0]).replace('_', '-')}: {problem['msg'].lower()}.") from None
    if settings.scheme != "paper" and (stray := [name for name in PAPER_ONLY if name in given]):
        raise InputError(f"--{stray[0]} describes the paper's codes, so it needs --scheme paper.")
    return settings


def settings_from_keywords(keying: Keying) -> Settings:
    if unknown := set(keying) - set(Settings.model_fields):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return settings_from(keying)


@cache
def reference_channel() -> Published:
    return Published(TONES, tone_covariance(Channel()))
