import base64
import hashlib
import json
import random
import re
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest

from alice_bob.cli import main
from alice_bob.common import traffic
from alice_bob.common.summary import METHODS, with_eves_recording
from alice_bob.recordings import from_array, read_recording
from alice_bob.report.digest import MOST_BLOCKS, MOST_LINKS, Digest, read_digest
from alice_bob.report.page import render
from alice_bob.report.rates import Rates, Span, log_determinant_bias
from alice_bob.report.sequence import Fold
from proto.wire import frames as wire
from proto.wire import messages as m
from sim_radio import Channel, simulate

HOSTILE = '</td></style><script>alert(1)</script><img src=x onerror="a">&lt;\'\u202e\x1b[2J'
TAGS = set(
    re.findall(
        r"\w+",
        "html head meta title style body main article section footer h1 h2 h3 p div span b i em sup code "
        "table thead tbody tr th td figure figcaption svg rect line path polyline text",
    )
)


class Page(HTMLParser):
    """Parses a page, and holds every page to having no script, no reference and no tag of a stranger's."""

    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.parts = source, [], []
        self.feed(source)
        self.text = "".join(self.parts)
        assert {name for name, _ in self.tags} <= TAGS
        names = {name for _, attributes in self.tags for name in attributes}
        assert not [name for name in names if name.startswith("on") or name in ("src", "href", "style")]
        drawn = " ".join(str(attributes) for _, attributes in self.tags if "content" not in attributes)
        assert not re.search(r"\b(nan|inf)\b", drawn)

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, data):
        self.parts.append(data)

    def count(self, name, kind):
        return sum(found == name and attributes.get("class") == kind for found, attributes in self.tags)


def distilled(folder, soundings, *flags, status=0):
    for name in ("alice", "bob", "eve"):
        np.save(folder / f"{name}.npy", getattr(soundings, name))
    sides = [str(folder / f"{name}.npy") for name in ("alice", "bob")]
    assert main(["distill", *sides, "--out", str(folder), *flags]) == status
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return distilled(
        folder, simulate(Channel(), 48 + 5 * 30, seed=1), "--block", "30", "--eve", str(folder / "eve.npy")
    )


@pytest.fixture
def lines(run):
    return list(traffic.read_log(run / "traffic.jsonl"))


@pytest.fixture
def summary(run):
    return json.loads((run / "summary.json").read_text())


def report(tmp_path, source, *flags):
    assert main(["report", str(source), "--out", str(tmp_path / "page.html"), *map(str, flags)]) == 0
    return Page((tmp_path / "page.html").read_text(encoding="utf-8"))


def written(tmp_path, lines):
    with (tmp_path / "log.jsonl").open("w") as log:
        for line in lines:
            traffic.write_line(log, line.time, line.topic, line.payload, None)
    return tmp_path / "log.jsonl"


def frame_of(line):
    return wire.Frame.split(line.payload, traffic.sender_of(line.topic))


def where(lines, name):
    return [index for index, line in enumerate(lines) if frame_of(line).message().name() == name]


def forged(line, message=None, link="distill", **header):
    frame = frame_of(line)
    body = frame.body if message is None else wire.encode(message)
    header = {"run": frame.run, "number": frame.number, "version": frame.version, **header}
    payload = wire.seal(b"guess", link, frame.sender, body, **header)
    return traffic.Line(line.time, traffic.topic(link, frame.sender), len(payload), payload)


def in_another_run(lines, number, link="distill"):
    run = number.to_bytes(8, "big")
    return [forged(line, link=link, run=run) for line in lines if frame_of(line).run != wire.NO_RUN]


def test_the_ledger_from_the_traffic_is_distills(run, summary, tmp_path, capsys):
    page = report(tmp_path, run, "--json")
    (link,) = json.loads(capsys.readouterr().out.splitlines()[-1])["links"]
    assert link["ledger"] == summary["ledger"] and link["key_bits"] > 4000
    assert METHODS["worst-case"] in page.text
    for name in ("key_bits", "soundings", "disclosed_bits"):
        assert link[name] == summary[name]
    shown = with_eves_recording(summary["ledger"], summary["eve"]["charged_bits"])
    assert all(f"{bits:,}" in page.text for bits in shown.values())
    assert f"{summary['eve']['key_error_rate']:.1%} of her key bits wrong" in page.text
    assert not page.count("p", "notice")


@pytest.mark.long
@pytest.mark.parametrize("name", ["drone", "intel-slow"])
def test_the_ledger_is_distills_with_memory_and_dropped_blocks(measured, tmp_path, name):
    sides = [str(next((measured / name).glob(f"{side}.*"))) for side in ("alice", "bob")]
    main(["distill", *sides, "--out", str(tmp_path)])
    summary = json.loads((tmp_path / "summary.json").read_text())
    link = read_digest(tmp_path / "traffic.jsonl").links["distill"]
    assert {name: link.ledger[name] for name in summary["ledger"]} == summary["ledger"]
    assert link.rates.total.soundings == summary["soundings"]


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("model", ["learn", "paper"])
@pytest.mark.parametrize(("snr_db", "capacity"), [(10, 58.2), (20, 108.7), (30, 163.7)])
def test_the_estimate_is_near_the_reference_capacity(tmp_path, model, snr_db, capacity):
    estimates = []
    for seed in range(5, 9):
        (folder := tmp_path / str(seed)).mkdir()
        distilled(folder, simulate(Channel(snr_db=snr_db), 80, seed), "--model", model)
        estimates.append(read_digest(folder / "traffic.jsonl").links["distill"].rates.total.capacity)
    # From so few public soundings each estimate has a bias of up to 2.5 bits, and a deviation of 1.3.
    assert np.mean(estimates) == pytest.approx(capacity, abs=5.5)


@pytest.mark.statistical
def test_the_bias_of_a_log_determinant_against_sampling():
    draws = np.random.default_rng(0).standard_normal((20_000, 24, 8))
    sampled = np.linalg.slogdet(draws.transpose(0, 2, 1) @ draws / 24)[1].mean() / np.log(2)
    assert log_determinant_bias(24, 8) == pytest.approx(-sampled, rel=0.03)


def test_the_policy_allows_the_one_style_sheet_and_nothing_else(run, tmp_path):
    page = report(tmp_path, run)
    (style,) = re.findall(r"<style>(.*?)</style>", page.source, re.DOTALL)
    (policy,) = [attributes["content"] for _, attributes in page.tags if "http-equiv" in attributes]
    fingerprint = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    assert policy.startswith(f"default-src 'none'; style-src 'sha256-{fingerprint}';")
    assert "url(" not in style and "unsafe" not in policy


def test_the_page_depends_on_no_key_and_no_sounding_after_calibration(run, summary, tmp_path):
    page = report(tmp_path, run, "--eve", run / "eve.npy")
    assert [page.count("polyline", name) for name in ("alice", "bob", "eve")] == [3, 3, 3]
    for name in ("traffic.jsonl", "summary.json"):
        (tmp_path / name).write_bytes((run / name).read_bytes())
    eve = np.load(run / "eve.npy")
    eve[summary["calibration_soundings"] :] = 7
    np.save(tmp_path / "eve.npy", eve)
    assert report(tmp_path, tmp_path, "--eve", tmp_path / "eve.npy").source == page.source


@pytest.mark.long
@pytest.mark.statistical
def test_eves_recording_is_booked_as_hers_and_not_as_an_assumption(tmp_path):
    soundings = simulate(Channel(eve_correlation=0.8), 300, seed=3)
    folder = distilled(tmp_path, soundings, "--eve", str(tmp_path / "eve.npy"))
    summary, page = json.loads((folder / "summary.json").read_text()), report(tmp_path, folder)
    charged = summary["eve"]["charged_bits"]
    assert charged > 5 * summary["ledger"]["eve"]
    assert f"{summary['ledger']['eve'] + charged:,}" in page.text
    assert "what her own recording tells" in page.text and "is taken to correlate" not in page.text


def test_each_drawn_sounding_is_the_partys_own_even_a_few_rows_apart(tmp_path):
    soundings = simulate(Channel(eve_correlation=0.9), 90, seed=2)
    shifted = type(soundings)(soundings.alice, soundings.bob[3:], soundings.eve[1:])
    calibration = read_digest(distilled(tmp_path, shifted) / "traffic.jsonl").links["distill"].calibration
    channels = calibration.channels(read_recording(tmp_path / "eve.npy"))
    assert list(channels.rows) == ["alice", "bob", "eve"]
    for name, rows in channels.rows.items():
        np.testing.assert_allclose(rows, getattr(soundings, name)[3:51], atol=1e-5)


def test_a_recording_that_does_not_fit_is_not_drawn(run):
    page = Page(render(read_digest(run / "traffic.jsonl"), eve=from_array(np.arange(99.0) % 7)))
    assert "Eve's recording is not drawn" in page.text
    assert (page.count("polyline", "bob"), page.count("polyline", "eve")) == (3, 0)


def test_the_sequence_has_states_and_loops_and_accounts_for_every_message(run, lines, tmp_path):
    link = read_digest(run / "traffic.jsonl").links["distill"]
    parts = link.sequence.parts
    counts = [part.messages if isinstance(part, Fold) else sum(step.count for step in part) for part in parts]
    assert sum(counts) == len(lines)
    page = report(tmp_path, run)
    states = re.findall(r'class="state">(\w+)', page.source)
    assert states[:8] == ["HELLO", "CALIBRATE", "SOUND", "RECONCILE", "AMPLIFY", "CONFIRM", "COMMIT", "SOUND"]
    assert page.count("div", "loop") and "4 more keyed blocks" in page.text


def test_a_run_without_key_says_why(tmp_path):
    distilled(tmp_path, simulate(Channel(doppler_hz=0), 60, seed=1), status=3)
    page = report(tmp_path, tmp_path)
    assert "No key was made" in page.text and "the channel is still" in page.text
    assert page.count("polyline", "alice") == 3 and not page.count("table", "ledger")


def test_hostile_text_stays_text(run, lines, summary, tmp_path):
    ending = [forged(line, m.Finish(reason=HOSTILE, final=True)) for line in lines[-2:]]
    foreign = [
        traffic.Line(0, topic, 0, HOSTILE.encode() + b"\xff")
        for topic in (HOSTILE + "\ud800", "fadekey/<b>/bob")
    ]
    written(tmp_path, lines[:-2] + ending + foreign).rename(tmp_path / "traffic.jsonl")
    summary["eve"].update(blocks_attacked=0, obstacle=HOSTILE)
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    page = report(tmp_path, tmp_path)
    assert page.text.count(HOSTILE.partition("\u202e")[0]) == 6
    assert "\u202e" not in page.source and "\x1b" not in page.source


def test_damage_repeats_and_strays_leave_the_ledger_alone(lines, summary, tmp_path):
    noisy = []
    for index, line in enumerate(lines):
        noisy += [line, line, traffic.Line(line.time, line.topic, 0, line.payload[:50])]
        if index % 9 == 5:
            noisy += [forged(line, number=10_000 + 5 * index), forged(lines[2], run=bytes([index]) * 8)]
    log = written(tmp_path, noisy)
    log.write_bytes(b'\xff\0\n[]\n{"version": 1}\n' + log.read_bytes() + b'{"version": 1, "ti')
    digest = read_digest(log)
    link = digest.links["distill"]
    assert (digest.damaged_lines, digest.foreign_messages, link.runs) == (4, len(lines), 1)
    assert dict(link.ledger) == summary["ledger"]
    assert "out of turn" in report(tmp_path, log).text


@pytest.mark.parametrize("fault", ["missing", "forged"])
def test_a_block_in_doubt_is_left_out_of_the_ledger(lines, summary, tmp_path, fault):
    index = where(lines, "syndrome")[0]
    other = forged(lines[index], m.Syndrome(syndrome=m.BitString.of(np.ones(8, np.uint8))))
    lines[index : index + 1] = [] if fault == "missing" else [other, lines[index]]
    link = read_digest(written(tmp_path, lines)).links["distill"]
    assert [block.ledger is None for block in link.blocks] == [True, False, False, False, False]
    assert link.ledger["key"] + link.unaudited_key_bits == summary["key_bits"] > link.ledger["key"]
    assert fault in report(tmp_path, tmp_path / "log.jsonl").text


def test_an_offer_whose_notes_are_cut_short_has_no_ledger(lines, tmp_path):
    index = where(lines, "offer")[0]
    notes = m.BitString.of(np.ones(3, np.uint8))
    lines[index] = forged(lines[index], frame_of(lines[index]).message().model_copy(update={"notes": notes}))
    blocks = read_digest(written(tmp_path, lines)).links["distill"].blocks
    assert blocks[0].ledger is None and blocks[1].ledger is not None


def test_a_key_longer_than_the_ledger_is_pointed_out(lines, tmp_path):
    index = where(lines, "amplify")[0]
    message = frame_of(lines[index]).message()
    terms = message.terms.model_copy(update={"key_bits": message.terms.key_bits + 16})
    lines[index] = forged(lines[index], message.model_copy(update={"terms": terms}))
    assert "longer than their ledger allows: 1." in report(tmp_path, written(tmp_path, lines)).text


def test_a_log_that_starts_in_a_run_gives_what_it_can(lines, summary, tmp_path):
    page = report(tmp_path, written(tmp_path, lines[where(lines, "request")[0] :]))
    assert "lacks the start of 1 of 1 runs" in page.text
    assert f"{summary['key_bits']:,} key bits come from blocks whose ledger" in page.text
    assert not page.count("polyline", "alice")


def test_every_short_log_makes_a_page(lines):
    for start, end in [(0, end) for end in range(1, 16)] + [(start, start + 9) for start in range(1, 14)]:
        digest = Digest()
        for line in lines[start:end]:
            digest.add(line)
        digest.links["distill"].close("cut")
        assert f"{end - start} messages" in Page(render(digest)).text


def test_runs_add_up_and_links_stay_apart(lines, summary, tmp_path):
    other = in_another_run(lines, 1, "other")
    mixed = [line for pair in zip(lines[2:], other, strict=True) for line in pair]
    greetings = [forged(lines[0], link=f"idle{number}") for number in range(3 * MOST_LINKS)]
    log = written(tmp_path, greetings + mixed + in_another_run(lines, 2) + greetings)
    links = read_digest(log).links
    assert dict(links["other"].ledger) == summary["ledger"] and len(links) == MOST_LINKS
    assert dict(links["distill"].ledger) == {name: 2 * bits for name, bits in summary["ledger"].items()}
    assert f"At most {MOST_LINKS} links" in report(tmp_path, log).text


@pytest.mark.long
def test_messages_with_wild_fields_never_break_the_page(run, lines):
    chance, eve = random.Random(1), read_recording(run / "eve.npy")
    lines = lines[: where(lines, "commit")[0] + 2]
    targets = [
        index for name in m.TYPES if name not in ("request", "syndrome") for index in where(lines, name)
    ]

    def wild(value):
        if isinstance(value, dict) and value:
            name = chance.choice(sorted(value))
            return {**value, name: wild(value[name])}
        if isinstance(value, list):
            return chance.choice([[], value[:1], value[::-1], value * 2, [wild(1)] * len(value)])
        if isinstance(value, bytes):
            return chance.choice([b"", bytes(len(value)), b"\x7e" * len(value), chance.randbytes(len(value))])
        if isinstance(value, bool):
            return not value
        return chance.choice([0, 1, 2, 8, 64, -1, 2**39, 2**61 - 1]) if isinstance(value, int) else value

    for _ in range(60):
        index, digest = chance.choice(targets), Digest()
        message = frame_of(lines[index]).message()
        fields = wild(message.model_dump())
        try:
            changed = forged(lines[index], type(message).model_validate(fields))
        except ValueError:
            continue
        for line in [*lines[:index], changed, *lines[index + 1 :]]:
            digest.add(line)
        assert "Message sequence" in Page(render(digest, eve=eve)).text


@pytest.mark.long
def test_a_long_log_takes_no_more_memory_or_page(lines):
    short = lines[:6] + [
        line for line in lines[6:] if frame_of(line).message().name() not in ("request", "syndrome")
    ]
    short = [forged(line, number=index // 2) for index, line in enumerate(short[2:])]
    digest, sizes = Digest(), []
    for number in range(1, 121):
        if number == 100:
            tracemalloc.start()
        for line in in_another_run(short, number):
            digest.add(line)
        if number in (60, 120):
            sizes.append(len(render(digest)))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    link = digest.links["distill"]
    assert (link.runs, link.block_count, len(link.blocks)) == (120, 600, MOST_BLOCKS)
    assert held < 1_000_000 < 20 * sum(line.size for line in short)
    assert max(sizes) < 100_000


def test_merging_spans_keeps_their_totals():
    rates = Rates()
    for number in range(3000):
        rates.add(Span(30 + number % 7, key_bits=number))
    assert 60 < len(rates.spans) <= 240 and sum(rates.spans, Span()) == rates.total


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"\x93secret\n", "none of its lines"),
        (b'{"version": 9}\n', "later version"),
        (None, "cannot be read"),
    ],
)
def test_what_is_no_log_gets_one_sentence(tmp_path, capsys, content, cause):
    if content is not None:
        (tmp_path / "log").write_bytes(content)
    assert main(["report", str(tmp_path / "log"), "--out", str(tmp_path / "page.html")]) == 2
    error = capsys.readouterr().err
    assert cause in error and "secret" not in error and error.count("\n") == 1
    assert not (tmp_path / "page.html").exists()


@pytest.mark.parametrize("name", ["traffic.jsonl", "summary.json", "alice.key"])
def test_the_page_never_replaces_its_input(run, name):
    before = (run / name).read_bytes()
    assert main(["report", str(run), "--out", str(run / name)]) == 2
    assert (run / name).read_bytes() == before


@pytest.mark.parametrize("text", ["{", "[]", '{"version": 1, "key_bits": "many"}'])
def test_a_damaged_summary_leaves_the_traffic(run, tmp_path, text):
    (tmp_path / "traffic.jsonl").write_bytes((run / "traffic.jsonl").read_bytes())
    (tmp_path / "summary.json").write_text(text)
    page = report(tmp_path, tmp_path)
    assert page.count("table", "ledger") == 1 and "Eve's attack" not in page.text
