"""Every kind of result keeps its numbers in a file, and the files of earlier releases keep theirs."""

import json
import re
import zipfile

import numpy as np
import pytest

from gkrls_causal import InputError, load
from gkrls_causal.storage.parts import parts
from gkrls_causal.storage.values import PLAIN
from tests.storage.kinds import FILES, KINDS, TABLE, answers

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")

EXPECTED = {
    x.pop("kind"): x for x in map(json.loads, (FILES.parent / "expected.jsonl").read_text().splitlines())
}


def shown(result):
    """In every form. A line with a unit's name is the one difference that is meant."""
    summary = result.summary() if hasattr(result, "summary") else result
    return [repr(summary), summary._repr_html_(), summary.to_latex(), summary.to_markdown()]


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_committed_file_loads_with_the_numbers_of_the_fit_that_made_it(kind):
    loaded = load(FILES / f"{kind}.gkrls")
    found = answers(loaded)
    for question, expected in EXPECTED[kind].items():
        if isinstance(expected[0], str):
            assert found[question] == expected
        else:
            assert found[question] == pytest.approx(expected, rel=1e-8, abs=1e-12, nan_ok=True), question
    assert all(shown(loaded))


def test_the_committed_files_have_every_kind_and_every_part_of_a_predictor():
    assert {path.stem for path in FILES.iterdir()} == set(EXPECTED) >= set(KINDS)
    documents = (zipfile.ZipFile(path).read("document.json").decode() for path in FILES.iterdir())
    tags = {tag for text in documents for tag in re.findall(r'"tag":"(\w+)"', text)}
    # An R-learner has a constant model only if one fold's training rows have no event.
    assert parts(trust=False).keys() - PLAIN.keys() - tags == {"constant_model"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_file_gives_the_same_answers_and_holds_no_column_of_the_data(kind, tmp_path):
    fitted, path, again = KINDS[kind](), tmp_path / "result", tmp_path / "again"
    if kind == "krls_exact":
        with pytest.raises(InputError, match="outcomes could be worked out"):
            fitted.save(path)
    fitted.save(path, with_rows=kind == "krls_exact")
    load(path).save(again)
    expected = answers(fitted)
    for loaded in (load(path), load(again)):
        np.testing.assert_equal(answers(loaded), expected)
        if "SECRET" not in shown(fitted)[0]:
            assert shown(loaded) == shown(fitted)
    assert sorted(tmp_path.iterdir()) == [again, path]

    written = path.read_bytes()
    assert b"SECRET" not in written and b"gkrls_causal" not in written
    for value in TABLE[["y", "varied", "amount", "share", "stepped", "e"]].to_numpy().ravel()[::7]:
        assert value.tobytes() not in written and repr(float(value)).encode() not in written
    with np.load(path) as arrays:
        assert all(len(TABLE) not in arrays[name].shape for name in arrays if name != "document.json")
