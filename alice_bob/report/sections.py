"""The sections of the page for one link."""

from collections.abc import Iterator

import numpy as np

from alice_bob.common.summary import METHODS, with_eves_recording
from alice_bob.inspection.statistics import correlation
from alice_bob.recordings import Recording
from alice_bob.report import charts
from alice_bob.report.channels import Channels
from alice_bob.report.digest import Link
from alice_bob.report.markup import Content, Html, aside, table, tag
from alice_bob.report.outcome import Attack, FirstAttack, Outcome
from alice_bob.report.sequence import diagram
from proto.arrays import Floats, Soundings
from proto.features.normalization import MEANINGS, unit_power
from proto.soundings.pairing import Unpairable

_DRAWN = 3  # soundings, where each has many tones
_DEEPEST_DB = -30.0


def link_sections(link: Link, outcome: Outcome | None, eve: Recording | None) -> Iterator[Html]:
    yield _headline(link)
    yield from (tag("p", text, class_="notice") for text in _notices(link, outcome))
    if link.runs:
        yield _section("Where the bits went", _ledger(link, outcome))
        yield _section("The channel, as each party measured it", _channels(link, eve))
    if link.rates.total.soundings:
        yield _section("Rate against capacity", _rates(link))
    if outcome is not None and outcome.eve is not None:
        yield _section("Eve's attack", _attacks(outcome.eve))
    yield _section("Message sequence", _sequence(link))
    if link.blocks:
        yield _section("Blocks", _blocks(link))


def _section(title: str, content: Content) -> Html:
    return tag("section", tag("h3", title), content)


def _tiles(*figures: tuple[str, str]) -> Html:
    return tag("div", (tag("p", tag("b", value), " ", label) for value, label in figures), class_="tiles")


def _bits(value: float) -> str:
    return f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _headline(link: Link) -> Html:
    total = link.rates.total
    return _tiles(
        (f"{total.key_bits:,}", f"key bits, {total.soundings:,} soundings"),
        (_bits(total.rate), "key bits per sounding"),
        ("unknown" if total.capacity is None else f"≈ {_bits(total.capacity)}", "capacity, estimated"),
        (f"{link.wiretap.disclosed_bits:,}", "bits disclosed"),
    )


def _notices(link: Link, outcome: Outcome | None) -> Iterator[str]:
    turns, key_bits = link.turns, link.rates.total.key_bits
    if not link.runs:
        alice, bob = link.greetings.get("alice"), link.greetings.get("bob")
        differences = alice.settings.differences(bob.settings) if alice and bob else ""
        yield "No run was heard." + (
            f" Alice's settings differ from Bob's: {differences}." if differences else ""
        )
    elif not key_bits:
        reason = (
            (outcome and outcome.reason)
            or link.ending
            or max(link.reasons, key=link.reasons.__getitem__, default="")
        )
        yield f"No key was made. The reason given: {reason}." if reason else "No key was made in this log."
    if outcome is not None and outcome.key_bits != key_bits:
        yield f"summary.json counts {outcome.key_bits:,} key bits, which is not what this traffic shows."
    if "simulated" in link.origins:
        yield "The soundings are simulated, and the simulator knows every key made over it."
    if link.runs_joined_late:
        yield (
            f"The log lacks the start of {link.runs_joined_late:,} of {link.runs:,} runs. A run's settings"
            " and tones are sent only then, and without them its ledger and soundings cannot be read."
        )
    if turns.missed:
        yield (
            f"Messages missing from the log: {turns.missed:,}. The blocks they belong to are left out of the"
            " ledger."
        )
    if turns.contested:
        yield (
            f"Frames that take the place of another in a run: {turns.contested:,}. Of each pair one is"
            " forged, and a log cannot tell which, so their blocks are left out of the ledger and other"
            " figures may be wrong."
        )
    if turns.strays:
        yield (
            "Frames that are out of turn or unanswered, and left out of the ledger and the sequence:"
            f" {turns.strays:,}."
        )
    if link.overlong_blocks:
        yield (
            f"Blocks whose key is longer than their ledger allows: {link.overlong_blocks:,}. Bob would refuse"
            " such a key."
        )


def _ledger(link: Link, outcome: Outcome | None) -> Iterator[Html]:
    if link.ledger and link.settings is not None:
        recording_bits = outcome.eve.charged_bits if outcome and outcome.eve else 0
        yield charts.waterfall(with_eves_recording(link.ledger, recording_bits))
        if link.keyed_blocks:
            yield tag("p", METHODS[link.entropy_method])
        last = " in the last run" if link.runs > 1 else ""
        if recording_bits:
            text = (
                "Rebuilt from the public traffic. Eve is charged what her own recording tells her, and ε is 2"
            )
        else:
            text = (
                "Rebuilt from the public traffic alone. Eve's channel is taken to correlate with Alice's by"
                f" {link.settings.eve_correlation:g}, and ε is 2"
            )
        yield aside(text, tag("sup", f"−{link.settings.security_bits}"), f" a block{last}.")
    elif not link.unaudited_key_bits:
        yield aside("No block was heard from its offer to its end, so there is no ledger.")
    if link.unaudited_key_bits:
        yield aside(
            f"{link.unaudited_key_bits:,} key bits come from blocks whose ledger this log cannot rebuild."
        )


def _channels(link: Link, eve: Recording | None) -> Iterator[Html]:
    absent = "Eve's channel is not in the traffic; --eve FILE draws it from her recording."
    try:
        channels = link.calibration.channels(eve)
    except Unpairable as error:
        channels, absent = link.calibration.channels(), f"Eve's recording is not drawn: {error}."
    if channels is None:
        yield aside(
            "The log holds no paired calibration soundings that can be read, and no others may be drawn."
        )
        return
    amplitudes = all(np.iscomplexobj(rows) or rows.min() >= 0 for rows in channels.rows.values())
    shaped = amplitudes and len(channels.tones) > 2
    levels = {name: _level(rows, shaped) for name, rows in channels.rows.items()}
    # Decibels would weigh the noise in deep fades above all else.
    linear = {name: 10 ** (rows / 20) if shaped else rows for name, rows in levels.items()}
    labels = {
        name: f"{name.title()}, correlation {correlation(linear['alice'], rows):z.2f}"
        for name, rows in linear.items()
    }
    yield charts.legend({**labels, "alice": "Alice"})
    yield tag("div", _curves(channels, levels, shaped), class_="panels")
    yield aside(
        "Only calibration soundings are drawn: they are public and never enter a key. Correlations are with "
        f"Alice, of how the soundings change over {len(levels['alice']):,} of them."
        + ("" if "eve" in levels else f" {absent}")
    )


def _level(rows: Soundings, shaped: bool) -> Floats:
    """Amplitudes in dB less each packet's gain; other values less their mean, in which radios differ."""
    if shaped:
        return np.asarray(20 * np.log10(np.maximum(unit_power(np.abs(rows)), 10 ** (_DEEPEST_DB / 20))))
    values = np.abs(rows) if np.iscomplexobj(rows) else rows
    return np.asarray(values - values.mean())


def _curves(channels: Channels, levels: dict[str, Floats], shaped: bool) -> Iterator[Html]:
    count = len(levels["alice"])
    if len(channels.tones) > 2:
        x, label = channels.tones.astype(float), "tone"
        unit = "amplitude in dB" if shaped else "about the mean"
        picks = np.linspace(0, count - 1, _DRAWN).astype(int)
        panels = {f"Sounding {row + 1}, {unit}": {n: v[row] for n, v in levels.items()} for row in picks}
    else:
        x, label = np.arange(1.0, count + 1), "calibration sounding"
        panels = {"First value of each sounding, about the mean": {n: v[:, 0] for n, v in levels.items()}}
    drawn = np.concatenate([values for series in panels.values() for values in series.values()])
    room = 0.05 * float(np.ptp(drawn)) or 1.0
    limits = float(drawn.min()) - room, float(drawn.max()) + room
    return (charts.curves(title, label, x, series, limits) for title, series in panels.items())


def _rates(link: Link) -> Iterator[Html]:
    total, model = link.rates.total, link.model
    each = "key of merged blocks" if link.rates.least_soundings else "key of each block"
    if total.key_bits or total.capacity:
        yield charts.legend({"key": each, "capacity": "capacity, estimated", "calibration": "calibration"})
        yield charts.rate_chart(link.rates.spans)
    spent = f"{total.calibration_soundings:,} of the {total.soundings:,} soundings went to calibration."
    if model is None or not total.capacity:
        yield aside(f"{spent} No block was heard with its model, so capacity cannot be estimated.")
        return
    yield tag(
        "p",
        f"The blocks kept {total.modelled_key_bits / total.capacity_bits:.0%} of the estimate as key."
        f" {spent}",
    )
    yield aside(
        "Capacity here is an estimate, not a bound: −½ Σ log₂(1 − ρ²) over the modes of the public model, as"
        " if they were Gaussian and stayed as they were calibrated, with nothing taken off for Eve. A block"
        " in which the channel is livelier can pass it. The last model is"
        f" {'learnt' if model.samples else 'the published one'}, with {model.modes} real"
        f" mode{'s' * (model.modes > 1)} of {MEANINGS[model.normalization.name]}."
    )


def _attacks(eve: FirstAttack) -> Iterator[Html]:
    if eve.after_charging is None:
        yield _attack(eve)
        return
    yield tag("p", "On the run of this page, which charged what her recording tells:")
    yield _attack(eve.after_charging)
    yield tag(
        "p",
        f"On a second run, which only assumed a correlation of {eve.assumed_correlation:g}, as daemons would:",
    )
    yield _attack(eve)


def _attack(attack: Attack) -> Html:
    if not attack.blocks_attacked:
        return aside(f"There was no attack, because {attack.obstacle}.")

    def shown(value: float | None, form: str) -> str:
        return "none" if value is None else format(value, form)

    return _tiles(
        (f"{attack.blocks_recovered:,} of {attack.blocks_attacked:,}", "blocks recovered"),
        (shown(attack.symbol_error_rate, ".1%"), "of her symbols wrong"),
        (shown(attack.key_error_rate, ".1%"), "of her key bits wrong; 50% is a guess"),
        (shown(attack.measured_correlation, ".2f"), "correlation measured"),
    )


def _blocks(link: Link) -> Iterator[Html]:
    rest = link.block_count - len(link.blocks)
    yield tag(
        "p",
        f"{link.keyed_blocks:,} of {link.block_count:,} blocks gave key, in {link.runs:,}"
        f" run{'s' * (link.runs > 1)}." + (f" The first {len(link.blocks)} are listed." if rest else ""),
    )
    if link.reasons:
        yield table(("Why no key", "Blocks"), link.reasons.most_common())
    rows = []
    for number, block in enumerate(link.blocks, 1):
        ledger = block.ledger
        entropy, disclosed = (round(ledger.entropy), ledger.disclosed_bits) if ledger else (None, None)
        rows.append((number, block.soundings, entropy, disclosed, block.key_bits))
    yield table(("Block", "Soundings", "Entropy", "Disclosed", "Key bits"), rows)


def _sequence(link: Link) -> Iterator[Html]:
    if link.runs:
        masking = (
            f"Key exchanges heard, whose secrets mask the keys that follow them in a run: {link.exchanges:,}."
            if link.exchanges
            else "No key exchange was heard."
        )
        yield tag("p", f"Wire version {' and '.join(map(str, sorted(link.versions)))}. {masking}")
    yield aside(
        "Each kind of exchange is drawn the first time that it happens, and the rest are folded. Heartbeats"
        f" and {link.repeats:,} retransmissions are counted only in the table below."
    )
    yield diagram(link.sequence)
    rows = (
        (name, count, link.size_bytes[name], link.disclosed_bits[name])
        for name, count in link.messages.items()
    )
    yield table(("Message", "Count", "Bytes", "Bits disclosed"), rows)
