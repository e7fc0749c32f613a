import csv

import pytest

from tpmppo.errors import InputError
from tpmppo.files.atomic import check_writable, write_csv, write_text


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    path = tmp_path / "new" / "out.csv"
    write_csv(path, ["name", "value"], [["=1+1", -1.5], ["\t@cmd", None], ['a\nb,"c"\r', 2], ["-é", "+1"]])
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [
        ["name", "value"],
        ["'=1+1", "-1.5"],
        ["'\t@cmd", ""],
        ['a\nb,"c"\r', "2"],
        ["'-é", "'+1"],
    ]


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def rows():
        yield [1]
        raise KeyboardInterrupt

    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(path, ["a"], rows())
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_path_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        write_text(tmp_path / "file" / "out", "text")


@pytest.mark.parametrize("name", [".", "file/records.jsonl"])
def test_a_path_that_cannot_be_written_is_found_out_early_and_an_old_file_is_kept(tmp_path, name):
    (tmp_path / "file").write_text("old")
    with pytest.raises(InputError, match=str(tmp_path)):
        check_writable(tmp_path / name, "--out")
    check_writable(tmp_path / "file", "--out")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
