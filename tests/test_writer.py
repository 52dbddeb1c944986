"""Every result is whole at every moment: under other saves, a kill, and a reader."""

import json
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from threading import Event, Semaphore

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.writer import MLFLOW, Kind, Output, read_model, read_part, write_model
from pyspark_dslda.spark._storage import ConnectStorage, HadoopStorage
from tests.marks import slow

LOCAL, FILE = Storage(), Kind("report")
STEPS = ("write", "write_lines", "make_folder", "move", "exchange", "delete")


def parts(name):
    line = {"class": "pyspark_dslda.Any", "sparkVersion": "3.5.0"}
    stub = [json.dumps(line)]
    return {"metadata": [json.dumps(line | {"uid": name})], "stages/0_model/metadata": stub}


def uid_at(storage, path):
    return read_model(storage, str(path), json.loads)["uid"]


def contents(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def write_folder(storage, path, text):
    with Output(storage, str(path), MLFLOW, True).replacing() as fresh:
        for name in ("MLmodel", "data/model.json"):
            storage.write(f"{fresh}/{name}", text)


def watched(storage, after_step):
    """A kill leaves just what a reader finds between two steps."""

    def watch(step):
        def run(*args, **options):
            result = step(*args, **options)
            after_step()
            return result

        return run

    for name in STEPS:
        if hasattr(storage, name):
            setattr(storage, name, watch(getattr(storage, name)))
    return storage


@pytest.fixture(params=["local", "Hadoop"])
def storage(request):
    is_local = request.param == "local"
    return Storage() if is_local else HadoopStorage(request.getfixturevalue("classic"))


@pytest.mark.parametrize("old", [None, "ours", "format1", "command_line1"])
def test_a_kill_at_any_step_leaves_a_whole_model_and_a_path_to_save_to(storage, old, tmp_path):
    path, numbers = tmp_path / "m", count()
    if old == "ours":
        write_model(LOCAL, str(path), parts("old"), False)
    elif old:
        shutil.copytree(Path(__file__).parent / "saved_models" / old, path)
    before = uid_at(LOCAL, path) if old else None

    def keep():
        shutil.copytree(path, tmp_path / f"killed{next(numbers)}")

    write_model(watched(storage, keep), str(path), parts("new"), True)
    assert {str(name) for name, text in contents(path).items() if text} == {
        "metadata/part-00000",
        "stages/0_model/metadata/part-00000",
    }
    for killed in tmp_path.glob("killed*"):
        left = contents(killed)
        if old or (killed / "metadata/part-00000").exists():
            assert uid_at(LOCAL, killed) in (before, "new")
        assert contents(killed) == left
        write_model(LOCAL, str(killed), parts("next"), True)
        assert uid_at(LOCAL, killed) == "next"


def test_saves_at_one_time_all_succeed_and_a_reader_always_finds_a_model(tmp_path):
    path = str(tmp_path / "m")
    write_model(LOCAL, path, parts("first"), False)
    names = [str(number) * number for number in range(1, 120)]
    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(write_model, LOCAL, path, parts(name), True) for name in names]
        while not all(job.done() for job in jobs):
            assert uid_at(LOCAL, path) in ("first", *names)
    assert [job.result() for job in jobs] == [None] * len(names)
    assert sorted(os.listdir(path)) == ["metadata", "stages"]


@pytest.mark.parametrize("name", ["a [model]", slow("metadata")])
def test_with_only_dataframes_a_model_outlives_the_emptying_of_any_folder(spark, name, tmp_path):
    storage, path, seen = ConnectStorage(spark), tmp_path / name / name, []
    write_model(storage, str(path), parts("old"), False)
    write = storage.write_lines

    def emptied_first(folder, content, replace):
        shutil.rmtree(folder, ignore_errors=True)
        seen.append(uid_at(LOCAL, path))
        write(folder, content, replace)

    storage.write_lines = emptied_first
    write_model(storage, str(path), parts("new"), True)
    write_model(storage, str(path), parts("next"), True)
    assert seen == ["old", "new", "new", "next", "next"] and uid_at(storage, path) == "next"
    assert len(storage.files_under(str(path))) == 3  # Only the latest copy stays.


class Emptying:
    """As Connect writes, with a turn for any other save between its two steps."""

    exists, is_folder, read = LOCAL.exists, LOCAL.is_folder, LOCAL.read
    files_under = LOCAL.files_under

    def __init__(self, wait):
        self.wait = wait

    def write_lines(self, folder, content, replace):
        self.wait()
        if replace:
            LOCAL.delete(folder)
        self.wait()
        if content:
            LOCAL.write(f"{folder}/part-00000-{hash(content)}.txt", content)


@given(st.lists(st.integers(0, 2), max_size=30))
def test_with_only_dataframes_saves_in_any_order_leave_a_model(tmp_path_factory, turns):
    """Three saves take their steps in turns, and are then killed."""
    path, stepped, is_over = str(tmp_path_factory.mktemp("m")), Semaphore(0), Event()
    write_model(LOCAL, path, parts("first"), False)

    def save(name, turn):
        def wait():
            stepped.release()
            turn.acquire()
            if is_over.is_set():
                raise InterruptedError

        turn.acquire()
        for _ in range(9):
            write_model(Emptying(wait), path, parts(name), True)

    locks = [Semaphore(0) for _ in "abc"]
    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(save, *pair) for pair in zip("abc", locks, strict=True)]
        try:
            for turn in turns:
                locks[turn].release()
                assert stepped.acquire(timeout=60), jobs[turn].exception(0)
                assert uid_at(LOCAL, path) in ("first", *"abc")
        finally:
            is_over.set()
            for lock in locks:
                lock.release(2)


@pytest.mark.thorough
def test_with_only_dataframes_saves_at_one_time_all_succeed(spark, tmp_path):
    storage, path, names = ConnectStorage(spark), str(tmp_path / "m"), [*"abcdef"]
    write_model(storage, path, parts("first"), False)
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(write_model, storage, path, parts(name), True) for name in names]
        while not all(job.done() for job in jobs):
            assert uid_at(storage, path) in ("first", *names)
    assert [job.result() for job in jobs] == [None] * len(names)
    assert json.loads(read_part(LOCAL, f"{path}/metadata"))["uid"] in names


def test_a_folder_is_swapped_in_one_step(storage, tmp_path):
    write_folder(storage, path := tmp_path / "m", b"old")
    (tmp_path / "other").mkdir()
    if not all(storage.exchange(str(path), str(tmp_path / "other")) for _ in range(2)):
        pytest.skip("this file system cannot exchange folders")
    seen = set()
    write_folder(
        watched(storage, lambda: seen.add(frozenset(contents(path).values()))), path, b"new"
    )
    assert seen == {frozenset({b"old", False}), frozenset({b"new", False})}


@pytest.mark.parametrize("failing", ["write", "move"])
def test_a_failure_leaves_all_as_it_was(storage, failing, tmp_path):
    write_folder(storage, tmp_path / "m", b"old")
    before, step, calls = contents(tmp_path), getattr(storage, failing), count()

    def fail_second(*args):
        if next(calls) == 1:
            raise OSError("No space left on device")
        step(*args)

    setattr(storage, failing, fail_second)
    storage.exchange = lambda *_: False
    with pytest.raises(OSError, match="No space"):
        write_folder(storage, tmp_path / "m", b"new")
    assert contents(tmp_path) == before


def test_an_overwrite_keeps_permissions_and_links(storage, tmp_path):
    writers = {
        "": lambda path: Output(storage, str(path), FILE, True).write(b"text"),
        "MLmodel": lambda path: write_folder(storage, path, b"text"),
        "metadata/part-00000": lambda path: write_model(storage, str(path), parts("a"), True),
    }
    for number, (inner, write) in enumerate(writers.items()):
        write(path := tmp_path / f"real{number}")
        (link := tmp_path / f"link{number}").symlink_to(path)
        for each in [path, *path.rglob("*")]:
            each.chmod(0o750 if each.is_dir() else 0o640)
        old = (path / inner).stat().st_ino
        write(link)
        assert link.is_symlink() and (path / inner).stat().st_ino != old
        assert (mode(path / inner), mode(path)) == (0o640, 0o750 if inner else 0o640)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("link.csv", "data/real.csv"),
        ("data/real.csv", "link.csv"),
        ("hard.csv", "data/real.csv"),
        ("alias", "data/real.csv"),
        ("data", "alias/real.csv"),
        ("links", "data/real.csv"),
        ("l*.csv", "data/real.csv"),
        ("link.csv", "alias"),
    ],
)
def test_no_link_leads_to_replacing_the_input(storage, source, target, tmp_path):
    (real := tmp_path / "data/real.csv").parent.mkdir()
    (tmp_path / "links").mkdir()
    real.write_text("mine")
    for name, to in {"link.csv": real, "links/a.csv": real, "alias": real.parent}.items():
        (tmp_path / name).symlink_to(to)
    os.link(real, tmp_path / "hard.csv")
    with pytest.raises(ValueError, match="the input"):
        Output(storage, str(tmp_path / target), FILE, True, [str(tmp_path / source)]).write(b"")
    assert real.read_text() == "mine"


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="a pipe"):
        Output(LOCAL, str(tmp_path / "pipe"), FILE, True).write(b"")


@pytest.mark.parametrize("renames_over", [True, False])
def test_a_file_system_that_is_not_this_machines(classic, renames_over, tmp_path, monkeypatch):
    """Hadoop's view of a local folder is used as HDFS is, or else as an object store."""
    if not renames_over:
        monkeypatch.setattr("pyspark_dslda.spark._storage._RENAMES_OVER", ())
    storage = HadoopStorage(classic)
    storage._conf.set("fs.viewfs.mounttable.test.link./top", tmp_path.as_uri())
    storage._conf.set("fs.viewfs.impl.disable.cache", "true")
    for name in ("old", "new"):
        write_model(storage, "viewfs://test/top/m", parts(name), True)
        assert uid_at(storage, "viewfs://test/top/m") == uid_at(LOCAL, tmp_path / "m") == name
