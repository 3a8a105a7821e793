"""Seeded tables whose numbers are plainly data, under any names and labels."""

import csv
import io
from typing import NamedTuple

import numpy as np
import pandas as pd

NAMES = (
    "PHENO1 PHENO2 SEX CHR BP POS DY Year Month birth_year reaction_time Total mean liver_mean "
    "MAX value R cor start end length name ID_score date time period weight AAPL Größe 売上 N "
    "SD "
)
CORNERS = ["", "IID", "when", "Date", "sample", "Name", "Fecha", "gene"]
WORDS = (
    "TP53 MAX MIN SUM Total Mean Baseline Max Sem Median Ohio Rowan ID NO Count ACTB SD Average "
    "control case Summer Variance Std KLF4 Oslo Mittelwert N média Key Marker "
)
MONTHS = (
    "Jan Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "ene feb mar abr may jun jul ago sep oct nov dic",
    "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "янв фев мар апр май июн июл авг сен окт ноя дек",
)
DATE_FORMS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y年%m月%d日", "%Y-%m-%dT%H:%MZ"]
IDLE_FLAGS = [{}, {"sheet": "Sheet1"}, {"key": "x"}, {"encoding": "utf-8"}]


class Plain(NamedTuple):
    text: str
    flags: dict
    values: np.ndarray


def _row_labels(rng, n):
    days = list(pd.date_range("2019-11-20", periods=n).strftime(str(rng.choice(DATE_FORMS))))
    months = rng.choice(MONTHS).split()
    word = rng.choice(WORDS.split())
    kinds = [
        None,
        days,
        [word, *days[1:]],
        [*days[:-1], word],
        [f"{months[(i + 2) % 12]} {2019 + (i + 2) // 12}" for i in range(n)],
        list(rng.permutation(WORDS.split())[:n]),
        [f"plot{i}_mean" for i in range(n)],
        [*(f"s{i}" for i in range(n - 1)), word],
    ]
    return kinds[rng.integers(len(kinds))]


def _values(rng, n, p):
    x = (rng.standard_t(5, (n, p)) * rng.choice([1, 30]) + rng.choice([0, 100])).round(3)
    if rng.random() < 0.2:
        return rng.poisson(rng.choice([2, 40]), (n, p))
    others = [rng.integers(1950, 2000, n), rng.integers(1, 3, n), np.sort(x[:, -1]), x[:, -1]]
    x[:, -1] = others[rng.integers(len(others))]
    return x


def _with_constant_rows(rng, x, labels):
    """Add a reference sample of ones, and a silent gene whose name starts like a summary."""
    x = np.abs(x)
    x[0] = 1
    x[silent := rng.integers(3, len(x))] = x[1] = 0
    labels = [str(rng.choice(["WT", "Baseline", "ref"])), *labels[1:]]
    labels[silent] = str(rng.choice(["MINAR1", "Minnesota", "Medina", "Stockholm", "SUMO1"]))
    return x, labels


def plain_table(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(8, 30), rng.integers(3, 9)
    x = _values(rng, n, p)
    labels = _row_labels(rng, n)
    if labels and seed % 4 == 0:
        x, labels = _with_constant_rows(np.random.default_rng([seed, 1]), x, labels)
    delimiter = str(rng.choice([",", ";", "\t"]))
    mark = "," if delimiter == ";" else "."
    rows = [[f"{value:.10g}".replace(".", mark) for value in row] for row in x]
    flags = dict(IDLE_FLAGS[rng.integers(len(IDLE_FLAGS))])

    if labels:
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
    if named := rng.random() < 0.8:
        corner = [rng.choice(CORNERS)] if labels else []
        rows.insert(0, [*corner, *rng.permutation(NAMES.split())[:p]])
    if named and labels and rng.random() < 0.25:
        rows = list(zip(*rows, strict=True))
        flags["transpose"] = True
    elif rng.random() < 0.1:
        rows.insert(len(rows) - 3, [])
    csv.writer(stream := io.StringIO(), delimiter=delimiter).writerows(rows)
    return Plain(stream.getvalue(), flags, x)
