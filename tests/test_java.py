import os

import pytest

from pyspark_dslda import _java


def java_home(folder, version):
    (folder / "bin").mkdir(parents=True)
    (folder / "bin" / "java").write_text(
        f"#!/bin/sh\necho 'openjdk version \"{version}.0.1\"' >&2\n"
    )
    (folder / "bin" / "java").chmod(0o755)
    return str(folder)


def test_a_java_that_is_too_new_gives_way_to_another(tmp_path, monkeypatch):
    monkeypatch.setattr(_java.pyspark, "__version__", "4.0.0")
    monkeypatch.setattr(_java, "_private_home", lambda: None)
    monkeypatch.setattr(_java, "_INSTALLED", [str(tmp_path / "*")])
    monkeypatch.setenv("JAVA_HOME", java_home(tmp_path / "new", 25))
    monkeypatch.setenv("PATH", str(tmp_path / "new" / "bin"))
    with pytest.raises(RuntimeError, match="needs Java 17 to 22, and there is only Java 25"):
        _java.require_java()
    usable = java_home(tmp_path / "usable", 21)
    _java.require_java()
    assert os.environ["JAVA_HOME"] == usable
