"""What would give more key, judged from what was measured."""

from collections.abc import Iterator

from alice_bob.inspection.pair import Findings
from alice_bob.inspection.statistics import SHARED, Statistics
from proto.checks.returns import REPLAY_REASON
from proto.features.subchannel import tones_of
from proto.settings import Settings

_STILL = "the channel is still"  # how each of the protocol's reasons of this kind begins
_MOVE = "walk about, carry one radio, or put a fan or other moving reflector near the path"


def advice(findings: Findings) -> list[str]:
    """Sentences, the most pressing first."""
    if findings.paired is None:
        return [
            "Record both sides on the same channel and bandwidth, with the same tool, so that their tones"
            " match."
        ]
    statistics, summary = findings.statistics, findings.trial.summary
    if statistics is not None and summary["reason"].startswith(_STILL):
        # Nothing else that was measured says much of a channel that does not move.
        return [
            f"Make the channel move: {_MOVE}. A fixed channel is no secret, however well the sides agree"
            " on it."
        ]
    return [*(_channel(findings, statistics) if statistics else ()), *_recording(findings), *_flags(findings)]


def _channel(findings: Findings, statistics: Statistics) -> Iterator[str]:
    reciprocity, trial = statistics.reciprocity, findings.trial
    shared = int((statistics.modes > SHARED).sum())
    if not shared:
        yield (
            "Check that the files are the two ends of one exchange: their changes correlate by only"
            f" {reciprocity:z.2f}. Each answer must follow its probe before the channel changes, over the"
            " same antennas and on the same frequency: the two directions of an FDD link fade apart."
        )
        return
    if repeated := trial.barren[REPLAY_REASON]:
        yield (
            f"Make the motion irregular, and do not replay a capture: {repeated:,} soundings repeat earlier"
            " ones."
        )
    if statistics.quiet_share >= 0.15:
        yield (
            f"Keep the channel moving: {statistics.quiet_share:.0%} of the recording varies less than a"
            " quarter as much as its average."
        )
    if statistics.memory[1] >= 0.5:
        half_life = statistics.half_life or f"more than {len(statistics.memory) - 1}"
        yield (
            "Move faster, or sound more slowly: a sounding correlates with the next by"
            f" {statistics.memory[1]:.2f}, and that takes {half_life} soundings to fall below a half. Faster"
            " motion gives more key a second; slower sounding gives more key per sounding."
        )
    if reciprocity < 0.95:
        yield (
            "Raise the signal-to-noise ratio, or shorten the time from probe to answer: the sides correlate"
            f" by {reciprocity:z.2f}, and halving the power of their disagreement adds up to half a bit to"
            " each mode."
        )
    if findings.paired is None:
        return
    tones = len(tones_of(findings.paired.pairing.tones))
    if tones == 1:
        yield (
            "Record CSI on many tones rather than one value such as RSSI: a sounding then has many modes, not"
            " one."
        )
    elif not findings.paired.pairing.is_complex:
        yield "Record complex CSI if the radios can: with stable phases it holds more than amplitudes do."
    if tones >= 16 and shared <= 4:
        yield (
            f"Use a wider band, or a place with more echoes and no line of sight: {tones} tones hold only"
            f" {shared} shared modes."
        )


def _recording(findings: Findings) -> Iterator[str]:
    summary, most = findings.trial.summary, max(findings.soundings)
    related = findings.statistics is None or (findings.statistics.modes > SHARED).any()
    if findings.pairs < 0.8 * most:
        yield (
            f"Record both sides over the same time and lose fewer packets: only {findings.pairs:,} of"
            f" {most:,} soundings have a partner."
        )
    if related and (findings.examined < 1000 or summary["calibration_soundings"] > summary["soundings"] / 4):
        yield (
            f"Record for longer: calibration took {summary['calibration_soundings']:,} of"
            f" {summary['soundings']:,} soundings, and each block pays a fixed price for its tags and"
            " security margin."
        )
    if (
        findings.paired is not None
        and findings.paired.pairing.kind == "row"
        and findings.statistics is not None
    ):
        windows = findings.statistics.window_correlation
        if not related or windows[-max(1, len(windows) // 4) :].max() < windows.max() / 2:
            yield (
                "Log a sequence number with each sounding: the sides are paired by row, so one lost packet"
                " puts all later rows out of step."
            )


def _flags(findings: Findings) -> Iterator[str]:
    settings, default = findings.settings, Settings()
    if settings.eve_correlation > max(0.5, default.eve_correlation):
        yield f"Keep Eve further away: the ledger takes her to correlate by {settings.eve_correlation:g}."
    if settings.block is not None and settings.block < 300:
        yield (
            f"Leave out --block {settings.block}: longer blocks spread their fixed price over more soundings."
        )
    if settings.scheme != default.scheme:
        yield "Leave out --scheme paper: its fixed-rate codes disclose more than the adaptive ones."
    if settings.features != default.features:
        yield (
            f"Try without --features {settings.features}: calibration then picks the form that promises most."
        )
