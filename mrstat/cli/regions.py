"""`mrstat regions`."""

from argparse import Namespace
from pathlib import Path

from mrstat.cli.console import logger
from mrstat.cli.tables import plot_beside, tell_rows
from mrstat.errors import InputError
from mrstat.study.agreement import disagreements
from mrstat.study.comparison import write_plot
from mrstat.study.labels import LabelImage, label_files
from mrstat.study.members import in_words, is_dataset, results_in
from mrstat.study.names import bids_table, load_names
from mrstat.study.nist import load_reference
from mrstat.study.regions import Row, label_rows, phantom_comparisons, tissue_rows
from mrstat.study.spreadsheet import write_csv
from mrstat.writing.results import result_file

_TITLES = {
    "result": "Result",
    "verdict": "Verdict",
    "array": "Array",
    "region": "Region",
    "name": "Name",
    "volume_ml": "Volume, ml",
    "voxels": "Voxels",
    "t1_median_ms": "T1, ms",
    "t1_difference_percent": "Off by %",
    "t2_median_ms": "T2, ms",
    "t2_difference_percent": "Off by %",
    "ff_median_percent": "FF, %",
    "t2star_median_ms": "T2*, ms",
}


def run(arguments: Namespace) -> None:
    if arguments.reference and not arguments.phantom:
        raise InputError("--reference holds a phantom's values. Give it with --phantom.")
    if arguments.names and not arguments.labels:
        raise InputError(
            "--names holds the names of a label image's regions. Give it with --labels."
        )
    if not 0 <= (arguments.min_quality or 0) <= 100:
        raise InputError(f"--min-quality is {arguments.min_quality:g}. Give 0 to 100 percent.")
    plot = plot_beside(arguments.output)
    found: dict[Path, Path] = {}  # once, by whatever paths it is reached
    # The pattern maps/*/ names the dataset too.
    for given in [each for each in arguments.result if not is_dataset(each)] or arguments.result:
        for each in results_in(given, logger.warning):
            found.setdefault(each.resolve(), each)
    results = list(found.values())
    for text in disagreements(results):
        logger.warning(text)
    with result_file(arguments.output, arguments.overwrite) as table:
        if arguments.phantom:
            rows = _of_phantom(results, plot, arguments)
        else:
            rows = (_of_tissues if arguments.tissues else _of_labels)(results, arguments)
        write_csv(table, rows)
    if bad := dict.fromkeys(row["result"] for row in rows if row["verdict"] == "bad"):
        logger.warning(f"Do not use the rows whose verdict is bad: those of {in_words(bad)}.")
    tell_rows(rows, _TITLES, 1, arguments)


def _of_tissues(results: list[Path], arguments: Namespace) -> list[Row]:
    rows = {result: list(tissue_rows(result, arguments.min_quality)) for result in results}
    if lacking := [result for result in results if not rows[result]]:
        cause = (
            f"There are no tissue maps in {in_words(lacking)}. Reconstruct a brain with the "
            "default pipeline and --tissue brain, or give --labels."
        )
        if lacking == results:
            raise InputError(cause)
        logger.warning(f"The table lacks some results. {cause}")
    return [row for own in rows.values() for row in own]


def _of_labels(results: list[Path], arguments: Namespace) -> list[Row]:
    rows: dict[Path, list[Row]] = {}
    doubts: list[str] = []
    for path, served in label_files(arguments.labels, results, logger.warning).items():
        labels = LabelImage.load(path, logger.warning)
        names = _names(arguments.names or bids_table(path), labels)
        for result in served:
            rows[result] = [
                *label_rows(result, labels, names, arguments.min_quality, doubts.append)
            ]
    if len(doubts) == sum(len({row["repeat"] for row in own}) for own in rows.values()):
        raise InputError(doubts[0])
    for doubt in doubts:
        logger.warning(doubt)
    return [row for result in results for row in rows[result]]


def _names(table: Path | None, labels: LabelImage) -> dict[int, str]:
    names = load_names(table) if table else {}
    if names and (unnamed := [region for region in labels.regions if region not in names]):
        logger.warning(
            f"{table} has no name for {len(unnamed)} of the {len(labels.regions)} regions, such "
            f"as {unnamed[0]}. Check that it is the table of {labels.file.path}."
        )
    return names


def _of_phantom(results: list[Path], plot: Path, arguments: Namespace) -> list[Row]:
    reference, quality = load_reference(arguments.reference or "3T"), arguments.min_quality
    with result_file(plot, arguments.overwrite) as staging:
        comparisons = [
            each
            for result in results
            for each in phantom_comparisons(result, reference, quality, logger.warning)
        ]
        write_plot(staging, comparisons, reference.name)
    logger.info(f"The reference is {reference.name}. Check the spheres' places in {plot}")
    return [row for each in comparisons for row in each.rows]
