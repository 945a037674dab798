import asyncio
import base64
import contextlib
import json
import ssl
import uuid

import aiohttp
import pytest
from cryptography.hazmat.primitives import serialization

from alice_bob.daemon.store_shelf import StoreShelf
from alice_bob.delivery import etsi
from alice_bob.delivery.certificates import make_certificates
from alice_bob.delivery.tls import common_name
from alice_bob.errors import FadekeyError, InputError
from proto.session.custody import Chain, Memory

NOT_FOUND = (400, {"message": "one or more keys specified are not found on KME"})


def client_context(certs, identity):
    context = ssl.create_default_context(cafile=certs.ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    if identity:
        context.load_cert_chain(identity.cert, identity.key)
    return context


class Kme:
    def __init__(self, delivery, listen, session, context):
        self.delivery, self.listen, self.session, self.context = delivery, listen, session, context

    async def __call__(self, path, method=None, context=None, **body):
        url = f"https://{self.listen}/api/v1/keys/{path}"
        method = method or ("POST" if body else "GET")
        async with self.session.request(method, url, ssl=context or self.context, **body) as response:
            assert response.headers["Cache-Control"] == "no-store"
            return response.status, await response.json()


@pytest.fixture
async def kme(delivery, etsi_flags, certs):
    async with contextlib.AsyncExitStack() as stack:

        async def start(role="alice", *flags, origin="live"):
            made = delivery(*etsi_flags(role), *flags, role=role, origin=origin)
            ready = await stack.enter_async_context(made)
            assert ready["listen"] == ready["etsi_listen"]
            session = await stack.enter_async_context(aiohttp.ClientSession())
            return Kme(made, ready["listen"], session, client_context(certs, certs.saes[f"sae-{role}"]))

        yield start


@pytest.fixture
def keys(stores, batch):
    made = batch(4)
    for store in stores.values():
        store.save(Memory(), made)
    return made.keys


def container(*keys):
    return 200, {"keys": [{"key_ID": key.key_id, "key": base64.b64encode(key.key).decode()} for key in keys]}


def ids(*keys):
    return {"key_IDs": [{"key_ID": key.key_id} for key in keys]}


async def test_status_counts_only_the_keys_this_side_may_choose(kme, keys):
    alice = await kme()
    await alice("sae-bob/enc_keys")
    assert await alice("sae-bob/status") == (
        200,
        {
            "source_KME_ID": "lab-alice",
            "target_KME_ID": "lab-bob",
            "master_SAE_ID": "sae-alice",
            "slave_SAE_ID": "sae-bob",
            "key_size": 256,
            "stored_key_count": 3,
            "max_key_count": 1000,
            "max_key_per_request": 128,
            "max_key_size": 4096,
            "min_key_size": 256,
            "max_SAE_ID_count": 0,
            "status_extension": {
                "simulated": False,
                "sources": ["live"],
                "hybrid": False,
                "peer_full": False,
            },
        },
    )


async def test_status_marks_the_simulator_whether_it_runs_now_or_left_keys(kme, stores, batch):
    alice, bob = await kme(origin="simulated"), await kme("bob")
    assert (await bob("sae-alice/status"))[1]["status_extension"]["simulated"] is False
    stores["bob"].save(Memory(), batch(1, "simulated"))
    assert (await alice("sae-bob/status"))[1]["status_extension"]["simulated"] is True
    extension = (await bob("sae-alice/status"))[1]["status_extension"]
    assert extension == {
        "simulated": True,
        "sources": ["live", "simulated"],
        "hybrid": False,
        "peer_full": False,
    }


async def test_status_says_hybrid_only_of_a_stock_that_is_all_hybrid(kme, stores, batch):
    alice, store = await kme(), stores["alice"]

    async def hybrid():
        return (await alice("sae-bob/status"))[1]["status_extension"]["hybrid"]

    store.take(store.counts().held)
    assert await hybrid() is False
    store.save(Memory(), batch(1)), store.save(Memory(), batch(1, hybrid=True))
    assert await hybrid() is False
    store.take(2)
    assert await hybrid() is True


async def test_get_and_post_deliver_each_key_once_a_side(kme, keys):
    alice, bob = await kme(), await kme("bob")
    assert await alice("sae-bob/enc_keys?number=2&size=256") == container(keys[0], keys[2])
    assert await alice("sae-bob/enc_keys", "POST") == container(keys[4])
    lenient = {"number": 2, "extension_optional": [{"x": 1}], "extension_mandatory": []}
    assert await bob("sae-alice/enc_keys", json=lenient) == container(keys[1], keys[3])
    assert await bob("sae-alice/dec_keys", json=ids(keys[2], keys[0])) == container(keys[2], keys[0])
    assert await alice(f"sae-bob/dec_keys?key_ID={keys[1].key_id.upper()}") == container(keys[1])
    assert await alice(f"sae-bob/dec_keys?key_ID={keys[1].key_id}") == NOT_FOUND


def joined(*keys):
    return base64.b64encode(b"".join(key.key for key in keys)).decode()


def ids_in(answer):
    return {"key_IDs": [{"key_ID": key["key_ID"]} for key in answer["keys"]]}


@pytest.mark.long
async def test_every_size_is_the_same_on_both_sides_and_spends_each_stored_key_once(kme, stores, batch):
    made, sides = batch(2 * sum(range(1, 17))), {"alice": await kme(), "bob": await kme("bob")}
    for store in stores.values():
        store.save(Memory(), made)
    for master, slave in (("alice", "bob"), ("bob", "alice")):
        answers = [await sides[master](f"sae-{slave}/enc_keys?number=2&size={256 * n}") for n in range(1, 17)]
        given = [base64.b64decode(key["key"]) for _, answer in answers for key in answer["keys"]]
        assert [len(key) for key in given] == [32 * n for n in range(1, 17) for _ in range(2)]
        assert b"".join(given) == b"".join(key.key for key in made.keys if key.owner == master)
        for status, answer in reversed(answers):
            assert all(uuid.UUID(key["key_ID"]).variant == uuid.RFC_4122 for key in answer["keys"])
            assert await sides[master](f"sae-{slave}/dec_keys", json=ids_in(answer)) == NOT_FOUND
            assert await sides[slave](f"sae-{master}/dec_keys", json=ids_in(answer)) == (status, answer)
            assert await sides[slave](f"sae-{master}/dec_keys", json=ids_in(answer)) == NOT_FOUND
    assert [store.counts().held for store in stores.values()] == [0, 0]


async def test_a_joined_key_passes_over_keys_that_only_the_peer_still_holds(kme, stores, batch):
    made, alice, bob = batch(9), await kme(), await kme("bob")
    for store in stores.values():
        store.save(Memory(), made)
    hers = made.keys[::2]
    stores["alice"].take_ids([hers[number].key_id for number in (0, 2, 3, 5, 7)])
    status, answer = await alice("sae-bob/enc_keys?size=1024")
    assert answer["keys"][0]["key"] == joined(hers[1], hers[4], hers[6], hers[8])
    assert await bob("sae-alice/dec_keys", json=ids_in(answer)) == (status, answer)
    assert stores["bob"].counts().held == 18 - 4


async def test_a_joined_key_that_cannot_be_given_whole_spends_nothing(kme, keys, stores):
    alice, bob = await kme(), await kme("bob")
    _, answer = await alice("sae-bob/enc_keys?size=768")
    key_id = answer["keys"][0]["key_ID"]
    for position, digit in enumerate(key_id):
        if digit != "-":
            wrong = f"{key_id[:position]}{int(digit, 16) ^ 2:x}{key_id[position + 1 :]}"
            assert await bob(f"sae-alice/dec_keys?key_ID={wrong}") == NOT_FOUND
    assert await bob(f"sae-alice/dec_keys?key_ID={key_id}&key_ID={keys[2].key_id}") == NOT_FOUND
    stores["bob"].take_ids([keys[2].key_id])
    assert await bob(f"sae-alice/dec_keys?key_ID={key_id}") == NOT_FOUND
    assert stores["bob"].counts().held == 7


@pytest.mark.parametrize("stored", [0, 1], ids=["all", "in part"])
async def test_a_joined_key_that_is_pending_waits_for_the_commit(kme, stores, batch, monkeypatch, stored):
    first, second, alice, bob = batch(stored), batch(3), await kme(), await kme("bob")
    stores["alice"].save(Memory(), first), stores["alice"].save(Memory(), second)
    stores["bob"].save(Memory(pending=second), first)
    monkeypatch.setattr(etsi, "PENDING_WAIT_S", 0.01)
    status, answer = await alice("sae-bob/enc_keys?size=768")
    assert (await bob("sae-alice/dec_keys", json=ids_in(answer)))[0] == 503
    stores["bob"].save(Memory(), second)
    assert await bob("sae-alice/dec_keys", json=ids_in(answer)) == (status, answer)


async def test_no_key_is_joined_that_an_older_peer_could_not_find(kme, keys, stores):
    stores["alice"].save(Memory(chain=Chain(head=b"a batch")))
    alice, shelf = await kme(), StoreShelf(stores["alice"])

    async def served():
        status = (await alice("sae-bob/status"))[1]
        return status["max_key_size"], (await alice("sae-bob/enc_keys?size=512"))[0]

    assert await served() == (256, 400)
    shelf.agree(heard=0)  # with no new batch, which a full store would never make
    assert await served() == (4096, 200)
    shelf.meet_older_peer(parted=False)
    assert await served() == (256, 400)
    assert stores["alice"].counts().held == 6


async def test_a_full_peer_and_withheld_keys_are_named(kme, keys, stores):
    alice, store = await kme(), stores["alice"]
    store.peer_full = True
    assert (await alice("sae-bob/status"))[1]["status_extension"]["peer_full"] is True
    status, answer = await alice("sae-bob/enc_keys?number=5")
    assert status == 503 and "peer's key store is full" in answer["message"]
    StoreShelf(store).withhold()
    assert (await alice("sae-bob/status"))[1]["stored_key_count"] == 0
    for call in ("enc_keys", f"dec_keys?key_ID={keys[1].key_id}"):
        status, answer = await alice(f"sae-bob/{call}")
        assert status == 503 and "withheld" in answer["message"]
    assert store.counts().held == 8


async def test_a_request_gets_all_of_its_keys_or_spends_none(kme, keys, stores, batch):
    alice = await kme()
    assert (await alice("sae-bob/enc_keys?number=5"))[0] == 503
    for other in (keys[0], batch(1).keys[1], stores["alice"].rotating()):
        assert await alice("sae-bob/dec_keys", json=ids(keys[1], other)) == NOT_FOUND
    assert await alice("sae-bob/dec_keys", json=ids(keys[1], keys[1])) == (
        400,
        {"message": "a key_ID is given twice"},
    )
    assert stores["alice"].counts().held == 8


async def test_bad_requests_are_explained_and_spend_nothing(kme, keys, stores, caplog):
    alice = await kme()
    many = {"key_IDs": [{"key_ID": str(uuid.uuid4())} for _ in range(129)]}
    for path, request, status, words in [
        ("sae-bob/enc_keys?number=0", {}, 400, "from 1 to 128"),
        ("sae-bob/enc_keys?number=129", {}, 400, "from 1 to 128"),
        ("sae-bob/enc_keys?number=1.5", {}, 400, "integer"),
        ("sae-bob/enc_keys?number=" + "9" * 5000, {}, 400, "integer"),
        ("sae-bob/enc_keys?number=1&number=2", {}, 400, "twice"),
        ("sae-bob/enc_keys?size=255", {}, 400, "size shall be a multiple of 8"),
        ("sae-bob/enc_keys?size=384", {}, 400, "multiple of 256"),
        ("sae-bob/enc_keys?size=4352", {}, 400, "to 4096"),
        ("sae-bob/enc_keys?size=-256", {}, 400, "from 256"),
        ("sae-bob/enc_keys?size=1280", {}, 503, "below the 5 asked for"),
        ("sae-bob/enc_keys?extension_mandatory=x", {}, 400, "POST"),
        ("sae-bob/enc_keys", {"json": {"size": 0}}, 400, "256"),
        ("sae-bob/enc_keys", {"json": {"number": True}}, 400, "number"),
        ("sae-bob/enc_keys", {"json": {"additional_slave_SAE_IDs": ["c"]}}, 400, "max_SAE_ID_count"),
        (
            "sae-bob/enc_keys",
            {"json": {"extension_mandatory": [{"a": 1}]}},
            400,
            "not all extension_mandatory",
        ),
        ("sae-bob/enc_keys", {"json": {"extension_mandatory": {"a": 0}}}, 400, "not all extension_mandatory"),
        ("sae-bob/enc_keys", {"json": []}, 400, "the body"),
        ("sae-bob/enc_keys", {"data": b"\xff{"}, 400, "JSON"),
        ("sae-bob/enc_keys", {"data": b"[" * 60_000}, 400, "JSON"),
        ("sae-bob/enc_keys", {"data": b" " * 70_000}, 400, "longer than"),
        ("sae-bob/dec_keys", {}, 400, "no key_ID"),
        ("sae-bob/dec_keys?key_ID=%00%ff", {}, 400, "not found"),
        ("sae-bob/dec_keys", {"json": {"key_IDs": ["bare"]}}, 400, "key_IDs"),
        ("sae-bob/dec_keys", {"json": many}, 400, "from 1 to 128"),
        ("other/status", {}, 400, "sae-bob"),
        ("other/enc_keys", {}, 400, "sae-bob"),
        ("other/dec_keys", {"json": ids(keys[1])}, 400, "sae-bob"),
        ("sae-alice/dec_keys", {"json": ids(keys[1])}, 401, "slave"),
        ("sae-bob/keys", {}, 404, "paths"),
        ("sae-bob/status", {"method": "POST"}, 405, "GET"),
        ("sae-bob/enc_keys", {"method": "DELETE"}, 405, "GET or POST"),
    ]:
        got, answer = await alice(path, **request)
        assert got == status and words in answer["message"], (path[:50], answer)
    assert (await alice("sae-bob/enc_keys", "HEAD"))[0] == 405
    assert stores["alice"].counts().held == 8
    assert not caplog.records


async def test_malformed_http_leaves_no_traceback(kme, certs, keys, caplog):
    alice = await kme()
    host, port = alice.listen.split(":")
    post = b"POST /api/v1/keys/sae-bob/enc_keys HTTP/1.1\r\nHost: x\r\n"
    for request in (b"hello\r\n\r\n", post + b"Content-Encoding: gzip\r\nContent-Length: 4\r\n\r\nnope"):
        reader, writer = await asyncio.open_connection(host, port, ssl=alice.context)
        writer.write(request)
        assert b" 400 " in await reader.readline()
        writer.close()
    assert await alice("sae-bob/enc_keys") == container(keys[0])
    assert not caplog.records


async def test_only_the_named_application_is_served(kme, keys, certs, stores, tmp_path):
    alice = await kme()
    for name in ("stranger", "sae-bob"):
        for call in ("status", "enc_keys", f"dec_keys?key_ID={keys[1].key_id}"):
            status, answer = await alice(f"sae-bob/{call}", context=client_context(certs, certs.saes[name]))
            assert status == 401 and "common name" in answer["message"]
    same_name_other_authority = make_certificates(tmp_path / "other").saes["sae-alice"]
    for identity in (None, same_name_other_authority, certs.servers["kme-bob"]):
        with pytest.raises(aiohttp.ClientError):
            await alice("sae-bob/enc_keys", context=client_context(certs, identity))
    assert stores["alice"].counts().held == 8


def test_a_certificate_with_two_common_names_names_nobody():
    assert common_name({"subject": ((("countryName", "FR"),), (("commonName", "a"),))}) == "a"
    assert common_name({"subject": ((("commonName", "a"),), (("commonName", "b"),))}) is None


async def test_an_sae_id_is_url_encoded_in_the_path(kme):
    alice = await kme("alice", "--etsi-peer-sae", "gate {2}/é")
    assert (await alice("gate%20%7B2%7D%2F%C3%A9/status"))[1]["slave_SAE_ID"] == "gate {2}/é"


async def test_a_pending_key_is_held_back_until_its_commit(kme, stores, batch, monkeypatch):
    made, bob = batch(1), await kme("bob")
    stores["bob"].save(Memory(pending=made))
    monkeypatch.setattr(etsi, "PENDING_WAIT_S", 0.05)
    status, answer = await bob("sae-alice/dec_keys", json=ids(made.keys[0]))
    assert status == 503 and "being confirmed" in answer["message"]
    assert (await bob("sae-alice/enc_keys"))[0] == 503

    monkeypatch.setattr(etsi, "PENDING_WAIT_S", 30)
    waiting = asyncio.create_task(bob("sae-alice/dec_keys", json=ids(made.keys[0])))
    assert not (await asyncio.wait([waiting], timeout=0.1))[0]
    stores["bob"].save(Memory(), made)
    bob.delivery.committed()
    assert await waiting == container(made.keys[0])


async def test_a_caller_who_gave_up_waiting_can_ask_again(kme, stores, batch):
    made, bob = batch(1), await kme("bob")
    stores["bob"].save(Memory(pending=made))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(bob("sae-alice/dec_keys", json=ids(made.keys[0])), 0.3)
    await bob("sae-alice/status")  # by now the server has seen the first connection close
    stores["bob"].save(Memory(), made)
    bob.delivery.committed()
    assert await bob("sae-alice/dec_keys", json=ids(made.keys[0])) == container(made.keys[0])


async def test_a_store_that_cannot_be_written_gives_503_and_no_key(kme, keys, stores, caplog):
    alice = await kme()
    with stores["alice"].transaction(write=True) as db:
        db.execute("CREATE TRIGGER stuck BEFORE DELETE ON keys BEGIN SELECT RAISE(ABORT, 'disk full'); END")
    for _ in range(2):
        status, answer = await alice("sae-bob/enc_keys")
        assert status == 503 and "unavailable" in json.dumps(answer)
    with stores["alice"].transaction(write=True) as db:
        db.execute("DROP TRIGGER stuck")
    assert caplog.text.count("disk full") == 1
    assert await alice("sae-bob/enc_keys") == container(keys[0])


async def test_a_taken_port_is_explained_and_leaves_the_key_file_alone(kme, tmp_path):
    alice = await kme()
    with pytest.raises(FadekeyError, match=r"cannot listen on .*already in use"):
        await kme("bob", "--etsi-listen", alice.listen, "--key-out", tmp_path / "psk")
    assert not (tmp_path / "psk").exists()


def test_bad_flags_and_files_are_named(delivery, etsi_flags, certs, tmp_path):
    server, locked = certs.servers["kme-alice"], tmp_path / "locked.key"
    locked.write_bytes(
        serialization.load_pem_private_key(server.key.read_bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"passphrase"),
        )
    )
    for flag, value, words in [
        ("--etsi-cert", tmp_path / "missing", "--etsi-cert .* cannot be read"),
        ("--etsi-ca", tmp_path, "not a regular file"),
        ("--etsi-ca", server.key, "not a PEM certificate"),
        ("--etsi-cert", server.key, "not a usable PEM certificate"),
        ("--etsi-key", certs.servers["kme-bob"].key, "mismatch"),
        ("--etsi-key", locked, "encrypted"),
        ("--etsi-sae", "", "printable"),
        ("--etsi-sae", "sae-bob", "must differ"),
    ]:
        with pytest.raises(InputError, match=words):
            delivery(*etsi_flags(), flag, value)
    with pytest.raises(InputError, match=r"also needs --etsi-sae, --etsi-peer-sae\.$"):
        delivery(*etsi_flags()[:-4])
