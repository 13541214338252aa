import csv
import io

import pytest

from app.simulation import InvalidInput, save, simulate, to_csv, to_table
from app.simulation.charts import figure
from tests.support.studies import ATKINSON, RANKED, study

AWKWARD = {"=1+1": ATKINSON, r"_$\frac{$": RANKED}


@pytest.fixture(scope="module")
def results():
    fields = {"arms": ["@A", "$_$"], "title": "$^$", "checkpoints": [1, 40], "replicates": 50}
    return simulate(study(**fields, rules=AWKWARD, truth={"arm_effects": [0, -1]}), points=8)


def test_csv_has_every_digit_and_no_formula(results):
    rows = list(csv.DictReader(io.StringIO(to_csv(results))))
    assert not any(row[name][:1] in ("=", "@") for row in rows for name in ("rule", "arm"))
    values = {(row["n"], row["measure"]): row["value"] for row in rows if row["rule"] == "'=1+1"}
    expected = results.at("=1+1", 40)
    assert float(values["40", "loss"]) == expected.loss.mean
    assert float(values["40", "t"]) == expected.comparisons["$_$"].t.mean < 0
    assert (values["1", "loss"], values["1", "not_estimable"]) == ("", "50")


def test_the_table_shows_each_measure_with_its_error(results):
    table, loss = to_table(results), results.at("=1+1", 40).loss
    assert f"{loss.mean:.4f} ({loss.se:.4f})" in table
    for heading in ("bias", "loss 95%", "not estimable", "sd of share", "mean t", "power"):
        assert heading in table
    assert "type I error" not in table


def test_charts_plot_the_course_of_each_rule(results):
    page = figure(results)
    assert [text.get_text() for text in page.legends[0].get_texts()] == list(AWKWARD)
    assert len(page.axes) == 4
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in page.axes)
    first, second = page.axes[0].get_lines()
    assert first.get_linestyle() != second.get_linestyle()
    assert list(first.get_xdata()) == list(range(5, 41, 5))
    assert first.get_ydata()[-1] == results.at("=1+1", 40).loss.mean


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_names_are_never_read_as_mathematics(results, tmp_path, name, start):
    save(results, tmp_path / name)
    (written,) = tmp_path.iterdir()
    assert written.read_bytes().startswith(start)


@pytest.mark.parametrize(("name", "words"), [("a.xls", "must end in"), ("no/a.csv", "cannot be")])
def test_a_bad_destination_leaves_nothing(results, tmp_path, name, words):
    with pytest.raises(InvalidInput, match=words):
        save(results, tmp_path / name)
    assert list(tmp_path.iterdir()) == []
