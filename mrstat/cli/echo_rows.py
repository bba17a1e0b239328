"""What `mrstat info` and `mrstat sequence` say of the echoes after each pulse."""

from mrstat.cli.console import logger
from mrstat.dixon.spacing import Spacing
from mrstat.findings import Finding
from mrstat.physics.sequence import Sequence
from mrstat.writing.sentences import sentence

_TOO_FEW = "not determined; it needs three echoes"


def echo_rows(sequence: Sequence) -> dict[str, str]:
    """None if there is only one. It warns of a spacing that does not separate fat."""
    if not sequence.later_echoes:
        return {}
    spacing, fat = Spacing.under(sequence), _TOO_FEW
    if spacing.tells_fat:
        fat = f"{'poorly ' * spacing.is_poor}determined; fat's noise is "
        fat += f"{spacing.amplification:.1f} times that of an image"
    elif spacing.tells_decay:
        fat = "not determined with this spacing"
    if spacing.tells_decay and spacing.is_poor:
        code = "fat_poorly_separated" if spacing.tells_fat else "fat_not_separated"
        logger.warning(sentence(Finding(code, "warning", {"amplification": spacing.amplification})))
    times = ", ".join(f"{1e3 * time:.4g}" for time in sequence.echo_times)
    return {
        "Echoes": f"{spacing.count} for each pulse, at {times} ms",
        "B0 map": "determined",
        "T2* map": "determined" if spacing.tells_decay else _TOO_FEW,
        "Fat fraction": fat,
    }
