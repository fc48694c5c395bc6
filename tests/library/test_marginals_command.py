import csv
import io

import polars as pl
import pytest

FAINT = ["--epsilon", "1e12", "--delta", "1e-6"]
PEOPLE = "name,smoker,over 65\nP1,yes,1\nP2,No,0\nP3, TRUE ,0\nP4,y,0\n"
BOTH = ["--attribute", "smoker", "--attribute", "over 65"]


@pytest.fixture
def marginals(tmp_path, monkeypatch, privconv):
    """Runs the command on a file's content, and gives the exit code, the rows and the messages."""
    monkeypatch.chdir(tmp_path)

    def run(content, *options, name="people.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        code, out, err = privconv("marginals", name, *FAINT, *options)
        return code, list(csv.reader(io.StringIO(out))), err

    return run


def counts(rows):
    return [(*row[:-2], round(float(row[-2]), 2)) for row in rows[1:]]


def test_marginals_and_a_query_share_one_table(marginals):
    query = "smoker and not 'over 65'"
    code, rows, messages = marginals(PEOPLE, "--way", "1", *BOTH, "--query", query)
    assert code == 0
    assert rows[0] == ["query", "smoker", "over 65", "count", "count_stderr"]
    assert counts(rows)[:4] == [
        ("", "no", "", 1),
        ("", "yes", "", 3),
        ("", "", "no", 3),
        ("", "", "yes", 1),
    ]
    assert [row[1:] for row in counts(rows)[4:]] == [
        ("no", "no", 0),
        ("no", "yes", 1),
        ("yes", "no", 1),
        ("yes", "yes", 2),
    ]
    assert {row[0] for row in rows[5:]} == {query}
    assert "No ledger protects a repeat" in messages


def test_the_budget_sets_the_error(marginals):
    _, rows, _ = marginals(PEOPLE, "--way", "2", *BOTH, "--epsilon", "1")
    assert [float(row[-1]) for row in rows[1:]] == pytest.approx([4.2247] * 4, abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheets_export(marginals, encoding):
    options = ["--encoding", encoding] if encoding == "cp1252" else []
    content = "größe;b\r\nTRUE;FALSE\r\nTRUE;TRUE\r\n".encode(encoding)
    _, rows, _ = marginals(content, "--way", "2", *options)
    assert rows[0][1:3] == ["größe", "b"]
    assert [row[-1] for row in counts(rows)] == [0, 0, 1, 1]


def test_parquet_in_and_a_file_out(marginals, tmp_path):
    pl.DataFrame({"a": [True, True], "b": [1.0, 0.0]}).write_parquet(tmp_path / "people.parquet")
    code, rows, _ = marginals(None, "--way", "2", "--output", "m.csv", name="people.parquet")
    assert (code, rows) == (0, [])
    assert pl.read_csv(tmp_path / "m.csv")["count"].round(2).to_list() == [0, 0, 1, 1]


def test_a_table_without_rows_is_released_like_any_other(marginals):
    code, rows, _ = marginals("a,b\n", "--way", "2")
    assert (code, [row[-1] for row in counts(rows)]) == (0, [0, 0, 0, 0])


def test_text_cannot_become_a_formula(marginals):
    _, rows, _ = marginals("=1+1,@b\n1,0\n", "--query", "'=1+1' or '@b'")
    assert rows[0][1:3] == ["'=1+1", "'@b"]
    assert rows[1][0] == "''=1+1' or '@b'"


WIDE = ",".join(f"q{number}" for number in range(23)) + "\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PEOPLE, ["--way", "1"], "Line 2 of people.csv has neither a yes nor a no for 'name'"),
        ("a,b\n1,0\n1,\n", ["--way", "1"], "Line 3"),
        (PEOPLE, ["--query", "smokr"], "Did you mean 'smoker'"),
        (PEOPLE, ["--query", "smoker AND x"], "cannot be read"),
        (PEOPLE, [], "Nothing was asked"),
        (PEOPLE, ["--query", "smoker", "--epsilon", "nan"], "epsilon must be"),
        (PEOPLE, ["--query", "smoker", "--encoding", "nope"], "no encoding"),
        (PEOPLE, ["--query", "smoker", "--output", "people.csv"], "people.csv exists"),
        (PEOPLE, ["--query", "smoker", "--output", "m.parquet"], "written as CSV"),
        (PEOPLE, ["--query", "smoker", "--output", "absent/m.csv"], "not a folder"),
        ("P1,yes\nP2,no\n", ["--way", "1"], "no header row"),
        ("a,a\n1,0\n", ["--way", "1"], "twice"),
        ("a,count\n1,0\n", ["--way", "1"], "of its own"),
        (WIDE, ["--way", "1"], "the limit is 22"),
        ("", ["--way", "1"], "is empty"),
        (None, ["--way", "1"], "There is no file"),
    ],
)
def test_bad_input_gets_a_message_and_no_output(marginals, tmp_path, content, options, message):
    code, rows, messages = marginals(content, *options)
    assert (code, rows) == (2, [])
    assert message in messages
    assert "P1" not in messages
    assert content is None or (tmp_path / "people.csv").read_text() == content


def test_parts_of_any_kind_are_one_table(marginals, tmp_path):
    for answer, line in (("yes", '{"insured": true}\n'), ("no", '{"insured": false}\n')):
        (folder := tmp_path / "people" / f"smoker={answer}").mkdir(parents=True)
        (folder / "a.jsonl").write_text(line * 2)
    _, rows, _ = marginals(None, "--way", "2", name="people")
    assert rows[0][1:3] == ["insured", "smoker"]
    assert [row[-1] for row in counts(rows)] == [2, 0, 0, 2]
    code, _, messages = marginals(None, "--way", "1", "--output", "people/b.csv", name="people")
    assert (code, "among the files" in messages) == (2, True)
