"""The manual's way of reading a log gives the clean result, or a message that names the cause."""

from pathlib import Path

import pandas as pd
import pytest

from tests.signals.test_signals import drive, integrals

PAGE = (Path(__file__).parents[2] / "docs" / "signals.md").read_text()
RECIPE = PAGE[PAGE.index("log = pd.read_csv") : PAGE.index("history = model.solve")]
CLEAN = "time;watts\n2025-03-01 12:00:00;0,5\n2025-03-01 12:00:20;1,5\n"


def joules(text, folder):
    (folder / "log.csv").write_text(text)
    names = {"pd": pd}
    exec(RECIPE.replace('"log.csv"', repr(str(folder / "log.csv"))), names)
    return 1e-4 * integrals(drive("u", t_end=20.0, u=names["measured"]), 20.0).item()


@pytest.mark.parametrize(
    "text", [CLEAN, CLEAN + ";\n\n", CLEAN.replace(",", "."), CLEAN.replace("0;", "0+01:00;")]
)
def test_the_clean_result(text, tmp_path):
    assert joules(text, tmp_path) == pytest.approx(20)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("2025-03-01", "01/03/2025"), "01/03/2025.*ISO8601"),
        (CLEAN.replace(";", "\t"), "header.*sep="),
        (CLEAN.replace(";", ","), "header.*sep="),
        ("Bench 3\n" + CLEAN, "Bench 3.*skiprows="),
        (CLEAN + "Total;2,0\n", "Total"),
        (CLEAN + ";2,0\n", "time column.*row 2"),
        (CLEAN.replace("00;", "00+01:00;").replace("20;", "20+02:00;"), "utc=True"),
        (CLEAN.replace("1,5", ""), "row 1.*empty row or cell"),
        ("time;watts\n", "no rows"),
    ],
)
def test_the_cause_is_named(text, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        joules(text, tmp_path)
