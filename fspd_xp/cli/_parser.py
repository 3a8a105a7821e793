"""The commands and their flags."""

from __future__ import annotations

from argparse import Action, ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import Any, NoReturn

from fspd_xp import __version__
from fspd_xp._backend.choose import BACKENDS
from fspd_xp._inputs.matrix import SYMMETRIZE
from fspd_xp._inputs.options import MISSING, REPAIRS
from fspd_xp._methods import NAMED
from fspd_xp._methods.band.shapes import TAPERS
from fspd_xp.cli import _commands
from fspd_xp.cli._check import check
from fspd_xp.cli._doctor import doctor
from fspd_xp.cli._files.output.writers import WRITERS


class _Parser(ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False  # a new flag must break no script

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def count(text: str) -> int:
    """Parse a whole number that is not negative."""
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


def numbers(text: str) -> list[float]:
    """Parse numbers between commas."""
    return [float(part) for part in text.split(",")]


def folds(text: str) -> int | str:
    """Parse a number of folds, or pass on a word for the library to check."""
    return text if text.startswith("contiguous") else int(text)


def _name_or_number(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def make_parser() -> ArgumentParser:
    """The parser of ``fspd-xp``."""
    parser = _Parser("fspd-xp", description="Sparse, positive-definite covariance matrices.")
    parser.add_argument("--version", action="version", version=f"fspd-xp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for run, groups in (
        (_commands.fit, (_file, _json, _results, _first_stage, _repair, _resources, _layout)),
        (
            _commands.repair,
            (_file, _json, _results, _matrix, _repair, _nearest, _resources, _layout),
        ),
        (check, (_file, _json, _matrix, _resources, _layout)),
        (_commands.demo, (_size, _resources)),
        (doctor, (_size, _json)),
    ):
        summary = (run.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(run.__name__, help=summary, description=summary)
        command.set_defaults(run=run)
        for add_group in groups:
            add_group(command)
        command.add_argument("--traceback", action="store_true", help="show an error's traceback")
    return parser


def _file(parser: ArgumentParser) -> None:
    formats = (
        "text, xlsx, Parquet, Feather, .npy, .npz, Matrix Market, pairs, PLINK, GCTA, .h5ad, "
        "10x .h5, netCDF, .mat, .rds or .RData"
    )
    parser.add_argument("file", type=Path, help=f"{formats}; - is standard input")


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def _results(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="OUT", help=", ".join(WRITERS))
    add("--correlation", action="store_true", help="scale the result to a unit diagonal")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the report: .png, .pdf or .svg (the plot extra)",
    )


class _Folds(Action):
    """Stores --cv a second time as `given_cv`, since "pooled" has a default of its own."""

    def __call__(
        self, _: ArgumentParser, args: Namespace, value: object, __: object = None
    ) -> None:
        args.cv = args.given_cv = value


def _first_stage(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("first stage").add_argument
    add(
        "--method",
        default="soft",
        choices=[*NAMED, "auto", "pooled"],
        help="default: soft; pooled is for a stack",
    )
    add("--adaptive", action="store_true", help="adaptive thresholds, with hard or scad too")
    add("--value", type=float, help="a fixed threshold")
    add("--grid", type=numbers, metavar="A,B,...", help="the thresholds to tune among")
    add("--max-density", type=float, help="tune only among thresholds that are this sparse")
    add("--width", type=float, help="a fixed width, for band and taper")
    add("--max-width", type=float, help="the widest to try")
    add("--shape", choices=TAPERS, help="of the taper (default: trapezoid)")
    add(
        "--positions", type=Path, metavar="FILE", help="each variable's place: widths are distances"
    )
    add("--weights", type=Path, metavar="FILE", help="a column with a weight for each row")
    add("--n-factors", type=count, help="for poet; by default Bai and Ng's criterion chooses")
    residuals = [name for name in NAMED if not NAMED[name]._has_factors]
    add("--residual", choices=residuals, help="for poet, the residuals' method")
    add("--repair", default="linear", choices=REPAIRS, help="nearest moves least, and takes longer")
    add("--standardize", action="store_true", help="work on the correlation scale")
    add("--robust", action="store_true", help="treat cells that lie far out as errors")
    add(
        "--cv",
        type=folds,
        default=5,
        action=_Folds,
        help="a number of folds (default: 5, and for pooled 3), or contiguous[:N]",
    )
    parser.set_defaults(given_cv=None)
    add("--drop-constant", action="store_true", help="leave constant columns out of the output")
    add("--seed", type=count, default=0, help="draws the folds")
    add("--missing", default="raise", choices=MISSING, help="for missing values")
    add("--sparse", action="store_true", help="keep memory in step with the non-zeros")
    add("--loadings", type=Path, metavar="FILE", help="the loadings; OUT is then the residual")
    add("--precomputed", action=BooleanOptionalAction, help="whether FILE is a precomputed matrix")
    add("--progress", action=BooleanOptionalAction, help="by default, only on a terminal")
    add("--scheduler", metavar="ADDRESS", help="spread the work over this Dask cluster")


def _matrix(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--symmetrize",
        choices=[rule for rule in SYMMETRIZE if rule],
        help="read one triangle, or merge mirrored entries that differ",
    )


def _repair(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("repair").add_argument
    add("--eps", type=float, help="the floor on the eigenvalues (default: 0.01 x median variance)")
    add("--mu", type=_name_or_number, default="sf", help="sf, spectral, frobenius, inf or a number")
    add("--keep-diagonal", action="store_true", help="keep the variances")
    add("--blockwise", action="store_true", help="repair each connected component by itself")
    add("--verify", action=BooleanOptionalAction, help="prove the floor (default: where cheap)")


def _nearest(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("nearest matrix").add_argument
    add("--nearest", action="store_true", help="find the nearest matrix with the same zeros")
    add("--tol", type=float, help="its relative residual")
    add("--max-iter", type=count, help="its most iterations")
    add("--gap", type=float, help="how far above the proven bound it may stop (default: 0.01)")
    add("--fixed", type=Path, metavar="FILE", help="a matrix with 1 where an entry must stay")
    add("--weights", type=Path, metavar="FILE", help="a matrix, or a column, of confidences")
    add("--missing", choices=["raise", "free"], help="free: empty entries are unknown")
    add("--progress", action=BooleanOptionalAction, help="by default, only on a terminal")
    add("--scheduler", metavar="ADDRESS", help="spread the work over this Dask cluster")


def _resources(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    backends = [name for name in BACKENDS if name]
    add("--backend", choices=backends, default="numpy", help="default: numpy")
    add("--n-jobs", type=int, help="the most threads to use")


def _size(parser: ArgumentParser) -> None:
    parser.add_argument("-p", type=count, default=1200, help="simulated variables (default: 1200)")


def _layout(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("layout of the file, detected by default").add_argument
    add("--transpose", action="store_true", help="the variables are in rows")
    add("--header", action=BooleanOptionalAction, help="whether the first row names the columns")
    add("--row-labels", action=BooleanOptionalAction, help="whether the first column names rows")
    add("--drop", action="append", default=[], metavar="COLUMN", help="by name, or number from 1")
    add("--skip-rows", type=count, default=0, metavar="N", help="ignore the first N lines")
    add("--skip-footer", type=count, default=0, metavar="N", help="ignore the last N rows")
    add("--delimiter", help='one character, "tab" or "space"')
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", help="such as cp1250 or shift_jis")
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="another mark of a missing value, or a number",
    )
    add("--sheet", help="the sheet of a workbook")
    add("--key", help="which array or table, where the file holds several")
