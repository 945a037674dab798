import cbor2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proto.errors import PeerError
from proto.features.parts import MAX_PARTS
from proto.features.subchannel import MAX_BAND_MODES, columns_of
from proto.reconcile.quantizer import MAX_MODES
from proto.wire import budget
from proto.wire import frames as wire
from proto.wire import messages as m
from proto.wire.fragments import Joiner
from tests.oversized import empty_maps, model_of

VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.binary(max_size=300)
    | st.text(),
    lambda inner: st.lists(inner, max_size=30) | st.dictionaries(st.text(max_size=3), inner),
)


def items(value):
    inner = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list) else []
    return 1 + sum(map(items, inner))


@pytest.mark.long
@given(VALUES)
def test_items_are_counted_as_a_decoder_finds_them(value):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "MAX_ITEMS", items(value))
        budget.check_items(cbor2.dumps(value))
        patch.setattr(budget, "MAX_ITEMS", items(value) - 1)
        with pytest.raises(PeerError, match="budget"):
            budget.check_items(cbor2.dumps(value))


def test_the_largest_channel_is_within_the_budget():
    columns = columns_of(np.arange(m.MAX_TONES), 4, 4).tolist()
    describe = m.Describe(origin="live", tones=columns, is_complex=True, spans={}, seq_modulus=0)
    for message in (describe, model_of(MAX_PARTS, 2 * MAX_BAND_MODES, MAX_BAND_MODES)):
        m.check_budget(wire.parse(wire.encode(message), "alice", wire.VERSION))
    budget.check_model([MAX_MODES] * 16, [m.MAX_TONES] * 16)


def test_empty_maps_are_refused_at_their_first_fragment_and_in_a_whole_frame():
    body = empty_maps(budget.MAX_MESSAGE_BYTES - 100)
    with pytest.raises(PeerError, match="budget"):
        Joiner().add(m.Fragment(offset=0, total=len(body), data=body[:4000]))
    with pytest.raises(wire.Dropped, match="oversized"):
        wire.parse(empty_maps(900_000), "alice", 1)


@pytest.mark.parametrize(("parts", "modes", "tones"), [(130, 128, 1), (20, 1, 2048)])
def test_a_model_past_the_budget_ends_the_run_with_the_reason(make_world, parts, modes, tones):
    world = make_world()
    assert world.run(lambda: world.bob.party.state == "CALIBRATE")
    with pytest.raises(PeerError, match="past a link's budget"):
        world.bob.party._run.witness(model_of(parts, modes, tones), b"", "alice")
