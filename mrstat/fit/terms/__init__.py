"""The terms of the objective. A new effect is a module here, and an entry in `terms_of`."""

from mrstat.fit.objective import Term
from mrstat.fit.task import Task
from mrstat.fit.terms.coils import Coils
from mrstat.fit.terms.drift import Drift
from mrstat.fit.terms.exchange import Exchange
from mrstat.fit.terms.fat import Fat
from mrstat.fit.terms.fluid import Fluid
from mrstat.fit.terms.held import Held
from mrstat.fit.terms.motion import Motion
from mrstat.fit.terms.pool import Pool
from mrstat.fit.terms.transmit import Transmit
from mrstat.fit.terms.volume_fat import VolumeFat
from mrstat.fit.terms.volume_motion import VolumeMotion


def terms_of(task: Task) -> list[Term]:
    """As a fit starts, in the order in which they are updated and their rivals tried."""
    coils, transmit = Coils.of(task), Transmit.of(task)
    tissue = [Pool.of(task), Held()]
    if task.as_published:
        return [coils, Exchange(), transmit, *tissue]
    drift, exchange = Drift.of(task), Exchange.of(task)
    if task.estimate.species:
        from mrstat.fit.terms.echoes import Echoes  # which most scans do without

        return [Echoes.of(task), exchange, transmit, *tissue, Fluid()]
    if task.estimate.kspace.planes > 1:
        fat = VolumeFat.of(task)
        return [drift, VolumeMotion(), coils, fat, exchange, transmit, *tissue, Fluid()]
    return [drift, Motion(), coils, exchange, transmit, Fat(), *tissue, Fluid()]
