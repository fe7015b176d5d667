"""The x column of a CSV signal."""

from pathlib import Path

import numpy as np
import pytest

from fe_nonlocal._cli import main
from fe_nonlocal._parallel import on_root

from support import WORLD

NOISY = (np.arange(40) >= 20) + np.random.default_rng(0).normal(0, 0.1, 40)


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)


def restored(heading, *columns, options="--alpha 0.3", command="denoise", name="in.csv"):
    rows = [heading, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]
    on_root(WORLD, lambda: Path(name).write_text("\n".join(rows)))
    assert main(f"{command} {name} -o out.npy {options}".split()) == 0
    return np.load("out.npy")


@pytest.mark.parallel
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [4, 3, 2, 1, 0], [3, 0, 4, 2, 1]])
def test_a_step_shrinks_by_alpha_over_its_width_in_mean_steps(order, capsys):
    # In mean steps x is 0, 1, 1, 2, 4, so the plateaus reach from −½ to 3/2 and on to 5.
    x, y = np.array([[0, 10, 10, 20, 40], [0, 0, 0, 1, 1]])[:, order]
    result = restored("time (s),y", x + 0.5, y, options="--alpha 0.1 --horizon 0.01 --rtol 1e-10")
    assert result == pytest.approx(np.where(y, 1 - 0.1 / 3.5, 0.1 / 2), abs=1e-5)
    assert ("x column is uneven, and is followed" in capsys.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.parametrize(
    ("x", "note"),
    [
        (np.arange(40) * -0.1, None),
        ((np.arange(40) / 3).round(4), None),
        (np.datetime64("2024-02-10") + np.arange(40), None),
        (np.datetime64("2024-02") + np.arange(40), "counts as even"),
        ([f"{day % 28 + 1}/02/2024" for day in range(40)], "no number or ISO date"),
        ([f"Jan {day} 2024" for day in range(40)], "no number or ISO date"),
        ([f"{(20 + hour) % 24:02}:00" for hour in range(40)], None),
        (np.arange(40) % 4 + 0.5, "mostly repeats"),
    ],
)
def test_even_files_give_what_the_bare_signal_gives(x, note, capsys):
    expected = restored("y", NOISY)
    capsys.readouterr()
    assert np.array_equal(restored("x,y", x, NOISY, name="in.txt"), expected)
    _, *notes = [line for line in capsys.readouterr().err.splitlines() if ": note: " in line]
    assert [note in line for line in notes] == [True] * (note is not None)


def test_shuffled_rows_are_sorted_and_come_back_in_their_places():
    order = np.random.default_rng(1).permutation(40)
    known = np.arange(40) % 7 > 0
    np.save("mask.npy", known)
    expected = restored("y", NOISY, options="--mask mask.npy")
    np.save("mask.npy", known[order])
    assert np.array_equal(
        restored("t,y", order + 0.5, NOISY[order], options="--mask mask.npy"), expected[order]
    )
    assert main(["denoise", "in.csv", "-o", "out.csv", "--mask", "mask.npy"]) == 0
    assert np.array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1).T, [order + 0.5, expected[order]])
    as_they_stand = restored("t,y", order + 0.5, NOISY, options="--alpha 0.3 --spacing 1")
    assert np.array_equal(as_they_stand, restored("y", NOISY))


def test_uneven_dates_with_gaps_and_an_automatic_alpha():
    days = np.cumsum(np.random.default_rng(2).integers(1, 5, 40))
    y = np.where(np.arange(40) == 9, np.nan, NOISY)
    dated = restored(
        "site,when,y", ["Oslo"] * 40, np.datetime64("2024-01-01") + days, y, options="--mask nan"
    )
    assert dated == pytest.approx(restored("n,y", days, y, options="--mask nan"), abs=1e-6)
    indexed = range(40), np.datetime64("2024-01-01") + days, y  # as pandas writes it
    assert np.array_equal(restored(",when,y", *indexed, options="--mask nan --field y"), dated)
    clean = np.arange(40) >= 20
    assert np.std(dated - clean) < np.std(NOISY - clean)
    assert np.array_equal(np.isnan(restored("n,y", days, y, options="--domain finite")), np.isnan(y))


def test_deblurring_says_that_it_takes_uneven_samples_as_even(capsys):
    options = {"command": "deblur", "options": "--psf 1 --alpha 0.1"}
    assert np.array_equal(
        restored("x,y", np.arange(40.0) ** 2, NOISY, **options), restored("y", NOISY, **options)
    )
    assert "uneven, but here its samples count as evenly spaced" in capsys.readouterr().err


@pytest.mark.parametrize(
    "heading", ["date,clock,site,level", "level,site,date", "level,t", "site,room,level,date,remark"]
)
def test_one_column_of_numbers_among_words_and_dates(heading):
    columns = {
        "date": ["2024-01-05"] * 40,
        "clock": [f"10:{minute:02}" for minute in range(40)],
        "level": NOISY,
    }
    columns |= {"site": ["Oslo"] * 40, "room": ["12b"] * 40, "remark": ["NA"] * 40, "t": range(40)}
    assert np.array_equal(restored(heading, *map(columns.get, heading.split(","))), restored("y", NOISY))
