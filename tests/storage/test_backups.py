import gzip
import io
import json
import sqlite3
import tracemalloc
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import pytest
import trio
from standardwebhooks import Webhook

from nimbus.domain.errors import SetupError
from nimbus.storage import schema
from nimbus.storage.backups.archive import read_archive, write_archive
from nimbus.storage.backups.snapshot import Batch, Snapshot
from nimbus.storage.data_folder import DataFolder
from nimbus.storage.database import open_database
from nimbus.storage.drivers.driver import Statement
from tests.support.commands import contents, on_database, operate
from tests.support.factors import enrol_totp, log_in_with, totp
from tests.support.harness import START, eventually, expect, open_harness, settings_for
from tests.support.receivers import open_receiver

MASTER_KEY = "6f1c0b7e59a2d4c8e3b79a05f2d61c48"


@pytest.fixture
def source(tmp_path, database_url):
    return settings_for(tmp_path / "source", database_url, master_key=MASTER_KEY)


@pytest.fixture(params=["to-sqlite", "to-postgres"])
def target(request, tmp_path):
    url = None
    if request.param == "to-postgres":
        url = request.getfixturevalue("postgres").new_database()
    return settings_for(tmp_path / "target", url, master_key=MASTER_KEY)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "nimbus.backup"


async def make_database(settings, *statements):
    settings.data_dir.mkdir(exist_ok=True)
    async with open_database(settings.database_url, settings.data_dir / "nimbus.sqlite3") as stored:
        await stored.commit([Statement("DELETE FROM spent"), *statements])


def spent(name):
    return Statement("INSERT INTO spent VALUES ($1, $2)", (name, START))


async def is_empty(settings):
    if settings.database_url is None:
        return not list(settings.data_dir.glob("*"))
    return not await contents(settings)


async def audit_is_intact(nimbus):
    checked = expect(await nimbus.operator.get("operator/audit-log/verify/"), 200)
    assert checked["next_cursor"] is None
    return checked["results"] and not any(log["faults"] for log in checked["results"])


@pytest.mark.parametrize(
    ("database_url", "target"),
    [("sqlite", "to-postgres"), ("postgres", "to-sqlite")],
    indirect=True,
)
async def test_a_backup_taken_under_load_restores_whole(source, target, file):
    kept, revoked, filler = [], [], [spent(f"{number:0300}") for number in range(5000)]

    async def churn(admin):
        while True:
            doomed = await admin.new_key()
            expect(await admin.delete(doomed.path), 204)
            revoked.append(doomed.token)
            kept.append((await admin.new_key()).token)

    async def has_begun():
        return len(kept) > 10

    async with open_harness(source) as nimbus, trio.open_nursery() as nursery:
        await nimbus.service.database.commit(filler)  # so that the backup takes a while
        for _ in range(4):
            nursery.start_soon(churn, await nimbus.admin("enterprise", user_rate_limit=10**8))
        await eventually(has_begun)
        acknowledged = dict.fromkeys(kept, 200) | dict.fromkeys(revoked, 401)
        await operate(source, "backup", file)
        assert len(kept) + len(revoked) > len(acknowledged)
        nursery.cancel_scope.cancel()
    await operate(target, "restore", file)
    async with open_harness(target) as nimbus:
        for token, status in acknowledged.items():
            expect(await nimbus.client(token).verify(), status)
        assert await audit_is_intact(nimbus)
        # A change and its audit row are one commit, so tables read at two moments would disagree.
        for action, keys in (("created", "TRUE"), ("revoked", "revoked_at IS NOT NULL")):
            logged = f"SELECT target_id FROM audit_log WHERE action = 'api_key.{action}'"
            stored = await nimbus.rows(f"SELECT id FROM api_keys WHERE {keys}")
            assert sorted(await nimbus.rows(logged)) == sorted(stored)


async def test_a_table_that_a_later_migration_adds_is_not_forgotten(
    source, target, file, monkeypatch
):
    # Its name sorts before its parent's, and the migration makes a row of its own.
    script = (
        "CREATE TABLE zoos (id TEXT PRIMARY KEY);\nINSERT INTO zoos VALUES ('built in');\n"
        "CREATE TABLE apes (zoo TEXT REFERENCES zoos (id), tame BOOLEAN, photo BYTEA, age BIGINT)"
    )
    migrations = [*schema.known_migrations(), (9000, "9000_zoo", script)]
    monkeypatch.setattr(schema, "known_migrations", lambda: migrations)
    apes = [('Zo\u00eb\'s\t"zoo"\r\n\\N', True, b"\0\xff", 2**62), (None, None, b"", None)]
    await make_database(
        source,
        Statement("INSERT INTO zoos VALUES ($1)", apes[0][:1]),
        *(Statement("INSERT INTO apes VALUES ($1, $2, $3, $4)", ape) for ape in apes),
        Statement("CREATE TABLE changes (made_by_no_migration TEXT)"),
    )
    await operate(source, "backup", file)
    await operate(target, "restore", file)
    expected = await contents(source)
    del expected["changes"]
    assert await contents(target) == expected
    assert (len(expected["zoos"]), len(expected["apes"])) == (2, 2)


async def test_an_older_backup_is_loaded_at_its_own_schema_and_migrated(
    source, target, file, monkeypatch
):
    first = schema.known_migrations()[:1]
    user = ("usr_1", "a@example.com", "hash", START, False)
    with monkeypatch.context() as patch:
        patch.setattr(schema, "known_migrations", lambda: first)
        source.data_dir.mkdir()
        async with open_database(source.database_url, source.data_dir / "nimbus.sqlite3") as old:
            await old.commit([Statement("INSERT INTO users VALUES ($1, $2, $3, $4, $5)", user)])
    await operate(source, "backup", file)
    assert len((await contents(source))["migrations"]) == 1
    await operate(target, "restore", file)
    assert len((await contents(target))["migrations"]) == len(schema.known_migrations())
    async with open_harness(target) as nimbus:
        assert await nimbus.rows("SELECT login_name, email FROM users") == [(user[1], user[1])]


async def test_a_newer_backup_or_database_is_refused_by_name(tmp_path, file, monkeypatch):
    source, target = settings_for(tmp_path / "source"), settings_for(tmp_path / "target")
    migrations = [*schema.known_migrations(), (9000, "9000_future", "CREATE TABLE x (y TEXT)")]
    with monkeypatch.context() as patch:
        patch.setattr(schema, "known_migrations", lambda: migrations)
        await make_database(source)
        await operate(source, "backup", file)
    for settings, command in ((target, "restore"), (source, "backup")):
        with pytest.raises(SetupError, match=r"9000_future .* newer than this Nimbus"):
            await operate(settings, command, file)
    assert await is_empty(target)


async def test_a_damaged_backup_restores_nothing_and_data_is_never_overwritten(
    tmp_path, target, file
):
    source = settings_for(tmp_path / "source")
    await make_database(source, spent("one"))
    await operate(source, "backup", file)
    whole = file.read_bytes()
    for content, message in (
        (whole[:-36], "ends too soon"),  # every row is there, and only the last frame is not
        (whole[:-50] + bytes([whole[-50] ^ 1]) + whole[-49:], "checksum"),
        (whole + b"\n", "follows its end"),
        (whole.replace(b"\n", b"\r\n"), "copied as text"),
        (gzip.compress(whole), "undo that first"),
        (b"", "not a file from"),
    ):
        file.write_bytes(content)
        for flags in ([], ["--check"]):
            with pytest.raises(SetupError, match=message):
                await operate(target, "restore", file, *flags)
        assert await is_empty(target)
    file.write_bytes(whole)
    await operate(target, "restore", file, "--check")
    assert await is_empty(target)
    await operate(target, "restore", file)
    await on_database(target, lambda it: it.execute("UPDATE spent SET id = 'two'"), writing=True)
    before = await contents(target)
    with pytest.raises(SetupError, match="not empty"):
        await operate(target, "restore", file)
    assert await contents(target) == before


async def test_no_changed_byte_and_no_cut_goes_unnoticed(tmp_path, file):
    source = settings_for(tmp_path / "source")
    await make_database(source, spent("one"))
    await operate(source, "backup", file)
    whole = file.read_bytes()
    for place, byte in enumerate(whole):
        for content in (whole[:place], whole[:place] + bytes([byte ^ 1]) + whole[place + 1 :]):
            with pytest.raises(SetupError):
                list(read_archive(io.BytesIO(content)).batches)


async def test_rows_that_the_schema_refuses_restore_nothing(tmp_path, target, file):
    source = settings_for(tmp_path / "source")
    await make_database(source)
    await operate(source, "backup", file)
    heading = read_archive(io.BytesIO(file.read_bytes())).heading
    for batch, message in (
        (Batch("members", [["no workspace", "no user", "admin", START]]), "(?i)foreign key"),
        (Batch("members", [["too short"]]), "fit none"),
        (Batch("elsewhere", [[]]), "fit none"),
        (Batch("key_usage", [["key", "day", 2**64 - 1, "name", 1, START]]), "too large|Overflow"),
    ):
        with file.open("wb") as output:
            write_archive(output, Snapshot(heading, iter([batch])))
        with pytest.raises(SetupError, match=message):
            await operate(target, "restore", file)
        assert await is_empty(target)
    heading.taken_at = 1e300
    with file.open("wb") as output:
        write_archive(output, Snapshot(heading, iter([])))
    with pytest.raises(SetupError, match="cannot be read"):
        await operate(target, "restore", file)


async def test_the_file_is_private_and_replaces_only_an_earlier_backup(tmp_path, file, capsys):
    source = settings_for(tmp_path / "source")
    with pytest.raises(SetupError, match="no database at"):
        await operate(source, "backup", file)
    await make_database(source, spent("one"))
    await operate(source, "backup", file)
    output = capsys.readouterr()
    assert json.loads(output.out)["rows"] == 2 + len(schema.known_migrations())  # and the epoch
    assert "master key is not in the backup" in output.err
    await operate(source, "backup", file)
    assert file.stat().st_mode & 0o777 == 0o600
    for other in (source.data_dir / "nimbus.sqlite3", source.data_dir):
        with pytest.raises(SetupError, match="is no backup"):
            await operate(source, "backup", other)
    with pytest.raises(SetupError, match="No such file"):
        await operate(source, "backup", tmp_path / "missing" / "backup")
    whole = file.read_bytes()
    await on_database(source, lambda it: it.execute("DROP TABLE spent"), writing=True)
    with pytest.raises(SetupError, match="spent"):
        await operate(source, "backup", file)
    assert file.read_bytes() == whole
    assert sorted(each.name for each in tmp_path.iterdir()) == [file.name, "source"]


async def test_rows_are_streamed(source, file, tmp_path):
    blob = bytes(range(256)) * 16
    row = "INSERT INTO checkpoint_journal VALUES ($1, $2)"
    await make_database(source, *(Statement(row, (number, blob)) for number in range(6000)))
    tracemalloc.start()
    try:
        await operate(source, "backup", file)
        await operate(settings_for(tmp_path / "target"), "restore", file)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 6000 * len(blob) / 4


async def test_a_copy_to_postgres_keeps_everything_working(tmp_path, postgres):
    source = settings_for(tmp_path, allow_private_urls=True)
    target = replace(source, database_url=postgres.new_database())
    async with open_harness(source) as nimbus, open_receiver() as receiver:
        admin = await nimbus.admin("enterprise")
        webhook = await receiver.subscribe(admin, ["contact.created"])
        key, revoked = await admin.new_key(), await admin.new_key()
        expect(await admin.delete(revoked.path), 204)
        secret, _ = await enrol_totp(nimbus, admin)
        with pytest.raises(SetupError, match="Stop the server"):
            await operate(target, "copy")
        await nimbus.stop()
        with pytest.raises(SetupError, match="--database-url"):
            await operate(source, "copy")
        await operate(target, "copy")
        assert await contents(target) == await contents(source)
        nimbus.settings = target
        await nimbus.start()
        expect(await key.verify(), 200)
        expect(await revoked.verify(), 401, "token_revoked")
        expect(await admin.verify(), 200)
        expect(await nimbus.refresh(admin.refresh_token), 200)
        await log_in_with(nimbus, admin.email, totp(nimbus, secret))
        expect(await admin.post("contacts/", {"email": "lead@example.com"}), 201)
        (delivery,) = await receiver.wait_for(1)
        sent_at = datetime.fromtimestamp(START, UTC)
        signature = Webhook(webhook["signing_secret"]).sign(
            delivery.id, sent_at, delivery.body.decode()
        )
        assert delivery.headers["webhook-signature"] == signature
        assert await audit_is_intact(nimbus)


async def test_a_backup_that_would_not_restore_replaces_no_good_one(tmp_path, file, capsys):
    source = settings_for(tmp_path / "source")
    async with open_harness(source) as nimbus:
        await nimbus.admin()
    await operate(source, "backup", file)
    good = file.read_bytes()
    with closing(sqlite3.connect(source.data_dir / "nimbus.sqlite3")) as by_hand, by_hand:
        by_hand.execute("DELETE FROM users")
    with pytest.raises(SetupError, match="members refer to users that are gone"):
        await operate(source, "backup", file)
    assert file.read_bytes() == good
    await operate(source, "doctor")
    assert "fault   database: Rows of the table members" in capsys.readouterr().out


async def test_the_file_that_a_copy_left_is_not_taken_for_the_servers(tmp_path, postgres, file):
    source, folder = settings_for(tmp_path / "data"), DataFolder(tmp_path / "data")
    target = replace(source, database_url=postgres.new_database())
    async with open_harness(source):
        with folder.announce_server({}):
            await operate(source, "backup", file)
    await operate(target, "copy")
    key = folder.master_key.read_text()
    async with open_harness(target):
        with folder.announce_server({}):
            for words in (("backup", file), ("master-key", "rotate")):
                with pytest.raises(SetupError, match="does not use"):
                    await operate(source, *words)
            await operate(target, "backup", file)
    assert folder.master_key.read_text() == key


async def test_a_restore_spares_a_running_server_and_the_log_of_a_moved_database(tmp_path, file):
    source, folder = settings_for(tmp_path / "data"), DataFolder(tmp_path / "data")
    await make_database(source)
    await operate(source, "backup", file)
    folder.database.rename(tmp_path / "broken.sqlite3")
    with folder.announce_server({}), pytest.raises(SetupError, match="Stop the server"):
        await operate(source, "restore", file)
    log = folder.path / "nimbus.sqlite3-wal"
    log.write_bytes(b"the last changes")
    with pytest.raises(SetupError, match="holds the last changes"):
        await operate(source, "restore", file)
    assert (log.read_bytes(), folder.database.exists()) == (b"the last changes", False)
    log.unlink()
    await operate(source, "restore", file)
